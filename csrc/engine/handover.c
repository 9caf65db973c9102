/* The BLAS route, for machines on which NumPy's BLAS outruns our kernel. An operand that is a matrix is used
 * where it lies, and any other is copied a block at a time. */
#include "engine.h"
#include "kernel.h"
#include "system/blas.h"

enum {
    SIDE_BYTES = 16 << 10, /* of a copied block, along m or n; long enough that BLAS's own packing is cheap */
    DEPTH = 4096,
    TASK_ROWS = 512,
    TASK_COLUMNS = 256,
};

/* A block of one operand, as BLAS gets it. B is seen transposed. */
typedef struct {
    const stc_step *step;
    int operand;
    const stc_bundle *sides[2];
    int64_t start[2], count[2];
    char *tensor, *copy;
    stc_scalar weight, keep;
    stc_view *views; /* one for each thread */
} block;

static block block_of(const stc_step *step, int operand) {
    return (block){step,
                   operand,
                   {operand == STC_B ? &step->n : &step->m, operand == STC_C ? &step->n : &step->k},
                   .weight = {1, 0}};
}

static int64_t stride_along(const block *x, int side) {
    return x->sides[side]->rank ? x->sides[side]->axes->stride[x->operand] : 0;
}

bool stc_is_matrix(const stc_step *step, int operand) {
    block x = block_of(step, operand);
    int64_t bytes = stc_type_bytes(step->type[STC_C]);
    for (int side = 0; side < 2; side++)
        if (!stc_has_stride(x.sides[side], operand, 0, x.sides[side]->size, stride_along(&x, side)))
            return false;
    int inner = stride_along(&x, 1) == bytes;
    int64_t leading = stride_along(&x, !inner);
    return step->type[operand] == step->type[STC_C] && stride_along(&x, inner) == bytes &&
           leading % bytes == 0 && leading / bytes >= x.sides[inner]->size && leading / bytes < INT32_MAX;
}

static int64_t piece_of(int64_t length, int64_t limit) {
    return stc_ceil_div(length, stc_ceil_div(length, limit));
}

void stc_set_blas_blocks(stc_step *step) {
    int64_t side = SIDE_BYTES / stc_type_bytes(step->type[STC_C]);
    step->mc = piece_of(step->m.size, side), step->nc = piece_of(step->n.size, side);
    bool in_place = stc_is_matrix(step, STC_A) && stc_is_matrix(step, STC_B);
    step->kc = in_place ? step->k.size : piece_of(step->k.size, DEPTH);
}

static void carve(const stc_step *step, stc_arena *arena, block blocks[3]) {
    int lanes = stc_kernel_for(step->isa, step->type[STC_C])->lanes;
    for (int x = STC_A; x <= STC_C; x++) {
        blocks[x] = block_of(step, x);
        if (x != STC_C && stc_is_matrix(step, x)) continue;
        int64_t rows = x == STC_B ? step->nc : step->mc, cols = x == STC_C ? step->nc : step->kc;
        blocks[x].copy = stc_carve(arena, stc_run_bytes(step, rows) * cols);
        stc_view unused, *views = blocks[x].views = stc_carve(arena, step->threads * (int64_t)sizeof *views);
        for (int t = 0; t < step->threads; t++) {
            stc_view *view = views ? &views[t] : &unused;
            view->term->row = stc_carve_line(arena, TASK_ROWS, x, lanes, step->type[x]);
            view->term->col = stc_carve_line(arena, TASK_COLUMNS, x, 0, step->type[x]);
            view->fetches_far = step->fetches_far;
        }
    }
}

int64_t stc_blas_workspace_bytes(const stc_step *step) {
    stc_arena arena = {0};
    carve(step, &arena, (block[3]){{0}});
    return arena.used;
}

