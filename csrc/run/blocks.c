/* Splits a product along its exact zeros. A block is a subset of the scatter vectors, so nothing is copied.
 */
#include <math.h>
#include <string.h>

#include "plan/choice.h"
#include "plan/constants.h"
#include "run/lists.h"
#include "run/probe.h"
#include "run/product.h"
#include "run/sparse.h"

static const double ENTRY_SECONDS = 0.5e-3;  /* from here on, each entry of a batch has its own pattern */
static const double SHARED_SECONDS = 0.2e-3; /* a shorter block goes to one thread */
enum { WHOLE = -1 };                         /* in place of a root */
static const stc_scalar ZERO = {0, 0}, ONE = {1, 0};

/* One block, or a whole entry of the batch. */
typedef struct {
    stc_step step;
    int32_t root;
    bool is_transposed; /* and then its axes are its own */
    stc_axes axes;
} part;

typedef struct {
    stc_job job;
    stc_step whole; /* one entry of the batch, or all */
    stc_prospect prospect;
    stc_lists lists;
    stc_sparse sparse;
    int32_t *roots, count, small; /* of the blocks, the small ones first */
    int64_t cleared_bytes;        /* see stc_step */
    part *latest;                 /* small block of each thread */
    char *pattern_memory;
    bool lists_edges;
    bool weighs, weighed; /* for the guard, in the pass that reads the pattern */
    atomic_int status;
} search;

static void carve(search *s, stc_arena *arena) {
    const stc_step *step = &s->whole;
    s->lists = stc_carve_lists(arena, step, s->weighs);
    if (s->lists_edges) s->sparse = stc_carve_sparse(arena, step, &s->lists.graph);
    s->roots = stc_carve(arena, step->m.size * (int64_t)sizeof *s->roots);
    s->latest = stc_carve(arena, step->threads * (int64_t)sizeof *s->latest);
    s->pattern_memory = stc_carve(arena, stc_pattern_bytes(step, s->weighs));
}

static bool is_block(const int32_t size[3]) { return size[0] && size[1] && size[2]; }

/* A block with a short m and a long k gathers its large operand faster as A, whose panels stay in L2.
 * No such block clears its columns. */
static void transpose_if_faster(part *block, const stc_options *options) {
    stc_step step = block->step;
    const bool is_thin = step.m.size <= step.mc && 2 * step.m.size <= step.n.size;
    if (!is_thin || step.k.size < STC_SHORT_TILE_K) return;
    stc_transpose_step(&step, &block->axes);
    stc_plan_part(&step, step.threads, options);
    if (step.seconds < block->step.seconds) block->step = step, block->is_transposed = true;
}

static void plan_block(part *block, const search *s, int32_t root, int threads) {
    stc_step step = s->whole;
    stc_narrow_to_block(&step, &s->lists, root);
    if (stc_is_listed(&step.m)) step.cleared_bytes = s->cleared_bytes;
    stc_plan_part(&step, threads, s->job.options);
    if (step.cleared_bytes) step.streams = stc_streams_zeros(&s->whole, &s->job.options->machine);
    block->step = step, block->root = root, block->is_transposed = false;
    transpose_if_faster(block, s->job.options);
}

/* Plans for one thread. Blocks of one size, as the hundreds in a diagonal, keep the first one's plan. */
static void plan_next_block(part *block, const search *s, int32_t root) {
    if (block->root == WHOLE || block->is_transposed ||
        memcmp(s->lists.sizes[root], s->lists.sizes[block->root], sizeof *s->lists.sizes))
        plan_block(block, s, root, 1);
    else
        stc_narrow_to_block(&block->step, &s->lists, root), block->root = root;
}

