/* Borrows the threads of an OpenBLAS in this process while they are awake. After each product they spin
 * for a tenth of a second, on the very cores that our own workers would need. */
#pragma once
#include "system/basics.h"

typedef struct stc_lender stc_lender;

/* A pool of at least this many threads that is spinning now, or NULL. */
stc_lender *stc_find_lender(int threads);

/* Runs `work` once for each thread's number. Number 0 is the caller. False, with nothing done, if the pool
 * cannot be had just now. */
bool stc_borrow(stc_lender *lender, int threads, void (*work)(void *context, int thread), void *context);
