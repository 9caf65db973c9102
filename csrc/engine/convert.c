/* Copies an operand that the kernels cannot read into their type. */
#include <string.h>

#include "engine/engine.h"
#include "engine/scatter.h"

enum { CHUNK = 512, TASK_CHUNKS = 32 };

typedef struct {
    const stc_step *step;
    const char *from;
    char *to;
} convert_job;

static double from_half(uint16_t bits) {
    int exponent = bits >> 10 & 31, fraction = bits & 1023;
    double size = exponent == 31 ? (fraction ? __builtin_nan("") : __builtin_inf())
                  : exponent     ? (1024 + fraction) * 0x1p-25 * (1 << exponent)
                                 : fraction * 0x1p-24;
    return bits >> 15 ? -size : size;
}

static inline void read_bytes(void *value, const char *from, size_t bytes, bool swapped) {
    if (!swapped) memcpy(value, from, bytes);
    for (size_t i = 0; swapped && i < bytes; i++) ((char *)value)[i] = from[bytes - 1 - i];
}

#define READ(name, type, value)                                                                              \
    case name:                                                                                               \
        for (int64_t i = 0; i < count; i++) {                                                                \
            type x;                                                                                          \
            read_bytes(&x, from + offsets[i], sizeof x, swapped);                                            \
            values[i] = (double)(value);                                                                     \
        }                                                                                                    \
        break

static void read_reals(int type, bool swapped, const char *from, const int64_t *offsets, int64_t count,
                       double *values) {
    switch (type) {
        READ(STC_FLOAT32, float, x);
        READ(STC_FLOAT64, double, x);
        READ(STC_BOOL, uint8_t, x != 0);
        READ(STC_FLOAT16, uint16_t, from_half(x));
        READ(STC_INT8, int8_t, x);
        READ(STC_INT16, int16_t, x);
        READ(STC_INT32, int32_t, x);
        READ(STC_INT64, int64_t, x);
        READ(STC_UINT8, uint8_t, x);
        READ(STC_UINT16, uint16_t, x);
        READ(STC_UINT32, uint32_t, x);
        READ(STC_UINT64, uint64_t, x);
    }
}

static void convert_task(void *context, int64_t task, int thread) {
    const convert_job *job = context;
    const stc_step *step = job->step;
    int source = step->type[STC_A] % STC_BYTES_SWAPPED, target = step->type[STC_C];
    bool has_parts = source == STC_COMPLEX64 || source == STC_COMPLEX128;
    int real = has_parts ? stc_real_type(source) : source, parts = 1 + stc_is_complex(target);
    int64_t end = stc_min(step->m.size, (task + 1) * TASK_CHUNKS * CHUNK), offsets[CHUNK], places[CHUNK];
    double values[CHUNK];
    for (int64_t start = task * TASK_CHUNKS * CHUNK; start < end; start += CHUNK) {
        int64_t count = stc_min(CHUNK, end - start);
        stc_scatter(&step->m, STC_A, start, count, offsets);
        stc_scatter(&step->m, STC_C, start, count, places);
        for (int part = 0; part < parts; part++) {
            if (part && !has_parts)
                memset(values, 0, sizeof values);
            else
                read_reals(real, step->type[STC_A] & STC_BYTES_SWAPPED,
                           job->from + (part ? stc_type_bytes(real) : 0), offsets, count, values);
            if (stc_real_type(target) == STC_FLOAT32)
                for (int64_t i = 0; i < count; i++) ((float *)(job->to + places[i]))[part] = (float)values[i];
            else
                for (int64_t i = 0; i < count; i++) ((double *)(job->to + places[i]))[part] = values[i];
        }
    }
}

int stc_convert(const stc_step *step, const void *a, void *c, stc_watch *watch) {
    stc_parallel((stc_team){step->threads, watch}, stc_ceil_div(step->m.size, TASK_CHUNKS * CHUNK),
                 convert_task, &(convert_job){step, a, c});
    return atomic_load(&watch->stopped) ? STC_INTERRUPTED : STC_OK;
}