/* Lists the blocks. Returns their time by the model, as parts of one call. */
static double list_blocks(search *s) {
    int32_t rows = (int32_t)s->whole.m.size, threads = s->whole.threads;
    double total = 0, work = 0;
    part block = {.root = WHOLE};
    s->count = s->small = 0;
    for (int32_t root = 0; root < rows; root++)
        if (is_block(s->lists.sizes[root]))
            work += (double)s->lists.sizes[root][0] * s->lists.sizes[root][1] * s->lists.sizes[root][2];
    for (int32_t root = 0; root < rows; root++) {
        const int32_t *size = s->lists.sizes[root];
        if (!is_block(size)) continue;
        plan_next_block(&block, s, root);
        const double share = (double)size[0] * size[1] * size[2] / work;
        const bool is_small = block.step.seconds < SHARED_SECONDS || share * 4 * threads < 1;
        stc_step variants[STC_MAX_VARIANTS];
        const stc_step *fastest =
            is_small ? &block.step : stc_choose_part(variants, &block.step, s->job.options).variants;
        total += (fastest->seconds - CALL_SECONDS) / threads, s->roots[s->count++] = root;
        if (is_small) s->roots[s->count - 1] = s->roots[s->small], s->roots[s->small++] = root;
    }
    return total;
}

static void small_block_task(void *context, int64_t index, int thread) {
    search *s = context;
    char *const *data = s->job.data;
    part *block = &s->latest[thread];
    plan_next_block(block, s, s->roots[index]);
    int status = stc_run(&block->step, data[block->is_transposed], data[!block->is_transposed], data[STC_C],
                         s->job.alpha, s->job.beta, s->job.watch);
    if (status) s->status = status;
}

/* Gives the guard its figures for one block, or for WHOLE. A row's sums are those within its block, unless it
 * has entries at a depth that was dropped for the other operand's zeros. */
static void weigh(search *s, const part *block, stc_outcome *outcome) {
    stc_graph *graph = &s->lists.graph;
    const int32_t root = block->root;
    if (!s->weighed) return;
    for (int32_t node = (int32_t)graph->first[STC_DEPTHS]; root != WHOLE && node < graph->first[3]; node++)
        if (graph->marks[node] && !stc_is_live(graph, node) && stc_root(graph, node) == root) return;
    for (int x = STC_A; x <= STC_B; x++) {
        const int side = x ^ block->is_transposed;
        outcome->found[x] = STC_NO_ROWS;
        for (int32_t node = (int32_t)graph->first[side]; node < graph->first[side + 1]; node++)
            if (root == WHOLE || stc_root(graph, node) == root)
                stc_include_row(&outcome->found[x], &block->step, x, graph->sums[node], graph->squares[node]);
    }
    outcome->weighed = true;
}

/* A block with its own choice of variants. */
static int run_part(search *s, const part *block) {
    stc_job job = s->job;
    stc_step variants[STC_MAX_VARIANTS];
    stc_choice choice = stc_choose_part(variants, &block->step, job.options);
    stc_outcome outcome = {0};
    if (choice.scans) weigh(s, block, &outcome);
    job.outcome = &outcome;
    for (int x = STC_A; x <= STC_B; x++) job.data[x] = s->job.data[x ^ block->is_transposed];
    int status = stc_run_variants(&job, &choice);
    s->job.outcome->strassen_blocks += variants[outcome.variant].levels > 0;
    return status;
}

/* Whether the blocks' rows make more runs of neighbours than C has cache lines. */
static bool are_finely_scattered(const search *s) {
    const int bytes = stc_type_bytes(s->whole.type[STC_C]);
    double runs = 0;
    for (const int32_t *root = s->roots; root < s->roots + s->count; root++) {
        const int64_t *rows = s->lists.offsets[STC_ROWS][STC_C] + s->lists.starts[*root][STC_ROWS];
        int64_t breaks = 0;
        for (int32_t i = 1; i < s->lists.sizes[*root][STC_ROWS]; i++)
            breaks += rows[i] - rows[i - 1] != bytes;
        runs += (double)breaks * s->lists.sizes[*root][STC_COLUMNS];
    }
    return runs * 64 > (double)s->whole.m.size * (double)s->whole.n.size * bytes;
}

