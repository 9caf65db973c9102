#include "loops.h"

#include <string.h>

#include "ahead.h"
#include "engine.h"
#include "panels.h"

enum {
    PACK_COLUMNS = 512, /* of B, in one task: long runs of memory whichever way B lies */
    TASK_COLUMNS = 128, /* of C, in one task: small enough to even out the threads' finishing times */
    LEAST_TASK_COLUMNS = 16,
    SMALL_ENTRY = 1 << 21,      /* multiplications, past which setting a block up does not count */
    NEAR_PANEL_BYTES = 1 << 20, /* of packed B, up to which fetching it ahead gains nothing */
    UNSPREAD_BYTES = 32 << 10,  /* of a task's product, which waits in a cache until it is spread over C */
};

const stc_kernel *stc_product_kernel(const stc_step *step) {
    return (step->paired ? stc_paired_kernel : stc_kernel_for)(step->isa, stc_product_type(step));
}

/* Broadcast operands can be larger than any memory, so this stops counting at a size that none has. */
static int64_t matrix_bytes(const stc_kernel *kernel, int64_t rows, int64_t cols) {
    double bytes = (double)rows * (double)cols * kernel->element_bytes;
    return (int64_t)(bytes < 0x1p50 ? bytes : 0x1p50);
}

static bool lists_lines(const stc_step *step) {
    return step->group == 1 && (step->fetches[STC_A] || step->fetches[STC_B]);
}

static int64_t unspread_columns(const stc_step *step, const stc_kernel *kernel) {
    const int64_t fitting =
        UNSPREAD_BYTES * (stc_is_amd_unsplit(step) ? 4 : 1) / (step->mc * kernel->element_bytes);
    return stc_round_up(stc_max(1, stc_min(fitting, TASK_COLUMNS)), kernel->b_width);
}

void stc_carve_packed(const stc_step *step, bool leader, stc_arena *arena, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_product_kernel(step);
    int64_t mc = stc_round_up(step->mc, kernel->mr), nc = stc_round_up(step->nc, kernel->b_width);
    int64_t rows[3] = {mc, nc, mc}, cols[3] = {step->kc, step->kc, nc};
    for (int x = STC_A; x <= STC_C; x++)
        for (int t = 0; t < (step->scheme == STC_222 ? 1 << step->levels : STC_MAX_TERMS); t++) {
            scratch->view[x].term[t].row = stc_carve_line(arena, rows[x], x, kernel->lanes, step->type[x]);
            scratch->view[x].term[t].col = stc_carve_line(arena, cols[x], x, 0, step->type[x]);
        }
    scratch->packed[STC_A] =
        stc_carve(arena, (step->unpacked_a ? 1 : step->group) * stc_room_for(step, kernel, STC_A));
    const int64_t unspread = step->cleared_bytes ? unspread_columns(step, kernel) : 0;
    const bool gathers = stc_gathers_entries(step);
    scratch->dense[STC_C] =
        stc_carve(arena, gathers ? step->group * stc_room_for_gathered(step, kernel)
                                 : matrix_bytes(kernel, stc_dense_rows(kernel, mc), unspread));
    if (gathers) {
        scratch->gathered.term->row = stc_carve_line(arena, mc, STC_C, kernel->lanes, step->type[STC_C]);
        scratch->gathered.term->col =
            stc_carve_line(arena, STC_SHARED_LINE_COLUMNS, STC_C, 0, step->type[STC_C]);
    }
    scratch->wide_b = stc_carve(arena, step->paired ? stc_room_for_wide_b(step, kernel) : 0);
    scratch->wanted =
        stc_carve(arena, (lists_lines(step) ? STC_MOST_WANTED : 1) * (int64_t)sizeof *scratch->wanted);
    scratch->fetched[STC_A] = scratch->fetched[STC_B] = false;
    if (!leader) return;

    scratch->packed[STC_B] = stc_carve(arena, step->group * stc_room_for(step, kernel, STC_B));
    const stc_sides block = stc_block_sides(step);
    int64_t m = block.m, n = block.n, k = block.k;
    bool stores = step->variant != STC_ABC && k > step->kc;
    scratch->stored = stc_carve(arena, matrix_bytes(kernel, stores * stc_round_up(m, kernel->mr), nc));
    if (step->variant != STC_NAIVE) return;
    scratch->dense[STC_A] = stc_carve(arena, matrix_bytes(kernel, stc_dense_rows(kernel, m), k));
    scratch->dense[STC_B] = stc_carve(arena, matrix_bytes(kernel, stc_dense_rows(kernel, n), k));
}

static stc_panels b_panels_from(const stc_turn *now, int64_t column) {
    stc_panels b =
        stc_panels_of(now->product->step, now->product->kernel, STC_B, now->k, now->scratch->packed[STC_B]);
    b.data += column / b.width * b.panel_bytes;
    return b;
}

