/* The scatter vectors of a product, sorted by the components of its non-zero pattern. */
#pragma once
#include "run/components.h"

typedef struct {
    const stc_step *whole;
    stc_graph graph;
    int32_t (*sizes)[3], (*starts)[3]; /* for each root */
    int64_t *offsets[3][3];            /* of each side in each operand, block by block */
    int32_t unused_columns;            /* of no block; their offsets in C come last */
} stc_lists;

stc_lists stc_carve_lists(stc_arena *arena, const stc_step *whole, bool weighs);

/* Needs the `sizes` from stc_measure_components. Each block's offsets stay in the step's order. */
void stc_sort_lists(stc_lists *lists);

/* Leaves a copy of the whole step only one block's indices. */
void stc_narrow_to_block(stc_step *step, const stc_lists *lists, int32_t root);
