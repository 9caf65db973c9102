/* Sums of blocks of a matrix, and the views through which the kernel sees a window of them. */
#pragma once
#include "scatter.h"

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

/* Points a view at one window of every block in a sum. */
const stc_view *stc_look_at(stc_view *view, const stc_sum *sum, int64_t row, int64_t rows, int64_t col,
                            int64_t cols);

/* The same for C, where each term takes only what its block owns of the window. */
const stc_view *stc_look_at_own(stc_view *view, const stc_sum *sum, int64_t row, int64_t rows, int64_t col,
                                int64_t cols);
