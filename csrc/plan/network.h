/* An expression as the planner holds it: labels with their lengths, tensors, and the links between them. */
#pragma once
#include "plan/axes.h"
#include "plan/store.h"

/* Axes of length 1 are left out. A label may repeat, which walks the diagonal. */
typedef struct {
    int type, rank;
    int *labels;
    int64_t *strides;     /* NULL while its layout is free */
    int number;           /* in the plan */
    int reader;           /* the link, or -1 */
    const stc_loop *loop; /* in which it is made and used up, a slice at a time */
} stc_tensor;

typedef struct {
    stc_tensor *inputs[2]; /* a plain sum has no second */
    stc_tensor *result;
    stc_loop *loop;
    bool ends_loop;
} stc_link;

typedef struct {
    stc_store *store;
    int type, operands, link_count;
    int64_t *lengths;     /* of each label; within a loop, those of the piece being planned */
    int64_t *marks, mark; /* scratch for each label */
    stc_link *links;
    int result_rank;
    const int64_t *result_labels; /* with those of length 1 */
} stc_network;

/* See stc_make_plan. Only the loops go into `kept`, as they outlive the planning. */
void stc_read_network(stc_network *network, stc_store *kept, const int64_t *expression,
                      const int64_t *layouts, bool has_out, int type);

/* The problem of `result` = a b. With no `b`, a plain sum. */
void stc_lower(stc_problem *problem, stc_network *network, const stc_tensor *a, const stc_tensor *b,
               const stc_tensor *result);

/* Gives a tensor a dense layout with these labels first. Returns its bytes. */
int64_t stc_lay_out(stc_tensor *tensor, stc_network *network, const int *order, int ordered);

int64_t stc_stride_of(const stc_tensor *tensor, int label);
bool stc_has_label(const stc_tensor *tensor, int label);
