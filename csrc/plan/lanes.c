/* Schedules for the lanes route: which axes the vectors run along, and the order of the rest. */
#include "plan/routes.h"

enum {
    ENOUGH_LANES = 512,     /* more of C's axes along the lanes gain nothing */
    LEAST_LEADER = 1 << 14, /* entries, of a smaller operand whose order is tried too */
    MOST_PARTIALS = 1 << 19 /* elements that lanes along summed axes may leave */
};

static void all_but(stc_axes *rest, const stc_axes *all, const stc_axes *taken) {
    rest->count = 0;
    EACH_AXIS(axis, all) if (stc_find(taken, axis->label) < 0) stc_add_axis(rest, axis);
}

/* An operand that must be transposed has its nearest axis first, after a few that it lacks, for its reuse. */
static void bring_forward(stc_axes *list, int operand, int nearest) {
    stc_axes first, others;
    first.count = 0;
    EACH_AXIS(axis, list) if (!axis->stride[operand]) stc_add_axis(&first, axis);
    if (stc_size(first.at, first.count) > 16) first.count = 0;
    stc_add_axis(&first, &list->at[stc_find(list, nearest)]);
    all_but(&others, list, &first);
    stc_copy_axes(list, &first);
    EACH_AXIS(axis, &others) stc_add_axis(list, axis);
}

static void offer_along(stc_ranking *ranking, const stc_problem *problem, int larger, const stc_axis *axes,
                        int count) {
    const stc_machine *machine = &ranking->options->machine;
    const int smaller = !larger, *nearest = problem->nearest;
    const double *volume = problem->volume;
    stc_axes along, rest, summed;
    for (along.count = 0; along.count < count;) stc_add_axis(&along, axes++);
    all_but(&rest, &problem->kept, &along), all_but(&summed, &problem->summed, &along);
    stc_sort(&rest, larger, true);
    const int by_rising_claim[] = {STC_C, smaller, larger};
    for (int turn = 0; turn < 3; turn++) {
        int x = by_rising_claim[turn];
        if (stc_find(&rest, nearest[x]) >= 0 && 8 * volume[x] >= volume[larger])
            bring_forward(&rest, x, nearest[x]);
    }
    bool smaller_leads = stc_find(&summed, nearest[smaller]) >= 0 && stc_find(&along, nearest[larger]) >= 0 &&
                         8 * volume[smaller] >= volume[larger];
    stc_sort(&summed, smaller_leads ? smaller : larger, false);

    stc_schedule *schedule = stc_spare(ranking);
    stc_step *step = &schedule->step;
    int64_t stride = stc_type_bytes(problem->type[STC_C]);
    stc_begin(schedule, problem, machine, STC_LANES);
    stc_place(schedule, problem, &along, &stride), stc_place(schedule, problem, &rest, &stride);
    step->m = stc_merge(schedule, &along), step->n = stc_merge(schedule, &rest);
    step->k = stc_merge(schedule, &summed);
    stc_set_lane_blocks(step, machine, larger);
    stc_offer(ranking);
}

static void axes_of(stc_axes *list, const stc_axes *from, int operand) {
    EACH_AXIS(axis, from) if (axis->stride[operand]) stc_add_axis(list, axis);
    stc_sort(list, operand, false);
}

/* Vectors run along C's longest axis, or along those that lie first in some operand. The loops follow the
 * memory of the one that counts as `larger`. */
static void offer_led_by(stc_ranking *ranking, const stc_problem *problem, int larger, bool only_likeliest) {
    const stc_axis *longest = problem->kept.at;
    EACH_AXIS(axis, &problem->kept) if (axis->length > longest->length) longest = axis;
    offer_along(ranking, problem, larger, longest, problem->kept.count > 0);
    if (only_likeliest) return;

    int leaders[2] = {larger, problem->free ? !larger : STC_C};
    stc_axes axes;
    for (int turn = 0; turn < 2; turn++) {
        axes.count = 0, axes_of(&axes, &problem->kept, leaders[turn]);
        for (int count = 1; count <= axes.count; count++) {
            if (count < axes.count && stc_fuses(&axes.at[count - 1], &axes.at[count])) continue;
            if (count > 1 || axes.at->label != longest->label)
                offer_along(ranking, problem, larger, axes.at, count);
            if (stc_size(axes.at, count) >= ENOUGH_LANES) break;
        }
    }
    /* Lanes along summed axes too leave partial sums, which pays if there are few of them. */
    axes.count = 0, axes_of(&axes, &problem->kept, larger), axes_of(&axes, &problem->summed, larger);
    double partials = problem->volume[STC_C];
    for (int count = 1; count < axes.count; count++) {
        const stc_axis *axis = &axes.at[count - 1];
        if (stc_find(&problem->summed, axis->label) >= 0) partials *= (double)axis->length;
        if (partials > stc_least(problem->volume[larger] / 4, MOST_PARTIALS)) break;
        if (partials > problem->volume[STC_C]) offer_along(ranking, problem, larger, axes.at, count);
    }
}

/* Whether the smaller operand's order of memory may matter as much, and repays pricing it too. */
static bool may_lead(const stc_problem *problem, int smaller) {
    if (problem->volume[smaller] < stc_most(LEAST_LEADER, problem->volume[!smaller] / 4)) return false;
    bool differs = false;
    EACH_AXIS(axis, &problem->kept) differs |= axis->stride[STC_A] != axis->stride[STC_B];
    EACH_AXIS(axis, &problem->summed) differs |= axis->stride[STC_A] != axis->stride[STC_B];
    return differs;
}

void stc_offer_lanes(stc_ranking *ranking, const stc_problem *problem, bool only_likeliest) {
    const int larger = stc_larger_operand(problem);
    offer_led_by(ranking, problem, larger, only_likeliest);
    if (!only_likeliest && may_lead(problem, !larger)) offer_led_by(ranking, problem, !larger, false);
}
