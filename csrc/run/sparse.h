/* Operands so sparse that it is fastest to multiply their non-zeros one by one. */
#pragma once
#include "run/lists.h"
#include "run/product.h"

/* The graph's non-zeros, sorted by depth. */
typedef struct {
    int32_t *starts[2]; /* for each depth, and the end */
    int32_t *kept[2];   /* the row or the column */
} stc_sparse;

/* The most non-zeros of an operand that the scan lists. */
int64_t stc_sparse_room(const stc_step *step, int operand);

/* Also gives the graph room to list them. */
stc_sparse stc_carve_sparse(stc_arena *arena, const stc_step *step, stc_graph *graph);

/* Returns the multiplications in one entry of the batch, or infinity if not all non-zeros were listed. */
double stc_sort_by_depth(const stc_sparse *sparse, const stc_graph *graph);

/* C += alpha A B. It overwrites the lists' offsets. */
void stc_add_sparse(const stc_job *job, const stc_sparse *sparse, const stc_lists *lists);
