/* Gram products: both operands are one array, so a triangle of C and its mirror image make the whole. */
#pragma once
#include "plan/routes.h"
#include "plan/store.h"

/* If A's m and B's n are the same axes of memory, the step on C's lower triangle, with both walked alike. */
stc_step *stc_lay_out_gram(stc_store *store, const stc_step *whole, const stc_problem *problem, bool swapped);

/* The same test for a schedule whose bundles mix the sides. The step only tells where to mirror C. */
const stc_step *stc_lay_out_mirror(stc_store *store, const stc_schedule *schedule,
                                   const stc_problem *problem);

/* The fastest classical way to compute a packed step's triangle. If it splits k, it still needs its merge. */
stc_step stc_fastest_triangle(const stc_step *gram, const stc_options *options);
