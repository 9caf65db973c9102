/* What this CPU offers: kernels, caches and peak. */
#include <stdio.h>
#include <string.h>
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

#include "kernel.h"
#include "kernel_table.h" /* written by build.py: KERNELS[isa][type] */

const stc_kernel *stc_kernel_for(int isa, int type) { return KERNELS[isa][type]; }

stc_isa stc_describe_isa(int isa) {
    if (isa < 0 || isa >= (int)(sizeof KERNELS / sizeof *KERNELS)) return (stc_isa){0};
    stc_isa description = KERNELS[isa][0]->isa;
    description.usable = KERNELS[isa][0]->usable();
    return description;
}

#ifdef __APPLE__
int64_t stc_cache_bytes(int level) {
    const char *name = level == 1 ? "hw.l1dcachesize" : level == 2 ? "hw.l2cachesize" : "hw.l3cachesize";
    int64_t bytes = 0;
    size_t size = sizeof bytes;
    return sysctlbyname(name, &bytes, &size, NULL, 0) ? 0 : bytes;
}
#else
static bool read_cache_fact(int index, const char *name, const char *format, void *value) {
    char path[80];
    snprintf(path, sizeof path, "/sys/devices/system/cpu/cpu0/cache/index%d/%s", index, name);
    FILE *file = fopen(path, "r");
    if (!file) return false;
    bool found = fscanf(file, format, value) == 1;
    fclose(file);
    return found;
}

int64_t stc_cache_bytes(int level) {
    char type[16];
    for (int index = 0, its_level, kib; read_cache_fact(index, "level", "%d", &its_level); index++)
        if (its_level == level && read_cache_fact(index, "type", "%15s", type) &&
            strcmp(type, "Instruction") && read_cache_fact(index, "size", "%dK", &kib))
            return (int64_t)kib * 1024;
    return 0;
}
#endif

typedef struct {
    const stc_kernel *kernel;
    int64_t rounds;
    _Atomic int64_t operations;
} burn_job;

static void burn_task(void *context, int64_t index, int thread) {
    burn_job *job = context;
    atomic_fetch_add(&job->operations, (int64_t)job->kernel->burn(job->rounds));
}

double stc_burn(int isa, int type, int threads, int64_t rounds) {
    enum { TASKS_PER_THREAD = 16 };
    stc_watch watch;
    stc_watch_start(&watch, NULL);
    burn_job job = {stc_kernel_for(isa, type), rounds / TASKS_PER_THREAD, 0};
    stc_parallel((stc_team){threads, &watch}, threads * TASKS_PER_THREAD, burn_task, &job);
    return (double)atomic_load(&job.operations);
}
