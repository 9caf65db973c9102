/* Decides from a few entries whether to scan a product's operands for zero blocks. */
#pragma once
#include "stc.h"

typedef struct {
    double left;  /* about the share of work that blocks would leave, or 1 if they would not repay the scan */
    bool is_sure; /* that they pay even if one component takes nearly all */
    bool suits_one_pass, needs_one_pass; /* the latter if two would not pay */
    bool is_sparse;                      /* so its non-zeros may be few enough to multiply one by one */
} stc_prospect;

/* `seconds` is the dense product's time. May raise floating-point flags. */
stc_prospect stc_probe(const stc_step *step, char *const data[2], double seconds, const stc_options *options);