static bool is_in_cache(const stc_turn *now, stc_scratch *mine, int operand) {
    const stc_step *step = now->product->step;
    bool fetched = mine->fetched[operand];
    mine->fetched[operand] = false;
    return fetched || !(step->fetches[operand] || step->in_order[operand]);
}

static void pack_b_task(void *context, int64_t index, int thread) {
    const stc_turn *now = context;
    int64_t j = index * now->pack_columns, n = stc_min(now->pack_columns, now->n - j);
    stc_view *view = &now->scratch[thread].view[STC_B];
    stc_panels b = b_panels_from(now, j);
    b.from_cache = is_in_cache(now, &now->scratch[thread], STC_B);
    stc_look_at(view, &now->product->sum[STC_B], now->n0 + j, n, now->k0, now->k);
    stc_pack_entries(now->product, STC_B, &now->scratch[thread], b);
}

stc_sum stc_dense_sum(const stc_product *product, stc_scratch *scratch, int operand, int64_t rows,
                      int64_t cols) {
    const stc_kernel *kernel = product->kernel;
    stc_bundle *bundles = scratch->dense_bundles[operand];
    for (int d = 0; d < 2; d++) {
        stc_axis *axis = &scratch->dense_axes[operand][d];
        axis->length = d ? cols : rows;
        axis->stride[operand] = kernel->element_bytes * (d ? stc_dense_rows(kernel, rows) : 1);
        bundles[d] = (stc_bundle){.axes = axis, .rank = 1, .size = axis->length};
    }
    const int type = stc_product_type(product->step);
    return (stc_sum){scratch->dense[operand], type, 1, bundles, bundles + 1, {{0, 0, rows, cols, {1, 0}}}};
}

/* Moves a block from the dense C to the real one, and clears the unlisted rows up to the next block. */
static void spread_block(const stc_product *product, const stc_view *dense, int64_t i, int64_t j) {
    const stc_step *step = product->step;
    const stc_sum *c = &product->sum[STC_C];
    const stc_term *term = dense->term;
    const int64_t first = c->term->row + i, next = first + term->row.count, *rows = step->m.listed[STC_C];
    int64_t cols[TASK_COLUMNS];
    stc_scatter(&step->n, STC_C, c->term->col + j, term->col.count, cols);
    product->kernel->spread(&(stc_spread){dense->data, term->row.count, term->col.count, term->col.offsets[1],
                                          c->data, rows + first, cols, .top = first ? rows[first] : 0,
                                          .end = next < step->m.size ? rows[next] : step->cleared_bytes,
                                          .streams = step->streams});
}

