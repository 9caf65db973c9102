/* Schedules for the direct route: small matrices, in a batch or under a long k. */
#include <math.h>

#include "plan/routes.h"

enum {
    LONGEST_SIDE = 256, /* or twice that on cores like Zen 3 */
    MOST_ENTRIES = 256, /* in a block */
    LEAST_KC = 64,      /* that repays a pass over C, even if the block then exceeds L1 */
    WHOLE_K = 128,      /* up to which it is not cut, as a short last block would cost more than L1 gains */
};
enum { MOST_BUFFERED_BYTES = STC_KEPT_BYTES / 4 / STC_MAX_THREADS }; /* of C, for each thread */

/* About `wanted` indices that make whole turns of a bundle's first axes, and an even piece of the next. */
static int64_t whole_turns(const stc_bundle *bundle, int64_t wanted) {
    int64_t inner = 1;
    for (int d = 0; d < bundle->rank; inner *= bundle->axes[d++].length) {
        const int64_t length = bundle->axes[d].length, most = wanted / inner;
        if (length <= most) continue;
        return inner * (d == bundle->rank - 1 ? most : stc_even_piece(length, most + most / 3, 1, 1));
    }
    return inner;
}

/* How far an operand's memory goes on from the first of such a block's indices. Backwards has no end. */
static double reach_of(const stc_bundle *bundle, int operand, int64_t count) {
    double reach = 0;
    for (const stc_axis *axis = bundle->axes; count > 1; count /= axis++->length) {
        if (axis->stride[operand] < 0) return INFINITY;
        reach += (double)(stc_min(count, axis->length) - 1) * (double)axis->stride[operand];
    }
    return reach;
}

/* How many of a bundle's indices are staged together: up to `most` if all lie `stride` apart in A, or one. */
static int64_t following(const stc_bundle *bundle, int64_t stride, int64_t most) {
    const int64_t run = stc_run_length(bundle, STC_A, stride);
    return run == bundle->size ? stc_min(run, most) : 1;
}

/* A block fills about half of L1, and with a long side at most about a quarter of L2. */
static void set_direct_blocks(stc_step *step, const stc_machine *machine) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]), m = step->m.size, n = step->n.size;
    const int64_t room = machine->l1 / 2 / bytes, sides = m * (1 + step->staged[STC_A]) + n * !step->triangle;
    const bool is_long = stc_max(m, n) > LONGEST_SIDE && !step->staged[STC_A];
    const int64_t most = is_long ? stc_max(1, machine->l2 / 4 / bytes / sides) : STC_MAX_KC;
    const int64_t deepest = stc_min(stc_min(most, STC_MAX_KC), stc_max(LEAST_KC, room / sides));
    step->nc = n;
    step->kc = step->k.size <= stc_min(WHOLE_K, most) ? step->k.size : whole_turns(&step->k, deepest);
    int64_t entries = stc_max(1, stc_min(MOST_ENTRIES, room / (step->kc * sides + m * n)));
    if (step->staged[STC_A]) {
        const stc_bundle runs = stc_runs_of(&step->k);
        const int64_t depth = step->k.axes->length, stride = m * step->m.axes->stride[STC_A];
        step->kc = depth * following(&runs, stride, step->kc / depth);
        entries = step->kc < step->k.size ? 1 : following(&step->batch, stride * runs.size, entries);
    }
    step->mc = step->staged[STC_A] ? entries : whole_turns(&step->batch, entries);
}

/* The tiles fetch the next block from end to end, if it fills half of that memory. */
static void set_direct_fetches(stc_step *step) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    const bool cuts_k = step->kc < step->k.size;
    if (!cuts_k && step->mc == step->batch.size) return;
    for (int x = STC_A; x <= STC_B; x++) {
        const stc_bundle *rows = x == STC_A ? &step->m : &step->n;
        const double held =
            (double)(rows->size * step->kc * bytes) * stc_distinct(&step->batch, x, (double)step->mc);
        const double span = (double)bytes + reach_of(rows, x, rows->size) + reach_of(&step->k, x, step->kc) +
                            reach_of(&step->batch, x, step->mc);
        const bool moves = cuts_k || stc_offset(&step->batch, x, step->mc % step->batch.size);
        step->ahead[x] = moves && span <= 2 * held ? (int64_t)span : 0;
    }
}

/* Tiles store to C in no order that the CPU could follow. If it is one run of memory, a block's part is
 * streamed from a buffer, or else fetched whole. With AVX-512, Zen 5 gains by streaming under a shallow
 * k, and Intel's mostly wait for it. */
