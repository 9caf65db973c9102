/* Packed blocks: their layout, and their way through the kernel for each batch entry of a group. */
#pragma once
#include "loops.h"

stc_panels stc_panels_of(const stc_step *step, const stc_kernel *kernel, int operand, int64_t k, char *data);

/* Bytes for one entry's packed block of A or of B. */
int64_t stc_room_for(const stc_step *step, const stc_kernel *kernel, int operand);

/* Both start at the group's first entry, and may leave the views and the block at its last. */
void stc_pack_entries(const stc_product *product, int operand, stc_view *view, stc_panels panels);
void stc_multiply_entries(const stc_product *product, stc_block *block, stc_view view[3]);