/* Shallow blocks rather clear their own columns as they go, which spares C a pass through memory. New pages
 * need no clearing, but except on Zen 3 take whole cache lines faster than scattered entries. */
static bool clear_their_columns(const search *s) {
    const stc_step *whole = &s->whole;
    const stc_job *job = &s->job;
    const int bytes = stc_type_bytes(whole->type[STC_C]);
    for (int32_t block = 0; block < s->count; block++)
        if (s->lists.sizes[s->roots[block]][STC_DEPTHS] >= STC_SHORT_TILE_K) return false;
    return job->beta.re == 0 && job->beta.im == 0 && !job->options->forced.strassen &&
           stc_run_length(&whole->m, STC_C, bytes) == whole->m.size &&
           (!job->zeros_from ||
            (!stc_is_amd_avx2(whole) && stc_streams_zeros(whole, &job->options->machine) &&
             are_finely_scattered(s)));
}

/* Applies beta to all of C that the blocks will not. */
static void prepare_result(search *s) {
    const stc_job *job = &s->job;
    stc_step rest = s->whole;
    if (clear_their_columns(s)) {
        s->cleared_bytes = rest.m.size * stc_type_bytes(rest.type[STC_C]);
        rest.n.listed[STC_C] = s->lists.offsets[STC_COLUMNS][STC_C] + rest.n.size - s->lists.unused_columns;
        rest.n.size = s->lists.unused_columns;
    }
    stc_scale(job, &rest);
}

static int run_listed(search *s) {
    stc_job *job = &s->job;
    stc_scalar beta = job->beta;
    prepare_result(s);
    job->beta = beta.re == 0 && beta.im == 0 ? ZERO : ONE;
    for (const int32_t *root = s->roots + s->small; root < s->roots + s->count && !s->status; root++) {
        part block;
        plan_block(&block, s, *root, s->whole.threads);
        s->status = run_part(s, &block);
    }
    for (int t = 0; t < s->whole.threads; t++) s->latest[t].root = WHOLE;
    /* These go last, as they would all touch the same fresh pages at once. */
    if (!s->status) stc_parallel((stc_team){s->whole.threads, job->watch}, s->small, small_block_task, s);
    job->beta = beta;
    s->cleared_bytes = 0;
    return s->status;
}

static bool is_promising(search *s, double seconds) {
    const stc_options *options = s->job.options;
    s->prospect = (stc_prospect){1, true, options->forced.one_pass && stc_allows_one_pass(&s->whole)};
    s->prospect.is_sparse = options->forced.sparse > 0;
    if (options->forced.structure) return true;
    const int earlier = stc_watch_take_flags(s->job.watch);
    s->prospect = stc_probe(&s->whole, s->job.data, seconds, options);
    stc_reset_flags(s->job.watch, earlier);
    return s->prospect.left < 1;
}

/* Whether one block with all the work that is left would ask the guard. */
static bool may_ask_guard(const search *s) {
    stc_step block = s->whole, variants[STC_MAX_VARIANTS];
    stc_bundle *sides[3] = {&block.m, &block.n, &block.k};
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++)
        sides[side]->size = stc_max(1, (int64_t)(cbrt(s->prospect.left) * (double)sides[side]->size));
    stc_plan_part(&block, block.threads, s->job.options);
    return stc_choose_part(variants, &block, s->job.options).scans;
}

static int run_sparse(search *s, double left) {
    const stc_job *job = &s->job;
    job->outcome->blocks++, job->outcome->skipped += (1 - left) * (double)s->whole.batch.size;
    job->outcome->one_by_one = true;
    if (job->only_looks) return STC_OK;
    stc_scale(job, &s->whole);
    stc_add_sparse(job, &s->sparse, &s->lists);
    return STC_OK;
}

