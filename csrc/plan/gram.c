#include "plan/gram.h"

/* The sides up to which a triangle gains by reading an operand in place: timed on Zen 3. */
enum { SIDE_FOR_A_IN_PLACE = 128, SIDE_FOR_B_IN_PLACE = 256 };

stc_step *stc_lay_out_gram(stc_store *store, const stc_step *whole, const stc_problem *problem,
                           bool swapped) {
    const int64_t side = whole->m.size;
    if (side != whole->n.size || side < 2 || whole->type[STC_A] != whole->type[STC_B]) return NULL;
    stc_axes sides[3];
    stc_split_by_role(sides, problem);
    for (int summed = 0; summed < 2; summed++) EACH_AXIS(axis, summed ? &problem->summed : &sides[STC_BATCH])
    if (axis->stride[STC_A] != axis->stride[STC_B]) return NULL;
    stc_sort(&sides[STC_M], STC_A, false), stc_sort(&sides[STC_N], STC_B, false);
    int rank = sides[STC_M].count;
    if (rank != sides[STC_N].count) return NULL;
    for (int d = 0; d < rank; d++) {
        const stc_axis *row = &sides[STC_M].at[d], *col = &sides[STC_N].at[d];
        if (row->length != col->length || row->stride[STC_A] != col->stride[STC_B]) return NULL;
    }
    stc_step *gram = STC_NEW(store, stc_step, 1);
    *gram = *whole, gram->triangle = true;
    if (stc_is_amd_avx2(gram) && side > SIDE_FOR_A_IN_PLACE) gram->unpacked_a = false;
    if (!problem->free) { /* a free C has them in this order already */
        stc_axis *axes = STC_NEW(store, stc_axis, 2 * rank);
        for (int d = 0; d < 2 * rank; d++) {
            const stc_axis *axis = &sides[(d < rank) != swapped ? STC_M : STC_N].at[d % rank];
            axes[d] = (stc_axis){axis->length,
                                 {axis->stride[swapped], axis->stride[!swapped], axis->stride[STC_C]}};
        }
        gram->m = (stc_bundle){axes, rank, side}, gram->n = (stc_bundle){axes + rank, rank, side};
    }
    return gram;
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
