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
