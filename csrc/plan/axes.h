/* One pairwise contraction as lists of axes, and the ways to sort and bundle them. */
#pragma once
#include <stdlib.h>

#include "engine/scatter.h"

#define STC_FAR INT64_MAX /* the stride of an axis that is not there */

typedef struct {
    int count;
    stc_axis at[STC_MAX_RANK];
} stc_axes;

/* Axes of length 1 are left out. */
typedef struct {
    stc_axes kept, summed;
    int type[3];
    bool free;      /* C's strides are still ours to choose */
    bool plain_sum; /* B is the scalar 1 */
    bool swapped;
    /* From stc_measure: */
    double volume[3]; /* distinct elements */
    int nearest[3];   /* the label along which memory runs, or -1 */
    int64_t sizes[4]; /* batch, m, n and k */
} stc_problem;

enum { STC_BATCH, STC_M, STC_N, STC_K };

/* One way to run a problem. Its bundles point into its own axes. */
typedef struct {
    stc_step step;
    bool swapped;
    stc_axes axes;
    int order[STC_MAX_RANK], ordered; /* C's labels, fastest first */
} stc_schedule;

#define EACH_AXIS(axis, list)                                                                                \
    for (const stc_axis *axis = (list)->at; axis < (list)->at + (list)->count; axis++)

static inline void stc_add_axis(stc_axes *list, const stc_axis *axis) { list->at[list->count++] = *axis; }
static inline int64_t stc_distance(const stc_axis *axis, int operand) {
    return axis->stride[operand] ? llabs(axis->stride[operand]) : STC_FAR;
}

/* Which bundle a kept axis belongs to. An operand that is broadcast along an axis does not have it. */
static inline int stc_role(const stc_axis *axis) {
    return !axis->stride[STC_B] ? STC_M : axis->stride[STC_A] ? STC_BATCH : STC_N;
}

void stc_copy_axes(stc_axes *to, const stc_axes *from);
double stc_size(const stc_axis *axes, int count);
int stc_find(const stc_axes *list, int label); /* its place, or -1 */

/* By the operand's strides, keeping the order of equals. Axes that it lacks go last, or else first. */
void stc_sort(stc_axes *list, int operand, bool lacking_first);

/* Fills in the problem's volumes and sizes. False if a size does not fit in 63 bits. */
bool stc_measure(stc_problem *problem);
void stc_transpose(stc_problem *to, const stc_problem *from);
/* Makes a step compute the transposed product, with its axes in `room`. Its blocking is left as it was. */
void stc_transpose_step(stc_step *step, stc_axes *room);
int stc_larger_operand(const stc_problem *problem);

void stc_begin(stc_schedule *schedule, const stc_problem *problem, const stc_machine *machine, int route);
void stc_copy_schedule(stc_schedule *to, const stc_schedule *from);

/* If C's layout is free, these axes come next in it. `stride` is where it has got to. */
void stc_place(stc_schedule *schedule, const stc_problem *problem, stc_axes *list, int64_t *stride);

/* A bundle in the order of one operand's memory, with its axes in `room`. */
stc_bundle stc_in_order(const stc_bundle *bundle, int operand, stc_axes *room);

/* The side of A or B that runs along its memory, or else the other one, in that order too. */
stc_bundle stc_memory_side(const stc_step *step, int operand, bool is_inner, stc_axes *room);

void stc_split_by_role(stc_axes kept[3], const stc_problem *problem);

/* Puts each of those lists in the order of memory. A free C takes m, n and the batch, in that order. */
void stc_place_as_product(stc_schedule *schedule, const stc_problem *problem, stc_axes kept[3]);

bool stc_fuses(const stc_axis *inner, const stc_axis *outer);

/* A bundle in the given order, with neighbours fused where they are contiguous in every operand. */
stc_bundle stc_merge(stc_schedule *schedule, const stc_axes *list);

/* Orders a bundle that two operands share, so that both use whole cache lines. `first` has its way unless
 * only `second`'s memory runs along these axes. If both do, along different axes, those two are walked in
 * tiles of `tile` a side. */
stc_bundle stc_arrange(stc_schedule *schedule, const stc_problem *problem, stc_axes *list, int first,
                       int second, int64_t tile);

/* For how many indices on end the operand's offsets are `stride` apart. */
int64_t stc_run_length(const stc_bundle *bundle, int operand, int64_t stride);

/* For how many indices on end the streaming routes can read an operand where it lies: 0, 1 or 2 elements
 * apart. */
int64_t stc_even_run(const stc_bundle *bundle, int operand, int64_t bytes);

/* About how many different offsets an operand has among a bundle's first `count` indices. */
double stc_distinct(const stc_bundle *bundle, int operand, double count);
