/* Whole-number helpers, and the facts of the four types. */
#pragma once
#include "stc.h"

static inline int64_t stc_min(int64_t x, int64_t y) { return x < y ? x : y; }
static inline int64_t stc_max(int64_t x, int64_t y) { return x > y ? x : y; }
static inline int64_t stc_ceil_div(int64_t x, int64_t y) { return (x + y - 1) / y; }
static inline int64_t stc_round_up(int64_t x, int64_t y) { return stc_ceil_div(x, y) * y; }

/* The size of equal pieces of at most `limit`, in whole units, and as many as `multiple` divides. */
static inline int64_t stc_even_piece(int64_t length, int64_t limit, int64_t unit, int64_t multiple) {
    int64_t pieces = stc_round_up(stc_ceil_div(length, limit), multiple);
    return stc_round_up(stc_ceil_div(length, pieces), unit);
}

static inline bool stc_is_complex(int type) { return type >= STC_COMPLEX64; }
static inline int stc_real_type(int type) { return type & 1; }
static inline int stc_type_bytes(int type) { return 4 << (stc_real_type(type) + stc_is_complex(type)); }