static void set_direct_writes(stc_step *step, const stc_problem *problem, const stc_machine *machine) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]), column = step->m.size * bytes;
    if (stc_run_length(&step->n, STC_C, column) < step->n.size ||
        stc_run_length(&step->batch, STC_C, column * step->n.size) < step->batch.size)
        return;
    const double written = problem->volume[STC_C] * (double)bytes, l3 = (double)machine->l3;
    const double read = (problem->volume[STC_A] + problem->volume[STC_B]) * (double)bytes;
    const bool gains = stc_is_like_zen_3(step) ||
                       (stc_has_wide_vectors(step) && !machine->slow_moves && step->k.size <= STC_SHALLOW_K);
    step->streams = gains && step->mc * step->nc * column <= MOST_BUFFERED_BYTES && written > l3 / 16 &&
                    written + read > l3;
    step->fetches[STC_C] =
        stc_is_like_zen_3(step) && written > (double)machine->l2 && written + read > l3 / 4;
}

/* A's first axes that are evenly spaced, and one run in C, make m. Its others join the batch. */
static int64_t take_rows(stc_axes kept[3], const stc_problem *problem, int64_t longest) {
    const int64_t bytes = stc_type_bytes(problem->type[STC_C]);
    stc_axes all;
    stc_copy_axes(&all, &kept[STC_M]), stc_sort(&all, STC_A, false);
    int64_t m = 1;
    kept[STC_M].count = 0;
    EACH_AXIS(axis, &all) {
        const bool goes_on = axis->length <= longest / m &&
                             axis->stride[STC_A] == m * all.at->stride[STC_A] &&
                             (problem->free || axis->stride[STC_C] == m * bytes);
        stc_add_axis(&kept[goes_on ? STC_M : STC_BATCH], axis);
        if (goes_on) m *= axis->length;
    }
    return m;
}

/* Whether A's rows are short runs along k that follow each other. */
static bool has_short_rows(const stc_step *step) {
    const int bytes = stc_type_bytes(step->type[STC_C]);
    const stc_axis *row = step->k.axes;
    const int64_t stride = step->m.axes->stride[STC_A];
    return row->stride[STC_A] == bytes && row->length <= LEAST_KC && stride > 0 &&
           stc_rows_follow(stride, (double)row->length, bytes);
}

/* Whether each entry in a block of B has a cache line to itself, and those are more than L1 holds. */
static bool crowds_l1(const stc_step *step, const stc_machine *machine) {
    const int64_t nearest = stc_min(stc_least_stride(&step->n, STC_B), stc_least_stride(&step->k, STC_B));
    return nearest >= 64 && nearest < INT64_MAX && 64 * step->nc * step->kc > machine->l1;
}

static void offer_oriented(stc_ranking *ranking, const stc_problem *problem) {
    const stc_machine *machine = &ranking->options->machine;
    const int64_t bytes = stc_type_bytes(problem->type[STC_C]), n = problem->sizes[STC_N];
    stc_schedule *schedule = stc_spare(ranking);
    stc_step *step = &schedule->step;
    stc_begin(schedule, problem, machine, STC_DIRECT);
    const int64_t longest = LONGEST_SIDE << stc_is_amd(step);
    stc_axes kept[3], summed;
    stc_split_by_role(kept, problem);
    if (n > longest || take_rows(kept, problem, longest) < 2) return;
    const bool stages = kept[STC_M].at->stride[STC_A] != bytes;
    stc_copy_axes(&summed, &problem->summed);
    stc_sort(&summed, stages ? STC_A : stc_larger_operand(problem), false);
    stc_place_as_product(schedule, problem, kept);
    step->batch = stc_merge(schedule, &kept[STC_BATCH]), step->k = stc_merge(schedule, &summed);
    step->m = stc_merge(schedule, &kept[STC_M]), step->n = stc_merge(schedule, &kept[STC_N]);
    if (stages && !has_short_rows(step)) return;
    step->staged[STC_A] = stages;
    set_direct_blocks(step, machine);
    set_direct_fetches(step), set_direct_writes(step, problem, machine);
    if (!crowds_l1(step, machine)) stc_offer(ranking);
}

bool stc_fit_direct_triangle(stc_step *step, const stc_machine *machine) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]), m = step->m.size;
    if (m > LONGEST_SIDE || !step->k.rank) return false;
    if (stc_run_length(&step->m, STC_A, bytes) < m || stc_run_length(&step->m, STC_C, bytes) < m)
        return false;
    step->route = STC_DIRECT, set_direct_blocks(step, machine), set_direct_fetches(step);
    step->ahead[STC_B] = 0; /* which is A */
    return true;
}

void stc_offer_direct(stc_ranking *ranking, const stc_problem *problem) {
    const int *type = problem->type;
    if (!problem->summed.count || problem->plain_sum) return;
    if (type[STC_A] != type[STC_C] || type[STC_B] != type[STC_C]) return;
    stc_problem transposed;
    stc_transpose(&transposed, problem);
    offer_oriented(ranking, problem), offer_oriented(ranking, &transposed);
}