static int search_and_run(search *s, double seconds) {
    stc_job *job = &s->job;
    bool forced = job->options->forced.structure;
    job->outcome->searched = true;
    int earlier = stc_watch_take_flags(job->watch);
    bool found = stc_read_pattern(&s->whole, job->data, &s->lists.graph, s->pattern_memory,
                                  s->prospect.is_sure, job->watch);
    stc_reset_flags(job->watch, earlier);
    if (!found) return STC_REFUSED;
    s->weighed = s->weighs;
    double work = stc_measure_components(&s->lists.graph, s->lists.sizes);
    double all = (double)s->whole.m.size * (double)s->whole.n.size * (double)s->whole.k.size;
    const double products = s->lists_edges ? stc_sort_by_depth(&s->sparse, &s->lists.graph) : INFINITY;
    const double one_by_one = stc_predict_sparse(&s->whole, &job->options->machine, products);
    if (work < all) stc_sort_lists(&s->lists);
    const double in_blocks = work < all ? list_blocks(s) : INFINITY;
    if (products < all && (one_by_one < fmin(in_blocks, seconds) || job->options->forced.sparse > 0))
        return run_sparse(s, products / all);
    if (work == all || (in_blocks >= seconds && !forced)) return STC_REFUSED;
    job->outcome->blocks += s->count, job->outcome->skipped += (1 - work / all) * (double)s->whole.batch.size;
    return job->only_looks ? STC_OK : run_listed(s);
}

int stc_run_blocks(const stc_job *job, const stc_choice *choice) {
    search s = {*job, *choice->whole};
    int64_t batch = s.whole.batch.size;
    double seconds = stc_dense_seconds(choice);
    if (!isfinite(job->alpha.re + job->alpha.im) || !is_promising(&s, seconds)) return STC_REFUSED;
    if (s.prospect.suits_one_pass && job->beta.re == 0 && job->beta.im == 0) {
        const int status = stc_run_in_one_pass(job, choice->whole);
        if (status != STC_REFUSED || job->outcome->searched) return status;
    }
    if (s.prospect.needs_one_pass) return STC_REFUSED;
    bool apart = batch > 1 && seconds / (double)batch >= ENTRY_SECONDS;
    if (apart) s.whole.batch.size = 1, s.whole.batch.rank = 0, seconds /= (double)batch;
    stc_arena arena = {0};
    s.lists_edges = s.prospect.is_sparse;
    s.weighs = choice->scans && s.whole.batch.size == 1 && may_ask_guard(&s);
    carve(&s, &arena);
    if (arena.used > STC_KEPT_BYTES / 2) s.weighs = s.lists_edges = false, arena.used = 0, carve(&s, &arena);
    if (arena.used > STC_KEPT_BYTES / 2 || !(arena.memory = stc_workspace_take(arena.used)))
        return STC_REFUSED;
    arena.used = 0, carve(&s, &arena);

    int status = apart ? STC_OK : search_and_run(&s, seconds);
    if (status == STC_REFUSED) weigh(&s, &(part){s.whole, WHOLE}, job->outcome);
    for (int64_t entry = 0; apart && entry < batch && !status; entry++) {
        s.weighed = false;
        for (int x = STC_A; x <= STC_C; x++)
            s.job.data[x] = job->data[x] + stc_offset(&choice->whole->batch, x, entry);
        status = is_promising(&s, seconds) && !s.prospect.needs_one_pass ? search_and_run(&s, seconds)
                                                                         : STC_REFUSED;
        if (status != STC_REFUSED) continue;
        part dense = {s.whole, WHOLE};
        stc_plan_part(&dense.step, s.whole.threads, job->options);
        status = job->only_looks ? STC_OK : run_part(&s, &dense);
    }
    job->outcome->skipped /= (double)batch;
    if (job->outcome->skipped) job->outcome->structure = STC_ZERO_BLOCKS;
    stc_workspace_give(arena.memory);
    return status;
}
