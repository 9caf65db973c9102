/* What the engine does with one planned step. */
#pragma once
#include "system/pool.h"

int64_t stc_workspace_bytes(const stc_step *step);

/* C = alpha A B + beta C. With STC_NO_MEMORY, nothing was written. */
int stc_run(const stc_step *step, const void *a, const void *b, void *c, stc_scalar alpha, stc_scalar beta,
            stc_watch *watch);

/* The same on the BLAS route, whose blocks and workspace are these. */
int stc_run_blas(const stc_step *step, char *const data[3], stc_scalar alpha, stc_scalar beta,
                 stc_watch *watch);
void stc_set_blas_blocks(stc_step *step);
int64_t stc_blas_workspace_bytes(const stc_step *step);
/* Whether BLAS can use an operand where it lies. */
bool stc_is_matrix(const stc_step *step, int operand);

/* C = A, along m, from any type but STC_OTHER_TYPE. */
int stc_convert(const stc_step *step, const void *a, void *c, stc_watch *watch);

/* One operand's `scales` of stc_step, and the magnitudes that they lead to. */
typedef struct {
    char *scales;
    stc_magnitudes found;
} stc_scaling;

/* `scaling` may be NULL. */
int stc_scan(const stc_step *step, int operand, const void *data, stc_magnitudes *result,
             stc_scaling *scaling, stc_watch *watch);

/* The same on the first few rows alone. */
int stc_glance(const stc_step *step, int operand, const void *data, stc_magnitudes *result, stc_watch *watch);

/* Takes in one row, from the sums of its magnitudes and of their squares. Start from STC_NO_ROWS. */
void stc_include_row(stc_magnitudes *into, const stc_step *step, int operand, double sum, double squares);
#define STC_NO_ROWS ((stc_magnitudes){__builtin_inf(), 0, 0})

/* The type that the kernel multiplies in. */
static inline int stc_product_type(const stc_step *step) {
    return step->three_real ? stc_real_type(step->type[STC_C]) : step->type[STC_C];
}

static inline stc_table stc_table_of(const stc_step *step) {
    return (stc_table){step->levels, step->scheme, step->three_real};
}

typedef struct {
    int64_t m, n, k;
} stc_sides;

/* Into how many blocks a table cuts each side. */
static inline stc_sides stc_cuts(stc_table table) {
    int64_t side = 1 << table.levels;
    if (table.scheme == STC_222) return (stc_sides){side, side, side};
    return (stc_sides){3 - (table.scheme == STC_233), 3 - (table.scheme == STC_332),
                       3 - (table.scheme == STC_323)};
}

/* The sides of one block of a step's table. Where they do not divide the step's, the blocks overlap. */
static inline stc_sides stc_block_sides(const stc_step *step) {
    stc_sides cuts = stc_cuts(stc_table_of(step));
    return (stc_sides){stc_ceil_div(step->m.size, cuts.m), stc_ceil_div(step->n.size, cuts.n),
                       stc_ceil_div(step->k.size, cuts.k)};
}

/* Whether the kernel reads A, or B, where it lies. */
static inline bool stc_is_in_place(const stc_step *step, int operand) {
    return operand == STC_A ? step->unpacked_a : step->unpacked_b;
}

/* Whether a batch's first axis runs within short stretches of an operand's memory. */
static inline bool stc_has_close_entries(const stc_step *step, int operand) {
    const int64_t close_bytes = step->intel_memory ? 128 : 256; /* the first is timed on Ice Lake */
    const int64_t stride = step->batch.rank ? step->batch.axes->stride[operand] : 0;
    return stride > 0 && stride < close_bytes;
}

/* Whether one pass over an operand serves all entries of a group. */
static inline bool stc_is_interleaved(const stc_step *step, int operand) {
    return step->group > 1 && stc_has_close_entries(step, operand) &&
           step->type[operand] == step->type[STC_C];
}

static inline bool stc_needs_guard(const stc_step *step) {
    return step->levels || step->three_real || step->paired;
}