static void multiply_task(void *context, int64_t index, int thread) {
    const stc_turn *now = context;
    const stc_product *product = now->product;
    const stc_kernel *kernel = product->kernel;
    stc_scratch *mine = &now->scratch[thread];
    int64_t i = index / now->tasks_per_block * now->mc;
    /* Each block of rows starts at other columns, or all threads would fault on the same fresh page of C. */
    int64_t j = (index + now->tasks_per_block * i / product->m) % now->tasks_per_block * now->task_columns;
    stc_block block = {
        .m = stc_min(now->mc, product->m - i),
        .n = stc_min(now->task_columns, now->n - j),
        .k = now->k,
        .a = stc_panels_of(product->step, kernel, STC_A, now->k, mine->packed[STC_A]),
        .b = b_panels_from(now, j),
        .unbalance = product->step->paired ? 1 / product->step->balance : 1,
    };
    block.skew = product->step->triangle ? now->n0 + j - i : -block.n;
    block.n = stc_min(block.n, block.m - block.skew);
    if (block.n <= 0) return;
    if (product->step->unpacked_a) {
        block.unpacked_a = stc_look_at(&mine->view[STC_A], &product->sum[STC_A], i, block.m, now->k0, now->k);
        block.next_block = stc_next_block(now, STC_A, i, block.m, 0, product->m);
    } else if (mine->packed_block != i) {
        block.a.from_cache = is_in_cache(now, mine, STC_A);
        stc_look_at(&mine->view[STC_A], &product->sum[STC_A], i, block.m, now->k0, now->k);
        stc_pack_entries(product, STC_A, mine, block.a);
    }
    mine->packed_block = i;
    if (product->step->unpacked_b)
        block.unpacked_b =
            stc_look_at(&mine->view[STC_B], &product->sum[STC_B], now->n0 + j, block.n, now->k0, now->k);

    /* ABC updates C at every turn of k. The others gather M, and their last turn adds it to C. */
    bool stores = product->step->variant != STC_ABC && now->k < product->k;
    if (stores) {
        int64_t before = i * stc_round_up(now->n, kernel->nr) + stc_round_up(block.m, kernel->mr) * j;
        block.stored = now->scratch->stored + before * kernel->element_bytes;
        block.resume = now->k0 > 0;
    }
    const bool writes = !stores || now->k0 + now->k == product->k;
    const bool spreads = product->step->cleared_bytes && writes && (stores || !now->k0);
    if (spreads) {
        const int64_t most_rows = stc_round_up(product->step->mc, kernel->mr);
        stc_sum dense = stc_dense_sum(product, mine, STC_C, most_rows, now->task_columns);
        dense.term->weight = product->sum[STC_C].term->weight;
        block.c = stc_look_at(&mine->view[STC_C], &dense, 0, block.m, 0, block.n);
    } else if (writes) {
        stc_view *c = &mine->view[STC_C];
        block.c = stc_look_at_own(c, &product->sum[STC_C], i, block.m, now->n0 + j, block.n);
        if (!c->terms) return;
        if (!stores && now->k0 > 0)
            for (int t = 0; t < c->terms; t++) c->term[t].keep = (stc_scalar){1, 0};
    }
    const bool gathers = product->entries > 1 && stc_gathers_entries(product->step);
    if (gathers) {
        const stc_sum dense = stc_dense_sum(product, mine, STC_C, product->step->mc, STC_SHARED_LINE_COLUMNS);
        block.c = stc_look_at(&mine->gathered, &dense, 0, block.m, 0, block.n);
    }
    block.has_b_near = product->step->unpacked_b
                           ? !product->step->fetches[STC_B] && product->m > STC_THIN_SIDE
                           : now->n * now->k * kernel->element_bytes <= NEAR_PANEL_BYTES;
    if (product->step->unpacked_b && !block.has_b_near)
        block.next_block = stc_next_block(now, STC_B, now->n0 + j, block.n, now->n0, now->n0 + now->n);
    block.fetches_a = product->step->fetches[STC_A];
    block.fetches_c = product->step->fetches[STC_C] && !spreads && !gathers;
    block.streams = product->step->streams && !product->step->cleared_bytes && !gathers;
    mine->wanted_of_a = 0;
    block.wanted = mine->wanted, mine->wanted[0] = (int64_t)(uintptr_t)block.a.data;
    const bool lists = lists_lines(product->step) && !block.unpacked_a;
    const int64_t tasks_left = now->tasks_per_block - 1 - index % now->tasks_per_block;
    block.wanted_count = stc_max(1, lists ? stc_list_wanted(now, mine, &block, i, tasks_left) : 0);
    stc_multiply_entries(product, &block, mine);
    if (spreads) spread_block(product, block.c, i, now->n0 + j);
    if (now->alone && product->step->group == 1 && !stc_needs_guard(product->step) &&
        !product->step->cleared_bytes && block.m == product->m && block.n == product->n &&
        block.k == product->k && block.n <= now->pack_columns && block.m * block.n * block.k <= SMALL_ENTRY)
        mine->whole_entry = block;
}

void stc_repeat_entry(const stc_slice *slice, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_product_kernel(slice->step);
    stc_block *block = &scratch->whole_entry;
    const bool has_new_b = scratch->view[STC_B].data != slice->data[STC_B];
    for (int x = STC_A; x <= STC_C; x++) scratch->view[x].data = slice->data[x];
    block->a.from_cache = block->b.from_cache = true; /* the last entry has fetched them */
    if (!block->unpacked_b && has_new_b) kernel->pack(&scratch->view[STC_B], &block->b);
    if (!block->unpacked_a) kernel->pack(&scratch->view[STC_A], &block->a);
    block->next_block = slice->next_entry[block->unpacked_a ? STC_A : STC_B];
    for (int64_t line = 0, x = STC_A; x <= STC_B; x++) {
        const int64_t end = x == STC_A ? scratch->wanted_of_a : block->wanted_count;
        for (const uint64_t shift = (uint64_t)slice->next_entry[x]; line < end; line++)
            scratch->wanted[line] = (int64_t)((uint64_t)scratch->wanted[line] + shift);
    }
    kernel->multiply(block);
}

static int64_t task_columns(const stc_turn *now, int threads) {
    const stc_step *step = now->product->step;
    if (step->unpacked_a) return now->n;
    if (now->product->entries > 1 && stc_is_interleaved(step, STC_C))
        return stc_even_piece(now->n, STC_SHARED_LINE_COLUMNS, now->product->kernel->b_width, 1);
    if (step->cleared_bytes) return unspread_columns(step, now->product->kernel);
    if (threads == 1) return now->n;
    int64_t blocks = stc_ceil_div(now->product->m, now->mc);
    int64_t fine = stc_max(LEAST_TASK_COLUMNS, now->n * blocks / (STC_TASKS_PER_THREAD * threads));
    return stc_even_piece(now->n, stc_min(fine, TASK_COLUMNS), now->product->kernel->b_width,
                          blocks == 1 ? threads : 1);
}

