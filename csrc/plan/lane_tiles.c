/* The schedule for lane tiles: small matrices in a batch that lies innermost in memory. */
#include "plan/routes.h"

enum {
    MOST_ENTRIES = 12288,   /* of one matrix of C, whose scatter vectors share the cap with staging */
    AHEAD = 128,            /* bytes; AMD's cores with AVX-512 take twice as many */
    LEAST_STAGED_RUN = 256, /* bytes */
};
enum { MOST_STAGED_BYTES = STC_KEPT_BYTES / 2 / STC_MAX_THREADS }; /* for each thread */

/* The batch's first axes that are one run of memory in all three make m. */
static int64_t take_lanes(stc_axes *along, stc_axes *batch, const stc_problem *problem) {
    const int64_t bytes = stc_type_bytes(problem->type[STC_C]);
    stc_axes all;
    stc_copy_axes(&all, batch), stc_sort(&all, stc_larger_operand(problem), false);
    int64_t m = 1;
    along->count = batch->count = 0;
    EACH_AXIS(axis, &all) {
        bool goes_on = true;
        for (int x = STC_A; x <= (problem->free ? STC_B : STC_C); x++)
            goes_on &= axis->stride[x] % bytes == 0 && axis->stride[x] / bytes == m;
        stc_add_axis(goes_on ? along : batch, axis);
        if (goes_on) m *= axis->length;
    }
    return m;
}

/* A block of both operands stays in L2. If its runs would all fall into the same few sets, it is staged,
 * unless each entry is used under three times. Short runs are fetched an entry of the outer batch ahead, or
 * else B's a tile ahead. */
static void set_lane_tile_blocks(stc_step *step, const stc_problem *problem, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const int64_t bytes = kernel->element_bytes, m = step->m.size;
    const int64_t sides = problem->sizes[STC_M] + problem->sizes[STC_N], runs = sides * step->k.size;
    const int64_t room = stc_min(machine->l2, MOST_STAGED_BYTES);
    const bool stages =
        stc_is_aliased_along_k(step) && 2 * step->n.size >= 3 * sides && runs * LEAST_STAGED_RUN <= room;
    const int64_t run = stages ? stc_max(LEAST_STAGED_RUN, stc_min(STC_LONG_RUN_BYTES, room / 4 / runs))
                               : stc_max(STC_LONG_RUN_BYTES / 2, machine->l2 / runs);
    step->nc = problem->sizes[STC_M], step->kc = step->k.size;
    step->mc = stc_even_piece(m, run / bytes, 2 * kernel->lanes, 1);
    step->staged[STC_A] = step->staged[STC_B] = stages;
    const double moved = problem->volume[STC_A] + problem->volume[STC_B] + problem->volume[STC_C];
    if (stages || moved * (double)bytes <= (double)machine->l3 / 8) return;
    const bool is_short = m * bytes < STC_LONG_RUN_BYTES / 2;
    if (is_short && !step->batch.rank) {
        const stc_axis *columns = step->n.axes;
        while (!columns->stride[STC_B]) columns++;
        step->ahead[STC_B] = STC_LANE_TILE_COLUMNS * columns->stride[STC_B];
        return;
    }
    const int64_t ahead = AHEAD << (step->fetches_far || stc_is_like_zen_5(step));
    for (int x = STC_A; x <= STC_B; x++) step->ahead[x] = is_short ? step->batch.axes->stride[x] : ahead;
}

static void offer_oriented(stc_ranking *ranking, const stc_problem *problem) {
    const stc_machine *machine = &ranking->options->machine;
    stc_axes kept[3], along, summed;
    stc_split_by_role(kept, problem);
    if (take_lanes(&along, &kept[STC_BATCH], problem) <
        stc_kernel_for(machine->isa, problem->type[STC_C])->lanes)
        return;
    stc_schedule *schedule = stc_spare(ranking);
    stc_step *step = &schedule->step;
    stc_axes *grid = &kept[STC_M];
    int64_t stride = stc_type_bytes(problem->type[STC_C]);
    stc_begin(schedule, problem, machine, STC_LANE_TILES);
    stc_sort(grid, STC_A, false), stc_sort(&kept[STC_N], STC_B, false);
    EACH_AXIS(axis, &kept[STC_N]) stc_add_axis(grid, axis);
    stc_place(schedule, problem, &along, &stride), stc_place(schedule, problem, grid, &stride);
    stc_place(schedule, problem, &kept[STC_BATCH], &stride);
    stc_copy_axes(&summed, &problem->summed), stc_sort(&summed, stc_larger_operand(problem), false);
    step->m = stc_merge(schedule, &along), step->n = stc_merge(schedule, grid);
    step->k = stc_merge(schedule, &summed), step->batch = stc_merge(schedule, &kept[STC_BATCH]);
    set_lane_tile_blocks(step, problem, machine);
    stc_offer(ranking);
}

void stc_offer_lane_tiles(stc_ranking *ranking, const stc_problem *problem) {
    const int64_t *sizes = problem->sizes;
    if (stc_min(sizes[STC_M], sizes[STC_N]) < 2 || sizes[STC_M] > MOST_ENTRIES / sizes[STC_N]) return;
    if (sizes[STC_BATCH] < 2 || !problem->summed.count || sizes[STC_K] > STC_LANES_K) return;
    stc_problem transposed;
    stc_transpose(&transposed, problem);
    offer_oriented(ranking, problem), offer_oriented(ranking, &transposed);
}
