/* The sizes of this CPU's caches. */
#include <stdio.h>
#include <string.h>
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

#include "stc.h"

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
