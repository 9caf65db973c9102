/* The thread pool. It is our own because GNU OpenMP hangs after fork. */
#pragma once
#include <pthread.h>
#include <stdatomic.h>

#include "system/borrow.h"
#include "system/floats.h"

/* What all threads of one call share: the caller's floating-point mode, and its poll's order to stop. */
typedef struct {
    stc_call *call; /* may be NULL */
    int cpus;
    stc_lender *lender; /* whose threads help with this step in place of ours, unless NULL */
    bool lent;          /* a job is out, during which the caller must not poll */
    int64_t borrowed;   /* jobs so far */
    stc_float_state floats;
    atomic_int flags; /* that the workers raised */
    pthread_t caller;
    int64_t next_poll_ns;
    atomic_bool stopped;
} stc_watch;

typedef struct {
    int threads;
    stc_watch *watch;
} stc_team;

enum { STC_TASKS_PER_THREAD = 8 }; /* enough to even out cores that run at different speeds */

typedef void (*stc_task)(void *context, int64_t index, int thread);

int64_t stc_now_ns(void);
/* A detached thread that takes no signals. */
bool stc_start_thread(pthread_t *thread, void *(*run)(void *), void *argument);

void stc_watch_start(stc_watch *watch, stc_call *call, int cpus);
/* Picks the pool for a step of this length. */
void stc_watch_step(stc_watch *watch, int threads, double seconds);
void stc_watch_end(stc_watch *watch);
/* The floating-point flags that any thread has raised since the last time. */
int stc_watch_take_flags(stc_watch *watch);
/* Puts back flags that were taken before a scan, whose arithmetic is not the product's. */
static inline void stc_reset_flags(stc_watch *watch, int flags) {
    stc_watch_take_flags(watch);
    atomic_store(&watch->flags, flags);
}
bool stc_stopped(stc_watch *watch);

/* Runs tasks 0 to count - 1, unless the watch stops. Each thread starts on a range of its own and then
 * helps with the others'. Callers that run at once share the CPUs. */
void stc_parallel(stc_team team, int64_t count, stc_task task, void *context);
