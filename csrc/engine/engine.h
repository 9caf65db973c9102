/* What the engine does with one planned step. */
#pragma once
#include "system/pool.h"

int64_t stc_workspace_bytes(const stc_step *step);

/* C = alpha A B + beta C. With STC_NO_MEMORY, nothing was written. */
int stc_run(const stc_step *step, const void *a, const void *b, void *c, stc_scalar alpha, stc_scalar beta,
            stc_watch *watch);

/* C = A, along m, from any type but STC_OTHER_TYPE. */
int stc_convert(const stc_step *step, const void *a, void *c, stc_watch *watch);

int stc_scan(const stc_step *step, int operand, const void *data, stc_magnitudes *result, stc_watch *watch);

static inline bool stc_needs_guard(const stc_step *step) { return step->levels || step->three_real; }
