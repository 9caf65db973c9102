/* Zero blocks in one pass over a large operand. The small one, taken as A, alone decides the blocks' rows and
 * depths. Each column of B is then scanned, and while it is in cache, joins every block in whose depths it
 * has a non-zero. */
#include <string.h>

#include "engine/engine.h"
#include "engine/prepacked.h"
#include "plan/routes.h"
#include "run/lists.h"
#include "run/product.h"

enum {
    MOST_BLOCKS = 64,
    QUEUED = 32, /* columns that share a pass over a block of A; half as many if they would overflow L2 */
    SCANNED = 8, /* columns at a time */
    TASK_BYTES = 1 << 20,
};

typedef struct {
    stc_step step; /* whose n is not used */
    char *packed;
} block;

/* Columns that wait for a block, as their offsets in B and C. */
typedef struct {
    int64_t count, done, offsets[3][QUEUED];
} queue;

typedef struct {
    stc_scratch scratch;
    stc_line scanned;
    uint64_t *bits;
    queue queues[MOST_BLOCKS];
} worker;

typedef struct {
    stc_job job;
    stc_step whole, a_alone;
    stc_lists lists; /* of the latter */
    char *pattern_memory;
    block *blocks;
    int count;
    stc_line depths;   /* all of k, in B */
    uint8_t *block_at; /* each depth, or `count` for none */
    uint64_t *masks;   /* of the depths that each of those values has */
    int64_t words, task_columns;
    worker *workers;
    atomic_bool poisoned;
} pass;

static void carve(pass *p, stc_arena *arena) {
    const stc_step *whole = &p->whole;
    const int type = whole->type[STC_B];
    p->lists = stc_carve_lists(arena, &p->a_alone, false);
    p->pattern_memory = stc_carve(arena, stc_pattern_bytes(&p->a_alone, false));
    p->blocks = stc_carve(arena, MOST_BLOCKS * (int64_t)sizeof *p->blocks);
    p->depths = stc_carve_line(arena, whole->k.size, STC_B, stc_kernel_for(whole->isa, type)->lanes, type);
    p->block_at = stc_carve(arena, whole->k.size);
    p->masks = stc_carve(arena, (MOST_BLOCKS + 1) * p->words * (int64_t)sizeof *p->masks);
    p->workers = stc_carve(arena, whole->threads * (int64_t)sizeof *p->workers);
    for (int t = 0; t < whole->threads; t++) {
        stc_scratch unused;
        worker *w = p->workers ? &p->workers[t] : NULL;
        stc_carve_prepacked(whole, arena, w ? &w->scratch : &unused);
        const stc_line scanned = stc_carve_line(arena, SCANNED, STC_B, 0, type);
        uint64_t *bits = stc_carve(arena, SCANNED * p->words * (int64_t)sizeof *bits);
        if (w) w->scanned = scanned, w->bits = bits;
    }
}

/* False if A is not finite. */
static bool read_a(pass *p) {
    stc_graph *graph = &p->lists.graph;
    const int earlier = stc_watch_take_flags(p->job.watch);
    const bool found = stc_read_pattern(&p->a_alone, (char *[]){p->job.data[STC_A], NULL}, graph,
                                        p->pattern_memory, true, p->job.watch);
    stc_reset_flags(p->job.watch, earlier);
    for (int64_t node = graph->first[STC_DEPTHS]; node < graph->first[3]; node++)
        graph->marks[node] |= 1 << STC_B; /* for all that is known */
    return found;
}