/* An operand in place is fetched as if its next block of k had the shape of this one, so blocks span whole
 * turns of the first axis. */
static int64_t block_depth(const stc_product *product) {
    const stc_step *step = product->step;
    const int64_t even = stc_min(step->kc, stc_even_piece(product->k, step->kc, product->kernel->lanes, 1));
    const bool is_in_place = step->unpacked_a || step->unpacked_b;
    if (!is_in_place || product->k <= even || step->k.rank < 2 || step->k.tile[0]) return even;
    const int64_t axis = step->k.axes->length;
    return axis > step->kc ? even : stc_min(step->kc / axis * axis, stc_round_up(even, axis));
}

static void run_loops(const stc_product *product, stc_team team, stc_scratch *scratch) {
    const stc_step *step = product->step;
    const stc_kernel *kernel = product->kernel;
    int64_t nc = stc_even_piece(product->n, step->nc, kernel->b_width, 1);
    const int64_t kc = block_depth(product);
    stc_turn now = {.product = product, .scratch = scratch, .nc = nc, .kc = kc, .alone = team.threads == 1};
    /* With B in place, threads rather share out columns, which they can cut finer than rows. */
    now.mc = stc_even_piece(product->m, step->mc, kernel->mr, step->unpacked_b ? 1 : team.threads);
    for (now.n0 = 0; now.n0 < product->n; now.n0 += nc) {
        now.n = stc_min(nc, product->n - now.n0);
        now.pack_columns = stc_even_piece(now.n, step->paired ? stc_paired_columns(kernel) : PACK_COLUMNS,
                                          kernel->b_width, team.threads);
        now.task_columns = task_columns(&now, team.threads);
        now.tasks_per_block = stc_ceil_div(now.n, now.task_columns);
        for (now.k0 = 0; now.k0 < product->k && !stc_stopped(team.watch); now.k0 += kc) {
            now.k = stc_min(kc, product->k - now.k0);
            if (!step->unpacked_b)
                stc_parallel(team, stc_ceil_div(now.n, now.pack_columns), pack_b_task, &now);
            if (now.n0 == 0 || now.k < product->k)
                for (int t = 0; t < team.threads; t++) scratch[t].packed_block = -1;
            stc_parallel(team, stc_ceil_div(product->m, now.mc) * now.tasks_per_block, multiply_task, &now);
        }
    }
}

typedef struct {
    const stc_product *product;
    stc_scratch *scratch;
    int operand;
    int64_t rows, task_rows;
} dense_job;

static void dense_task(void *context, int64_t index, int thread) {
    const dense_job *job = context;
    const stc_product *product = job->product;
    int64_t i = index * job->task_rows, rows = stc_min(job->task_rows, job->rows - i);
    int64_t width = stc_dense_rows(product->kernel, job->rows), kc = product->step->kc;
    for (int64_t p = 0; p < product->k; p += kc) {
        char *corner = job->scratch->dense[job->operand] + (p * width + i) * product->kernel->element_bytes;
        stc_view *view = &job->scratch[thread].view[job->operand];
        stc_look_at(view, &product->sum[job->operand], i, rows, p, stc_min(kc, product->k - p));
        stc_pack_sum(product->kernel, view, &(stc_panels){.data = corner, .width = width});
    }
}

/* Naive: replaces an operand's sum by a dense matrix that holds it. */
static void store_sum(stc_product *product, int operand, stc_team team, stc_scratch *scratch) {
    const stc_step *step = product->step;
    const stc_kernel *kernel = product->kernel;
    int64_t rows = operand == STC_A ? product->m : product->n, limit = operand == STC_A ? step->mc : step->nc;
    int64_t task_rows = stc_even_piece(rows, stc_min(limit, PACK_COLUMNS), kernel->lanes, team.threads);
    dense_job job = {product, scratch, operand, rows, task_rows};
    stc_parallel(team, stc_ceil_div(rows, task_rows), dense_task, &job);
    product->sum[operand] = stc_dense_sum(product, scratch, operand, rows, product->k);
}

void stc_multiply(const stc_product *product, stc_team team, stc_scratch *scratch) {
    if (product->step->variant != STC_NAIVE) {
        run_loops(product, team, scratch);
        return;
    }
    stc_product stored = *product;
    store_sum(&stored, STC_A, team, scratch);
    store_sum(&stored, STC_B, team, scratch);
    run_loops(&stored, team, scratch);
}
