#include "plan/axes.h"

#include <string.h>

#include "engine/kernel.h"

void stc_copy_axes(stc_axes *to, const stc_axes *from) {
    to->count = 0;
    EACH_AXIS(axis, from) stc_add_axis(to, axis);
}

double stc_size(const stc_axis *axes, int count) {
    double size = 1;
    for (int d = 0; d < count; d++) size *= (double)axes[d].length;
    return size;
}

int stc_find(const stc_axes *list, int label) {
    for (int d = 0; d < list->count; d++)
        if (list->at[d].label == label) return d;
    return -1;
}

static int64_t sort_key(const stc_axis *axis, int operand, bool lacking_first) {
    return lacking_first ? llabs(axis->stride[operand]) : stc_distance(axis, operand);
}

void stc_sort(stc_axes *list, int operand, bool lacking_first) {
    for (int d = 1; d < list->count; d++) {
        stc_axis axis = list->at[d];
        int64_t key = sort_key(&axis, operand, lacking_first);
        int to = d;
        for (; to && sort_key(&list->at[to - 1], operand, lacking_first) > key; to--)
            list->at[to] = list->at[to - 1];
        list->at[to] = axis;
    }
}

bool stc_measure(stc_problem *problem) {
    int64_t least[3] = {STC_FAR, STC_FAR, STC_FAR}, *sizes = problem->sizes;
    for (int x = STC_A; x <= STC_C; x++) problem->volume[x] = 1, problem->nearest[x] = -1;
    for (int role = STC_BATCH; role <= STC_K; role++) sizes[role] = 1;
    for (int summed = 0; summed < 2; summed++) {
        EACH_AXIS(axis, summed ? &problem->summed : &problem->kept) {
            int64_t *size = &sizes[summed ? STC_K : stc_role(axis)];
            if (__builtin_mul_overflow(*size, axis->length, size)) return false;
            for (int x = STC_A; x <= STC_C; x++) {
                if (x == STC_C ? !summed : axis->stride[x] != 0) problem->volume[x] *= (double)axis->length;
                if (stc_distance(axis, x) < least[x])
                    least[x] = stc_distance(axis, x), problem->nearest[x] = axis->label;
            }
        }
    }
    /* With room for the rounding up of blocks and panels. */
    return problem->volume[STC_C] < 0x1p56 && sizes[STC_K] < (int64_t)1 << 62;
}

static stc_axis transposed(stc_axis axis) {
    return (stc_axis){axis.length, {axis.stride[STC_B], axis.stride[STC_A], axis.stride[STC_C]}, axis.label};
}

static void transpose_axes(stc_axes *to, const stc_axes *from) {
    to->count = 0;
    EACH_AXIS(axis, from) to->at[to->count++] = transposed(*axis);
}

void stc_transpose(stc_problem *to, const stc_problem *from) {
    transpose_axes(&to->kept, &from->kept), transpose_axes(&to->summed, &from->summed);
    to->type[STC_A] = from->type[STC_B], to->type[STC_B] = from->type[STC_A];
    to->type[STC_C] = from->type[STC_C];
    to->free = from->free, to->plain_sum = from->plain_sum, to->swapped = !from->swapped;
    stc_measure(to);
}

void stc_transpose_step(stc_step *step, stc_axes *room) {
    const stc_step old = *step;
    step->m = old.n, step->n = old.m, step->type[STC_A] = old.type[STC_B],
    step->type[STC_B] = old.type[STC_A];
    stc_bundle *bundles[] = {&step->batch, &step->m, &step->n, &step->k};
    room->count = 0, room->at[0] = *old.m.axes;
    for (int b = 0; b < 4; b++) {
        const stc_bundle was = *bundles[b];
        bundles[b]->axes = room->at + (was.rank ? room->count : 0); /* an empty one still points at an axis */
        bundles[b]->listed[STC_A] = was.listed[STC_B], bundles[b]->listed[STC_B] = was.listed[STC_A];
        for (int d = 0; d < was.rank; d++) room->at[room->count++] = transposed(was.axes[d]);
    }
}

int stc_larger_operand(const stc_problem *problem) {
    return problem->volume[STC_A] >= problem->volume[STC_B] ? STC_A : STC_B;
}

void stc_begin(stc_schedule *schedule, const stc_problem *problem, const stc_machine *machine, int route) {
    const stc_bundle none = {.axes = schedule->axes.at, .size = 1};
    stc_step *step = &schedule->step;
    *step = (stc_step){machine->isa, route, .batch = none, .m = none, .n = none, .k = none};
    step->mc = step->nc = step->kc = 1;
    memcpy(step->type, problem->type, sizeof step->type);
    step->plain_sum = problem->plain_sum, step->threads = 1, step->group = 1;
    step->batch_parts = step->m_parts = step->n_parts = step->k_parts = 1;
    step->intel_memory = machine->few_streams, step->split_vectors = machine->split_vectors;
    const double entries = problem->volume[STC_A] + problem->volume[STC_B] + problem->volume[STC_C];
    step->is_near =
        stc_is_like_zen_3(step) && entries * stc_type_bytes(step->type[STC_C]) <= (double)machine->l3 / 4;
    /* Zen 4 has too few lines on their way into L1 to cover the wait for L3 or memory. */
    step->fetches_far = machine->split_vectors && !step->is_near;
    schedule->swapped = problem->swapped, schedule->axes.count = schedule->ordered = 0;
}

