/* A product whose A is packed once and whole, and then meets a few columns of B at a time, where those lie.
 */
#pragma once
#include "kernel.h"

/* For steps of up to `mc` rows, whose columns come up to `nc` at a time. */
void stc_carve_prepacked(const stc_step *step, stc_arena *arena, stc_scratch *scratch);

/* Sets `kc`, so that a block of A stays in L2. */
void stc_set_prepacked_depth(stc_step *step, int64_t l2);
int64_t stc_prepacked_bytes(const stc_step *step);

/* Packs the block of k that starts at `k0`. */
void stc_prepack(const stc_step *step, char *a, char *packed, int64_t k0, stc_scratch *scratch);

/* C = alpha A B in some columns, with the packed A in `data`. No column's sums depend on the others. */
void stc_multiply_prepacked(const stc_step *step, const stc_bundle *columns, char *const data[3],
                            stc_scalar alpha, stc_scratch *scratch);
