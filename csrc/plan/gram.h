/* Gram products: both operands are one array, so a triangle of C and its mirror image make the whole. */
#pragma once
#include "plan/routes.h"
#include "plan/store.h"

/* Whether A's m and B's n are the same axes of memory. If so, `sides` has the batch, m and n, walked alike.
 */
bool stc_lie_alike(stc_axes sides[3], const stc_problem *problem);

/* The step on the lower triangle of a C whose layout `is_free` or not. */
stc_step *stc_lay_out_gram(stc_store *store, const stc_step *whole, const stc_axes sides[3], bool is_free,
                           bool swapped);

/* A step that only tells where to mirror the full product that a schedule leaves. */
const stc_step *stc_lay_out_mirror(stc_store *store, const stc_schedule *schedule, stc_axes sides[3],
                                   const stc_problem *problem);

/* The fastest classical way to compute a packed step's triangle. If it splits k, it still needs its merge. */
stc_step stc_fastest_triangle(const stc_step *gram, const stc_options *options);
