/* Places a plan's intermediates in one block, each in the room of those already read. */
#pragma once
#include "stc.h"

/* `bytes` and `offsets` have an entry for each intermediate. Returns the size of the block, or -1 if that
 * does not fit in 63 bits. */
int64_t stc_place_intermediates(const stc_plan *plan, const int64_t *bytes, int64_t *offsets);
