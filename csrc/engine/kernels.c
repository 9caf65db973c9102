/* The kernels of this build, and their peak. */
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "engine/kernel.h"
#include "kernel_table.h" /* written by build.py: KERNELS[isa][type] and PAIRED_KERNELS */

const stc_kernel *stc_kernel_for(int isa, int type) { return KERNELS[isa][type]; }

const stc_kernel *stc_paired_kernel(int isa, int type) { return PAIRED_KERNELS[isa][type]; }

#ifdef __x86_64__
/* Compilers before 2021 have no name for this family. */
static bool is_zen_3_or_4(void) {
    unsigned version = 0, unused;
    __get_cpuid(1, &version, &unused, &unused, &unused);
    return __builtin_cpu_is("amd") && (version >> 8 & 0xf) + (version >> 20 & 0xff) == 0x19;
}
#endif

stc_isa stc_describe_isa(int isa) {
    if (isa < 0 || isa >= (int)(sizeof KERNELS / sizeof *KERNELS)) return (stc_isa){0};
    stc_isa description = KERNELS[isa][0]->isa;
    description.usable = KERNELS[isa][0]->usable();
#ifdef __x86_64__
    description.few_streams = __builtin_cpu_is("intel");
    description.slow_moves = description.vector_bytes == 64 && __builtin_cpu_is("intel");
    description.slow_streaming = description.slow_moves && !__builtin_cpu_is("icelake-server");
    description.split_vectors = description.vector_bytes == 64 && is_zen_3_or_4();
#endif
    return description;
}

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
    stc_watch_start(&watch, NULL, threads);
    burn_job job = {stc_kernel_for(isa, type), rounds / TASKS_PER_THREAD, 0};
    stc_parallel((stc_team){threads, &watch}, threads * TASKS_PER_THREAD, burn_task, &job);
    stc_watch_end(&watch);
    return (double)atomic_load(&job.operations);
}