/* Fills part of A's or B's copy, or adds part of C's to C. */
static void copy_task(void *context, int64_t index, int thread) {
    const block *x = context;
    const stc_kernel *kernel = stc_kernel_for(x->step->isa, x->step->type[STC_C]);
    int64_t row_tasks = stc_ceil_div(x->count[0], TASK_ROWS), column = stc_run_bytes(x->step, x->count[0]);
    int64_t i = index % row_tasks * TASK_ROWS, j = index / row_tasks * TASK_COLUMNS;
    stc_view *view = &x->views[thread];
    view->data = x->tensor, view->type = x->step->type[x->operand], view->terms = 1;
    view->term->weight = x->weight, view->term->keep = x->keep, view->term->scales[0] = NULL;
    stc_line_set(&view->term->row, x->sides[0], x->start[0] + i, stc_min(TASK_ROWS, x->count[0] - i));
    stc_line_set(&view->term->col, x->sides[1], x->start[1] + j, stc_min(TASK_COLUMNS, x->count[1] - j));
    stc_panels dense = {x->copy + j * column + i * kernel->element_bytes, column / kernel->element_bytes};
    x->operand == STC_C ? kernel->unpack(view, &dense) : kernel->pack(view, &dense);
}

static void copy(block *x, stc_team team) {
    int64_t tasks = stc_ceil_div(x->count[0], TASK_ROWS) * stc_ceil_div(x->count[1], TASK_COLUMNS);
    if (x->copy) stc_parallel(team, tasks, copy_task, x);
}

static void multiply(const block blocks[3]) {
    const stc_step *step = blocks->step;
    intptr_t lengths[4] = {1, blocks[STC_A].count[0], blocks[STC_A].count[1], blocks[STC_B].count[0]};
    intptr_t strides[9] = {0};
    char *data[3];
    for (const block *x = blocks; x < blocks + 3; x++) {
        int64_t down = x->copy ? stc_type_bytes(step->type[STC_C]) : stride_along(x, 0);
        int64_t across = x->copy ? stc_run_bytes(step, x->count[0]) : stride_along(x, 1);
        data[x->operand] = x->copy ? x->copy : x->tensor + x->start[0] * down + x->start[1] * across;
        intptr_t *pair = strides + 3 + 2 * x->operand;
        pair[x->operand == STC_B] = down, pair[x->operand != STC_B] = across;
    }
    stc_matmul_loops[step->type[STC_C]](data, lengths, strides, NULL);
}

static void move_to(block *x, int side, int64_t start, int64_t piece) {
    x->start[side] = start, x->count[side] = stc_min(piece, x->sides[side]->size - start);
}

static void run_entry(block blocks[3], stc_scalar beta, stc_team team) {
    const stc_step *step = blocks->step;
    block *a = &blocks[STC_A], *b = &blocks[STC_B], *c = &blocks[STC_C];
    int64_t mc = a->copy || c->copy ? step->mc : step->m.size,
            nc = b->copy || c->copy ? step->nc : step->n.size;
    for (int64_t j = 0; j < step->n.size; j += nc) {
        move_to(b, 0, j, nc), move_to(c, 1, j, nc);
        for (int64_t p = 0; p < step->k.size; p += step->kc) {
            move_to(a, 1, p, step->kc), move_to(b, 1, p, step->kc);
            copy(b, team);
            for (int64_t i = 0; i < step->m.size; i += mc) {
                move_to(a, 0, i, mc), move_to(c, 0, i, mc);
                copy(a, team);
                if (stc_stopped(team.watch)) return;
                multiply(blocks);
                c->keep = p ? (stc_scalar){1, 0} : beta;
                copy(c, team);
            }
        }
    }
}

int stc_run_blas(const stc_step *step, char *const data[3], stc_scalar alpha, stc_scalar beta,
                 stc_watch *watch) {
    stc_arena arena = {stc_workspace_take(step->workspace), 0};
    if (!arena.memory) return STC_NO_MEMORY;
    block blocks[3];
    carve(step, &arena, blocks);
    blocks[STC_C].weight = alpha;
    bool plain = alpha.re == 1 && alpha.im == 0 && beta.re == 0 && beta.im == 0;
    if (plain && step->kc == step->k.size && stc_is_matrix(step, STC_C)) blocks[STC_C].copy = NULL;
    for (int64_t entry = 0; entry < step->batch.size && !stc_stopped(watch); entry++) {
        for (int x = STC_A; x <= STC_C; x++) blocks[x].tensor = data[x] + stc_offset(&step->batch, x, entry);
        run_entry(blocks, beta, (stc_team){step->threads, watch});
    }
    stc_workspace_give(arena.memory);
    return atomic_load(&watch->stopped) ? STC_INTERRUPTED : STC_OK;
}
