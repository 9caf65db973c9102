#define _GNU_SOURCE
#include "system/blas.h"

#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

stc_matmul_loop stc_matmul_loops[4];
static int (*count_threads)(void);

void *stc_find_blas_function(void *library, const char *name) {
    static const char *const AFFIXES[][2] = {{"scipy_", "64_"}, {"scipy_", ""}, {"", "64_"}, {"", ""}};
    void *function = NULL;
    for (int i = 0; i < 4 && !function; i++) {
        char symbol[64];
        snprintf(symbol, sizeof symbol, "%s%s%s", AFFIXES[i][0], name, AFFIXES[i][1]);
        function = dlsym(library, symbol);
    }
    return function;
}

void stc_adopt_blas(const stc_matmul_loop loops[4]) {
    static const char *const COUNTERS[] = {"openblas_get_num_threads", "MKL_Get_Max_Threads"};
    memcpy(stc_matmul_loops, loops, sizeof stc_matmul_loops);
    Dl_info module;
    if (!dladdr((void *)loops[0], &module)) return;
    void *numpy = dlopen(module.dli_fname, RTLD_LAZY | RTLD_NOLOAD);
    for (int i = 0; numpy && i < 2 && !count_threads; i++)
        count_threads = stc_find_blas_function(numpy, COUNTERS[i]);
}

int stc_blas_threads(void) { return count_threads ? count_threads() : 0; }
