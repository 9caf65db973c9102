/* Memory that is kept between calls under a cap, since first touch of a page costs more than filling it.
 * Every block starts on a cache line. */
#pragma once
#include <stddef.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

#include "system/basics.h"

void *stc_workspace_take(int64_t bytes); /* NULL if it cannot be had */
/* The same for a result, whose block is barely larger than asked, and is kept for a second at most.
 * A fresh one that is mapped holds zeros. */
void *stc_result_take(int64_t bytes, bool fresh);
void stc_workspace_give(void *memory); /* of either kind */
int64_t stc_block_bytes(const void *memory);

/* How far a block that has just been taken may hold old data. The rest are new pages, which hold zeros. */
int64_t stc_old_bytes(const void *memory);

/* From this size on, a result has pages of its own, and starts one cache line into a huge one. */
enum { STC_MAPPED_FROM_BYTES = 2 << 20 };
static inline bool stc_is_mapped(const void *memory) {
    return (uintptr_t)memory % STC_MAPPED_FROM_BYTES == 64;
}
#ifdef STC_SANITIZED /* nothing is mapped or kept, so that AddressSanitizer sees each block's bounds */
#define STC_MAPS false
#else
#define STC_MAPS true
#endif

/* A load waits for any store on its way whose address ends in the same 12 bits. So a loop that writes just
 * ahead of where it reads, but for whole pages, runs up to four times slower. This is how far into a block an
 * array starts clear of both operands: whole cache lines, and at least one. */
enum { STC_CLEAR_BYTES = STC_MAPS ? 1024 : 0, STC_MOST_SHIFT = 64 + 2 * STC_CLEAR_BYTES };
static inline int64_t stc_shift_from(const void *block, const char *const operands[2]) {
    int64_t shift = 64;
    for (int turn = 0; turn < 3; turn++) {
        const int lead = (int)(((uintptr_t)block + (uintptr_t)shift - (uintptr_t)operands[turn % 2]) % 4096);
        if (0 < lead && lead <= STC_CLEAR_BYTES) shift += STC_CLEAR_BYTES;
    }
    return shift;
}

/* Hands out pieces of a workspace. With no memory it only adds up their sizes. */
typedef struct {
    char *memory;
    int64_t used;
} stc_arena;

static inline void *stc_carve(stc_arena *arena, int64_t bytes) {
    void *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (bytes + 63) & ~(int64_t)63;
#ifdef __SANITIZE_ADDRESS__ /* or a piece could spill into the next unseen */
    if (piece) ASAN_POISON_MEMORY_REGION(arena->memory + arena->used, 64);
    arena->used += 64;
#endif
    return piece;
}
