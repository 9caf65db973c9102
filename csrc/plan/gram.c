#include "plan/gram.h"

/* The sides up to which a triangle gains by reading an operand in place: timed on Zen 3. */
enum { SIDE_FOR_A_IN_PLACE = 128, SIDE_FOR_B_IN_PLACE = 256 };

bool stc_lie_alike(stc_axes sides[3], const stc_problem *problem) {
    const int64_t side = problem->sizes[STC_M];
    if (side != problem->sizes[STC_N] || side < 2 || problem->type[STC_A] != problem->type[STC_B])
        return false;
    stc_split_by_role(sides, problem);
    for (int summed = 0; summed < 2; summed++) EACH_AXIS(axis, summed ? &problem->summed : &sides[STC_BATCH])
    if (axis->stride[STC_A] != axis->stride[STC_B]) return false;
    stc_sort(&sides[STC_M], STC_A, false), stc_sort(&sides[STC_N], STC_B, false);
    if (sides[STC_M].count != sides[STC_N].count) return false;
    for (int d = 0; d < sides[STC_M].count; d++) {
        const stc_axis *row = &sides[STC_M].at[d], *col = &sides[STC_N].at[d];
        if (row->length != col->length || row->stride[STC_A] != col->stride[STC_B]) return false;
    }
    return true;
}

static stc_bundle stored_side(stc_store *store, const stc_axes *side, int64_t size, bool swapped) {
    stc_axis *axes = STC_NEW(store, stc_axis, stc_max(1, side->count));
    for (int d = 0; d < side->count; d++) {
        const int64_t *stride = side->at[d].stride;
        axes[d] = (stc_axis){side->at[d].length, {stride[swapped], stride[!swapped], stride[STC_C]}};
    }
    return (stc_bundle){axes, side->count, size};
}

stc_step *stc_lay_out_gram(stc_store *store, const stc_step *whole, const stc_axes sides[3], bool is_free,
                           bool swapped) {
    const int64_t side = whole->m.size;
    stc_step *gram = STC_NEW(store, stc_step, 1);
    *gram = *whole, gram->triangle = true;
    if (stc_is_amd_unsplit(gram) && side > SIDE_FOR_A_IN_PLACE) gram->unpacked_a = false;
    if (!is_free) { /* a free C has them in this order already */
        gram->m = stored_side(store, &sides[swapped ? STC_N : STC_M], side, swapped);
        gram->n = stored_side(store, &sides[swapped ? STC_M : STC_N], side, swapped);
    }
    return gram;
}

/* Gives the axes the strides that a schedule chose for a free C. */
static void place_sides(stc_axes sides[3], const stc_schedule *schedule) {
    int64_t stride = stc_type_bytes(schedule->step.type[STC_C]);
    for (int turn = 0; turn < schedule->ordered; turn++)
        for (stc_axes *side = sides; side < sides + 3; side++) {
            const int d = stc_find(side, schedule->order[turn]);
            if (d >= 0) side->at[d].stride[STC_C] = stride, stride *= side->at[d].length;
        }
}

const stc_step *stc_lay_out_mirror(stc_store *store, const stc_schedule *schedule, stc_axes sides[3],
                                   const stc_problem *problem) {
    if (problem->free) place_sides(sides, schedule);
    stc_sort(&sides[STC_BATCH], STC_C, false);
    stc_step *mirror = STC_NEW(store, stc_step, 1);
    *mirror = (stc_step){schedule->step.isa, .threads = schedule->step.threads};
    memcpy(mirror->type, problem->type, sizeof mirror->type);
    stc_bundle *bundles[] = {&mirror->batch, &mirror->m, &mirror->n};
    for (int role = STC_BATCH; role <= STC_N; role++)
        *bundles[role] = stored_side(store, &sides[role], problem->sizes[role], false);
    /* Either triangle will do, and the kernel's vectors run along m. */
    if (stc_least_stride(&mirror->n, STC_C) < stc_least_stride(&mirror->m, STC_C)) {
        const stc_bundle rows = mirror->n;
        mirror->n = mirror->m, mirror->m = rows;
    }
    return mirror;
}

/* Whether tasks get whole triangles: of some entries of the batch, or of a part of k. A task clears the whole
 * buffer of its part of k, so nothing else may be split then. */
static bool share_whole(stc_step *step, int threads, const stc_machine *machine) {
    stc_share(step, threads, machine);
    step->seconds = stc_predict(step, machine, false);
    return !step->shared && step->m_parts * step->n_parts == 1;
}

static void offer(stc_step *best, stc_step step, int threads, const stc_options *options) {
    if (share_whole(&step, threads, &options->machine) && stc_is_better(&step, best, &options->forced))
        *best = step;
}

stc_step stc_fastest_triangle(const stc_step *gram, const stc_options *options) {
    const int bytes = stc_type_bytes(gram->type[STC_C]);
    stc_step step = *gram;
    stc_step best = share_whole(&step, gram->threads, &options->machine) && step.k_parts > 1 ? step : *gram;
    if (gram->type[STC_A] != gram->type[STC_C] || stc_wants_one_product(options)) return best;
    /* Packing A leaves B in the cache. */
    step.unpacked_a = false, step.unpacked_b = true;
    if (gram->m.size <= SIDE_FOR_B_IN_PLACE && stc_run_length(&gram->k, STC_B, bytes) > 1)
        offer(&best, step, gram->threads, options);

    step =
        (stc_step){gram->isa, .batch = gram->batch, gram->m, gram->n, gram->k, .group = 1, .triangle = true};
    memcpy(step.type, gram->type, sizeof step.type);
    step.intel_memory = gram->intel_memory, step.split_vectors = gram->split_vectors;
    step.fetches_far = gram->fetches_far;
    if (stc_fit_direct_triangle(&step, &options->machine) || stc_fit_dot_triangle(&step, &options->machine))
        offer(&best, step, gram->threads, options);
    return best;
}
