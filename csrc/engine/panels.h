/* Packed blocks: their layout, and their way through the kernel for each batch entry of a group. */
#pragma once
#include "loops.h"

stc_panels stc_panels_of(const stc_step *step, const stc_kernel *kernel, int operand, int64_t k, char *data);

/* Of a dense matrix in the workspace: an odd number of vectors, to use all of a cache's sets. */
static inline int64_t stc_dense_rows(const stc_kernel *kernel, int64_t rows) {
    return (stc_ceil_div(rows, kernel->lanes) | 1) * kernel->lanes;
}

/* Bytes for one entry's packed block of A or of B. */
int64_t stc_room_for(const stc_step *step, const stc_kernel *kernel, int operand);

/* A paired kernel's B is packed into wider panels first, so many columns at a time. */
int64_t stc_paired_columns(const stc_kernel *kernel);
int64_t stc_room_for_wide_b(const stc_step *step, const stc_kernel *kernel);

void stc_pack_sum(const stc_kernel *kernel, const stc_view *view, const stc_panels *panels);

/* Both start at the group's first entry, and may leave the views and the block at its last. */
void stc_pack_entries(const stc_product *product, int operand, stc_scratch *scratch, stc_panels panels);
void stc_multiply_entries(const stc_product *product, stc_block *block, stc_scratch *scratch);

enum { STC_SHARED_LINE_COLUMNS = 16 }; /* of C, whose lines stay in cache for a whole group of entries */

/* Whether a group's blocks of C are gathered in dense matrices, from which they go on in vectors along the
 * batch. */
bool stc_gathers_entries(const stc_step *step);
/* The bytes that each entry then takes. */
int64_t stc_room_for_gathered(const stc_step *step, const stc_kernel *kernel);
