/* NumPy's BLAS, whichever that is. It is reached through the loops of np.matmul, which need no GIL. */
#pragma once
#include "stc.h"

/* Takes A, B and C; the lengths of batch, m, k and n; and the operands' batch strides, then two for each. */
typedef void (*stc_matmul_loop)(char **data, const intptr_t *lengths, const intptr_t *strides, void *unused);

/* For each type. NULL without Python. */
extern stc_matmul_loop stc_matmul_loops[4];

/* Takes the loops, and looks up the BLAS behind them. */
void stc_adopt_blas(const stc_matmul_loop loops[4]);

/* A function of this library or of those that it needs, under any name that NumPy's or SciPy's wheels use. */
void *stc_find_blas_function(void *library, const char *name);