/* False unless there are several, and all are thin. */
static bool list_blocks(pass *p) {
    stc_lists *lists = &p->lists;
    stc_measure_components(&lists->graph, lists->sizes);
    stc_sort_lists(lists);
    const int32_t *roots = lists->graph.parent + lists->graph.first[STC_DEPTHS];
    uint8_t *block_of = lists->graph.marks; /* each root, in marks that have served */
    for (int32_t root = 0; root < p->whole.m.size; root++) {
        const int32_t rows = lists->sizes[root][STC_ROWS];
        if (!rows) continue;
        if (p->count == MOST_BLOCKS || rows > STC_ONE_PASS_ROWS) return false;
        stc_step *step = &p->blocks[p->count].step;
        *step = p->whole, block_of[root] = (uint8_t)p->count++;
        stc_narrow_to_block(step, lists, root);
        stc_set_prepacked_depth(step, p->job.options->machine.l2);
    }
    memset(p->masks, 0, (size_t)((p->count + 1) * p->words) * sizeof *p->masks);
    for (int64_t d = 0; d < p->whole.k.size; d++) {
        p->block_at[d] = roots[d] < p->whole.m.size ? block_of[roots[d]] : (uint8_t)p->count;
        p->masks[p->block_at[d] * p->words + d / 64] |= (uint64_t)1 << d % 64;
    }
    return p->count > 1;
}

static void pack_task(void *context, int64_t index, int thread) {
    pass *p = context;
    const block *own = &p->blocks[index % p->count];
    for (int64_t k0 = index / p->count * own->step.kc; k0 < own->step.k.size;
         k0 += p->whole.threads * own->step.kc)
        stc_prepack(&own->step, p->job.data[STC_A], own->packed, k0, &p->workers[thread].scratch);
}

static void run_queue(const pass *p, const block *own, queue *waiting, stc_scratch *scratch) {
    stc_bundle columns = p->whole.n;
    columns.size = waiting->count;
    for (int x = STC_B; x <= STC_C; x++) columns.listed[x] = waiting->offsets[x];
    char *const data[3] = {own->packed, p->job.data[STC_B], p->job.data[STC_C]};
    if (waiting->count && !p->job.only_looks)
        stc_multiply_prepacked(&own->step, &columns, data, p->job.alpha, scratch);
    waiting->done += waiting->count, waiting->count = 0;
}

static void enqueue(const pass *p, worker *w, uint64_t *bits, int64_t in_b, int64_t in_c) {
    const int64_t words = p->words;
    for (int64_t word = 0; word < words; word++)
        while (bits[word]) {
            const int b = p->block_at[64 * word + __builtin_ctzll(bits[word])];
            const uint64_t *mask = p->masks + b * words;
            for (int64_t later = word; later < words; later++) bits[later] &= ~mask[later];
            if (b == p->count) continue;
            queue *waiting = &w->queues[b];
            waiting->offsets[STC_B][waiting->count] = in_b, waiting->offsets[STC_C][waiting->count++] = in_c;
            if (waiting->count == p->whole.nc) run_queue(p, &p->blocks[b], waiting, &w->scratch);
        }
}

static void scan_task(void *context, int64_t index, int thread) {
    pass *p = context;
    const stc_step *whole = &p->whole;
    const stc_kernel *kernel = stc_kernel_for(whole->isa, whole->type[STC_B]);
    const int64_t run = stc_run_length(&whole->k, STC_B, kernel->element_bytes);
    worker *w = &p->workers[thread];
    stc_view view = {p->job.data[STC_B], whole->type[STC_B], 1,
                     {{p->depths}},      whole->fetches_far, whole->intel_memory};
    const int64_t end = stc_min(whole->n.size, (index + 1) * p->task_columns);
    for (int64_t j = index * p->task_columns; j < end && !p->poisoned; j += SCANNED) {
        int64_t count = stc_min(SCANNED, end - j), in_c[SCANNED];
        stc_line_set(&w->scanned, &whole->n, j, count), view.term->col = w->scanned;
        stc_scatter(&whole->n, STC_C, j, count, in_c);
        memset(w->bits, 0, (size_t)(count * p->words) * sizeof *w->bits);
        if (!kernel->mark_nonzeros(&view, run, w->bits, p->words)) p->poisoned = true;
        for (int64_t i = 0; i < count && !p->poisoned; i++)
            enqueue(p, w, w->bits + i * p->words, w->scanned.offsets[i], in_c[i]);
    }
}

static void drain_task(void *context, int64_t index, int thread) {
    pass *p = context;
    const int64_t b = index % p->count;
    run_queue(p, &p->blocks[b], &p->workers[index / p->count].queues[b], &p->workers[thread].scratch);
}

