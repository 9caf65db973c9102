/* Cheap looks at one operand's pattern. They only decide whether to scan, so a wrong guess costs time. */
#pragma once
#include <string.h>

#include "engine/kernel.h"
#include "plan/axes.h"

/* An operand as lines that run along its memory. */
typedef struct {
    const stc_kernel *kernel;
    const char *data;
    int operand, type;
    stc_bundle inner, outer; /* along a line, and from one to the next */
} stc_lines;

/* By its bits without their signs, which is faster than comparing floats. */
static inline bool stc_is_nonzero(const char *entry, int type) {
    uint64_t words[2] = {0};
    if (type == STC_FLOAT32)
        memcpy(words, entry, 4);
    else if (type == STC_COMPLEX128)
        memcpy(words, entry, 16);
    else
        memcpy(words, entry, 8);
    const uint64_t signs = stc_real_type(type) == STC_FLOAT32 ? 0x8000000080000000u : 0x8000000000000000u;
    return (words[0] | words[1]) & ~signs;
}

static inline uint64_t stc_mark_as(int type, const char *line, const int64_t *offsets, int64_t count) {
    uint64_t bits = 0;
#pragma GCC unroll 4
    for (int64_t i = count - 1; i >= 0; i--) bits = 2 * bits + stc_is_nonzero(line + offsets[i], type);
    return bits;
}

/* A bit for each of up to 64 entries that is not zero. */
static inline uint64_t stc_mark_nonzeros(const char *line, const int64_t *offsets, int64_t count, int type) {
    if (type == STC_FLOAT32) return stc_mark_as(STC_FLOAT32, line, offsets, count);
    if (type == STC_FLOAT64) return stc_mark_as(STC_FLOAT64, line, offsets, count);
    if (type == STC_COMPLEX64) return stc_mark_as(STC_COMPLEX64, line, offsets, count);
    return stc_mark_as(STC_COMPLEX128, line, offsets, count);
}

/* The same numbers in every call, so that results repeat. */
static inline int64_t stc_random_below(int64_t limit, int64_t number, uint64_t salt) {
    uint64_t bits = ((uint64_t)number + 1000 * salt) * 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 31) * 0xbf58476d1ce4e5b9u;
    return (int64_t)((bits >> 11) % (uint64_t)limit);
}

/* Steps of the golden ratio spread any number of indices evenly, and hardly repeat within half of all. */
static inline int64_t stc_spread_index(int number, int64_t size) {
    return (int64_t)((double)((uint32_t)(number + 1) * 0x9e3779b9u) * 0x1p-32 * (double)size);
}

/* Whether a few long lines hang together as those of one component with scattered zeros would. It improves on
 * a rough density. */
bool stc_window_hangs_together(const stc_lines *lines, double *density);

/* Follows a band or a triangle from its corner. Returns the share of the inner indices that it has proved to
 * be in one component, in at most so many reads. */
double stc_walk(const stc_lines *lines, int64_t reads);

/* About the share of the outer indices, or else of the inner ones, that have a non-zero, in at most so many
 * reads. */
double stc_used_share(const stc_lines *lines, bool of_outer, int64_t reads);
