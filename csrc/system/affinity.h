/* Which CPUs a call may use. Under OMP_PROC_BIND, OpenMP pins the main thread to the first of its places
 * as it loads. That says where the thread sits in a team, and not that the process has one CPU. */
#pragma once
#include <pthread.h>

#include "stc.h"

/* Frees a new worker from the one place that it inherited. */
void stc_unbind(pthread_t worker);
