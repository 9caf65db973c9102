/* Plans one pairwise step: ranks its routes by the model, then lists the variants of one of them. */
#pragma once
#include "plan/routes.h"
#include "plan/store.h"

/* The classical ways, fastest first. They may differ in the layout that they give a free C. */
void stc_rank(stc_ranking *ranking, const stc_problem *problem, const stc_options *options);
/* The same for mixed types, which only packing converts. */
void stc_rank_packed(stc_ranking *ranking, const stc_problem *problem, const stc_options *options);

/* The variants of one schedule, copied into the store. */
stc_choice stc_choose(stc_store *store, const stc_problem *problem, const stc_schedule *schedule,
                      const stc_options *options);

static inline double stc_dense_seconds(const stc_choice *choice) {
    return (choice->blas ? choice->blas : choice->variants)->seconds;
}

/* The same for a copy in C's type. A free C is dense in A's order. */
stc_choice stc_choose_conversion(stc_store *store, const stc_problem *problem, stc_schedule *schedule,
                                 const stc_options *options);

/* Plans a part of a packed step that was cut out as it ran: classical, and writing C itself. */
void stc_plan_part(stc_step *step, int threads, const stc_options *options);

/* Its variants, in `room`, which holds STC_MAX_VARIANTS. */
stc_choice stc_choose_part(stc_step *room, const stc_step *part, const stc_options *options);
