/* Memory for the parts of a plan, which are all freed together. */
#pragma once
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "system/basics.h"

typedef struct stc_chunk {
    struct stc_chunk *earlier;
    size_t used, size;
    _Alignas(8) char bytes[];
} stc_chunk;

typedef struct {
    stc_chunk *latest;
    jmp_buf *failure; /* planning owns nothing but its stores, so it can stop anywhere */
} stc_store;

static inline _Noreturn void stc_give_up(stc_store *store, int status) { longjmp(*store->failure, status); }

static inline void *stc_new(stc_store *store, size_t count, size_t each) {
    enum { FIRST_BYTES = 960, MOST_BYTES = 64 << 10 };
    size_t bytes = (count * each + 7) & ~(size_t)7;
    stc_chunk *chunk = store->latest;
    if (!chunk || chunk->used + bytes > chunk->size) {
        size_t size = (size_t)stc_max((int64_t)bytes,
                                      chunk ? stc_min(2 * (int64_t)chunk->size, MOST_BYTES) : FIRST_BYTES);
        if (!(chunk = malloc(sizeof *chunk + size))) stc_give_up(store, STC_NO_MEMORY);
        chunk->earlier = store->latest, chunk->used = 0, chunk->size = size;
        store->latest = chunk;
    }
    chunk->used += bytes;
    return memset(chunk->bytes + chunk->used - bytes, 0, bytes);
}

#define STC_NEW(store, type, count) ((type *)stc_new(store, (size_t)(count), sizeof(type)))

static inline void stc_free_chunks(stc_chunk *chunk) {
    for (stc_chunk *earlier; chunk; chunk = earlier) earlier = chunk->earlier, free(chunk);
}
