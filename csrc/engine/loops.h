/* The outer three of the five loops, for one product (sum of A blocks)(sum of B blocks) that is added
 * to some blocks of C. The inner two are the kernel's. */
#pragma once
#include "kernel.h"
#include "system/workspace.h"

/* Blocks may overlap. Past its own rows and columns, a block of C is not written, and past its own indices of
 * k, one of A or B counts as zero. */
typedef struct {
    int64_t row, col, own_rows, own_cols;
    stc_scalar weight, keep;
} stc_summand;

/* A weighted sum of equally sized blocks of one matrix. */
typedef struct {
    char *data;
    int type, terms;
    const stc_bundle *rows, *cols;
    stc_summand term[STC_MAX_TERMS];
    const char *scales[2]; /* of all the matrix's rows and columns, or NULL */
} stc_sum;

typedef struct {
    const stc_step *step;
    const stc_kernel *kernel;
    int64_t m, n, k; /* of one block */
    stc_sum sum[3];
    const int64_t *next_entry; /* see stc_slice */
    int64_t entries;
} stc_product;

/* The kernel that a step's products run on. */
const stc_kernel *stc_product_kernel(const stc_step *step);

/* Only a leader gets the buffers that a team shares. */
void stc_carve_packed(const stc_step *step, bool leader, stc_arena *arena, stc_scratch *scratch);

/* `scratch` has an entry for each thread of the team, the leader's first. */
void stc_multiply(const stc_product *product, stc_team team, stc_scratch *scratch);

/* Runs another batch entry on the scratch's `whole_entry`, for which only the addresses change. */
void stc_repeat_entry(const stc_slice *slice, stc_scratch *scratch);
