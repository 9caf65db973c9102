/* Decides from a few entries whether to scan a product's operands for zero blocks. */
#pragma once
#include "stc.h"

/* About the share of work that blocks would leave of a step that takes `seconds`, or 1 if they would not
 * repay the scan. */
double stc_probe(const stc_step *step, char *const data[2], double seconds, const stc_machine *machine);
