/* The thread pool. It is our own because GNU OpenMP hangs after fork. */
#pragma once
#include <pthread.h>
#include <stdatomic.h>

#include "stc.h"

/* Lets the calling thread's poll stop every thread of one call. */
typedef struct {
    stc_poll poll;
    pthread_t caller;
    int64_t next_poll_ns;
    atomic_bool stopped;
} stc_watch;

typedef struct {
    int threads;
    stc_watch *watch;
} stc_team;

typedef void (*stc_task)(void *context, int64_t index, int thread);

void stc_watch_start(stc_watch *watch, stc_poll poll);
bool stc_stopped(stc_watch *watch);

/* Runs tasks 0 to count - 1, unless the watch stops. Each thread starts on a range of its own and then
 * helps with the others'. While the pool serves another caller, this one runs its tasks alone. */
void stc_parallel(stc_team team, int64_t count, stc_task task, void *context);