void stc_copy_schedule(stc_schedule *to, const stc_schedule *from) {
    to->step = from->step, to->swapped = from->swapped, to->ordered = from->ordered;
    stc_copy_axes(&to->axes, &from->axes);
    memcpy(to->order, from->order, (size_t)from->ordered * sizeof *to->order);
    stc_bundle *bundles[] = {&to->step.batch, &to->step.m, &to->step.n, &to->step.k};
    for (int b = 0; b < 4; b++) bundles[b]->axes = to->axes.at + (bundles[b]->axes - from->axes.at);
}

void stc_place(stc_schedule *schedule, const stc_problem *problem, stc_axes *list, int64_t *stride) {
    for (stc_axis *axis = list->at; problem->free && axis < list->at + list->count; axis++) {
        if (stc_find(&problem->summed, axis->label) >= 0) continue;
        axis->stride[STC_C] = *stride, *stride *= axis->length;
        schedule->order[schedule->ordered++] = axis->label;
    }
}

void stc_split_by_role(stc_axes kept[3], const stc_problem *problem) {
    kept[STC_BATCH].count = kept[STC_M].count = kept[STC_N].count = 0;
    EACH_AXIS(axis, &problem->kept) stc_add_axis(&kept[stc_role(axis)], axis);
}

void stc_place_as_product(stc_schedule *schedule, const stc_problem *problem, stc_axes kept[3]) {
    int64_t stride = stc_type_bytes(problem->type[STC_C]);
    stc_axes *batch = &kept[STC_BATCH], *m = &kept[STC_M], *n = &kept[STC_N];
    stc_sort(m, STC_A, false), stc_place(schedule, problem, m, &stride);
    stc_sort(n, STC_B, false), stc_place(schedule, problem, n, &stride);
    stc_sort(batch, stc_larger_operand(problem), false), stc_place(schedule, problem, batch, &stride);
}

bool stc_fuses(const stc_axis *inner, const stc_axis *outer) {
    for (int x = STC_A; x <= STC_C; x++)
        if ((uint64_t)outer->stride[x] != (uint64_t)inner->length * (uint64_t)inner->stride[x]) return false;
    return true;
}

stc_bundle stc_merge(stc_schedule *schedule, const stc_axes *list) {
    stc_axis *merged = schedule->axes.at + schedule->axes.count;
    stc_bundle bundle = {merged, 0, 1};
    EACH_AXIS(axis, list) {
        if (bundle.rank && stc_fuses(&merged[bundle.rank - 1], axis))
            merged[bundle.rank - 1].length *= axis->length;
        else
            merged[bundle.rank++] = *axis;
        bundle.size *= axis->length;
    }
    schedule->axes.count += bundle.rank;
    return bundle;
}

stc_bundle stc_arrange(stc_schedule *schedule, const stc_problem *problem, stc_axes *list, int first,
                       int second, int64_t tile) {
    if (list->count < 2) return stc_merge(schedule, list);
    bool first_runs = stc_find(list, problem->nearest[first]) >= 0;
    bool second_runs = stc_find(list, problem->nearest[second]) >= 0;
    stc_sort(list, second_runs && !first_runs ? second : first, false);
    stc_bundle bundle = stc_merge(schedule, list);
    stc_axis *axes = schedule->axes.at + schedule->axes.count - bundle.rank;
    int y = 0;
    for (int d = 1; d < bundle.rank; d++)
        if (stc_distance(&axes[d], second) < stc_distance(&axes[y], second)) y = d;
    if (!first_runs || !second_runs || !y) return bundle;
    stc_axis moved = axes[y];
    memmove(axes + 2, axes + 1, (size_t)(y - 1) * sizeof *axes);
    axes[1] = moved;
    if (axes->length >= 2 * tile) bundle.tile[0] = bundle.tile[1] = tile;
    return bundle;
}

int64_t stc_run_length(const stc_bundle *bundle, int operand, int64_t stride) {
    int64_t span = 1;
    if (stc_is_listed(bundle)) return 1;
    for (int d = 0; d < bundle->rank && bundle->axes[d].stride[operand] == span * stride; d++) {
        if (bundle->tile[0]) return bundle->tile[0];
        span *= bundle->axes[d].length;
    }
    return span;
}

int64_t stc_even_run(const stc_bundle *bundle, int operand, int64_t bytes) {
    int64_t spaced = bundle->tile[0] ? 1 : stc_run_length(bundle, operand, 2 * bytes);
    return stc_max(stc_max(stc_run_length(bundle, operand, 0), stc_run_length(bundle, operand, bytes)),
                   spaced);
}

double stc_distinct(const stc_bundle *bundle, int operand, double count) {
    double found = 1;
    for (int d = 0; d < bundle->rank && count > 1; d++) {
        double length = (double)bundle->axes[d].length;
        if (bundle->axes[d].stride[operand]) found *= length < count ? length : count;
        count /= length;
    }
    return found;
}

stc_bundle stc_in_order(const stc_bundle *bundle, int operand, stc_axes *room) {
    if (stc_is_listed(bundle) || bundle->rank < 2) return *bundle;
    for (room->count = 0; room->count < bundle->rank;) stc_add_axis(room, &bundle->axes[room->count]);
    stc_sort(room, operand, false);
    return (stc_bundle){room->at, bundle->rank, bundle->size};
}

stc_bundle stc_memory_side(const stc_step *step, int operand, bool is_inner, stc_axes *room) {
    const stc_bundle *kept = operand == STC_A ? &step->m : &step->n;
    return stc_in_order(stc_lies_along_k(step, operand) == is_inner ? &step->k : kept, operand, room);
}
