/* Tells the kernel which memory the loops will read next, so that it can fetch that as it computes. */
#pragma once
#include "loops.h"

enum { STC_MOST_WANTED = 16384 }; /* cache lines that one block fetches for the next */

/* Lists what this thread will most likely read next, so that memory works while the kernel computes. That is
 * for the last tasks of a block of rows, one for each term of A: what comes earlier does not stay in cache.
 * The views are free once packed. */
int64_t stc_list_wanted(const stc_turn *now, stc_scratch *mine, const stc_block *block, int64_t i,
                        int64_t tasks_left);

/* For an operand in place: how far from the block at this row the one lies that is read next, as far as the
 * slice tells. `rows` are those of one block, and `first` to `end` - 1 those of one turn of k. */
int64_t stc_next_block(const stc_turn *now, int operand, int64_t row, int64_t rows, int64_t first,
                       int64_t end);
