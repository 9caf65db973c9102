/* Whole-number helpers, and the facts of the four types. */
#pragma once
#include "stc.h"

static inline int64_t stc_min(int64_t x, int64_t y) { return x < y ? x : y; }
static inline int64_t stc_max(int64_t x, int64_t y) { return x > y ? x : y; }
static inline int64_t stc_ceil_div(int64_t x, int64_t y) { return (x + y - 1) / y; }
static inline int64_t stc_round_up(int64_t x, int64_t y) { return stc_ceil_div(x, y) * y; }

static inline bool stc_is_complex(int type) { return type >= STC_COMPLEX64; }
static inline int stc_real_type(int type) { return type & 1; }
static inline int stc_type_bytes(int type) { return 4 << (stc_real_type(type) + stc_is_complex(type)); }