static void report(const pass *p) {
    const stc_step *whole = &p->whole;
    stc_outcome *outcome = p->job.outcome;
    double work = 0;
    for (int b = 0; b < p->count; b++) {
        int64_t columns = 0;
        for (int t = 0; t < whole->threads; t++) columns += p->workers[t].queues[b].done;
        work += (double)p->blocks[b].step.m.size * (double)p->blocks[b].step.k.size * (double)columns;
        outcome->blocks += columns > 0;
    }
    outcome->structure = STC_ZERO_BLOCKS, outcome->in_one_pass = true;
    outcome->skipped = 1 - work / ((double)whole->m.size * (double)whole->n.size * (double)whole->k.size);
}

static int pass_over_b(pass *p) {
    const stc_step *whole = &p->whole;
    const stc_team team = {whole->threads, p->job.watch};
    const int earlier = stc_watch_take_flags(team.watch);
    stc_reset_flags(team.watch, earlier);
    p->job.outcome->searched = true;
    stc_line_set(&p->depths, &whole->k, 0, whole->k.size);
    for (int t = 0; t < team.threads; t++)
        for (queue *q = p->workers[t].queues; q < p->workers[t].queues + p->count; q++)
            q->count = q->done = 0;
    if (!p->job.only_looks)
        stc_parallel(team, p->count * team.threads, pack_task, p), stc_scale(&p->job, whole);
    stc_parallel(team, stc_ceil_div(whole->n.size, p->task_columns), scan_task, p);
    if (p->poisoned) {
        stc_reset_flags(team.watch, earlier);
        return STC_REFUSED;
    }
    stc_parallel(team, team.threads * p->count, drain_task, p);
    report(p);
    return stc_stopped(team.watch) ? STC_INTERRUPTED : STC_OK;
}

static void carve_packed(pass *p, stc_arena *arena) {
    for (block *own = p->blocks; own < p->blocks + p->count; own++)
        own->packed = stc_carve(arena, stc_prepacked_bytes(&own->step));
}

/* Carves twice: to count the bytes, and to hand them out. NULL if they are too many or cannot be had. */
static char *take(pass *p, void (*carve_all)(pass *, stc_arena *)) {
    stc_arena arena = {0};
    carve_all(p, &arena);
    if (arena.used > STC_KEPT_BYTES / 4 || !(arena.memory = stc_workspace_take(arena.used))) return NULL;
    arena.used = 0, carve_all(p, &arena);
    return arena.memory;
}

static void set_sizes(pass *p) {
    stc_step *whole = &p->whole;
    const int64_t column_bytes = whole->k.size * stc_type_bytes(whole->type[STC_B]);
    const int64_t fair_share = stc_ceil_div(whole->n.size, STC_TASKS_PER_THREAD * whole->threads);
    p->words = stc_ceil_div(whole->k.size, 64);
    p->task_columns = stc_round_up(stc_min(fair_share, stc_ceil_div(TASK_BYTES, column_bytes)), SCANNED);
    whole->mc = STC_ONE_PASS_ROWS, whole->kc = STC_MAX_KC;
    whole->nc = QUEUED * column_bytes > p->job.options->machine.l2 / 4 ? QUEUED / 2 : QUEUED;
    p->a_alone = *whole, p->a_alone.n = (stc_bundle){whole->n.axes, .size = 1};
}

int stc_run_in_one_pass(const stc_job *job, const stc_step *step) {
    pass p = {*job, *step};
    stc_axes transposed, in_order;
    if (step->m.size > step->n.size) {
        stc_transpose_step(&p.whole, &transposed);
        p.job.data[STC_A] = job->data[STC_B], p.job.data[STC_B] = job->data[STC_A];
    }
    p.whole.k = stc_in_order(&p.whole.k, STC_B, &in_order);
    set_sizes(&p);
    char *memory = take(&p, carve);
    if (!memory) return STC_REFUSED;
    char *packed = read_a(&p) && list_blocks(&p) ? take(&p, carve_packed) : NULL;
    const int status = packed ? pass_over_b(&p) : STC_REFUSED;
    if (packed) stc_workspace_give(packed);
    stc_workspace_give(memory);
    return status;
}
