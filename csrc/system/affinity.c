#define _GNU_SOURCE
#include "system/affinity.h"

#ifdef __linux__
#include <dlfcn.h>
#include <link.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PATH_BYTES = 4096 };

static int find_openmp(struct dl_phdr_info *library, size_t size, void *path) {
    const char *slash = strrchr(library->dlpi_name, '/'), *name = slash ? slash + 1 : library->dlpi_name;
    if (strncmp(name, "libgomp", 7) && strncmp(name, "libomp", 6) && strncmp(name, "libiomp", 7)) return 0;
    snprintf(path, PATH_BYTES, "%s", library->dlpi_name);
    return 1;
}

/* If `cpus` is exactly OpenMP's first place, widens it to all of them. */
static bool widen_to_places(cpu_set_t *cpus) {
    char path[PATH_BYTES];
    bool binds = getenv("OMP_PROC_BIND") || getenv("OMP_PLACES") || getenv("GOMP_CPU_AFFINITY");
    void *openmp = binds && dl_iterate_phdr(find_openmp, path) ? dlopen(path, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    if (!openmp) return false;
    int (*count_places)(void) = dlsym(openmp, "omp_get_num_places");
    int (*count_cpus)(int) = dlsym(openmp, "omp_get_place_num_procs");
    void (*list_cpus)(int, int *) = dlsym(openmp, "omp_get_place_proc_ids");
    int places = count_places && count_cpus && list_cpus ? count_places() : 0, ids[CPU_SETSIZE];
    bool bound = places > 0;
    cpu_set_t all;
    CPU_ZERO(&all);
    for (int place = 0; bound && place < places && count_cpus(place) <= CPU_SETSIZE; place++) {
        list_cpus(place, ids);
        for (int i = 0; i < count_cpus(place); i++) CPU_SET(ids[i], &all);
        if (place == 0) bound = CPU_EQUAL(&all, cpus);
    }
    if (bound) CPU_OR(cpus, cpus, &all);
    dlclose(openmp);
    return bound;
}

int stc_affinity(void) {
    static _Thread_local cpu_set_t last;
    static _Thread_local int count;
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus)) return 0;
    if (!count || !CPU_EQUAL(&cpus, &last)) {
        last = cpus;
        widen_to_places(&cpus);
        count = CPU_COUNT(&cpus);
    }
    return count;
}

void stc_unbind(pthread_t worker) {
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus)) return;
    cpu_set_t callers = cpus;
    if (!widen_to_places(&cpus)) return;
    if (!CPU_EQUAL(&cpus, &callers)) CPU_XOR(&cpus, &cpus, &callers);
    pthread_setaffinity_np(worker, sizeof cpus, &cpus);
}
#else
int stc_affinity(void) { return 0; }
void stc_unbind(pthread_t worker) {}
#endif
