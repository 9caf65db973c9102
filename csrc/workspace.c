#include "workspace.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { SLOTS = 8, HUGE_PAGE = 2 << 20, HEADER_BYTES = 64 };

typedef struct {
    int64_t bytes; /* with this header */
} buffer;

/* Atomics and no lock, so that a fork never finds one held. */
static _Atomic(buffer *) slots[SLOTS];
static _Atomic int64_t kept_bytes;

static buffer *take_from(int slot) {
    buffer *kept = atomic_load(&slots[slot]) ? atomic_exchange(&slots[slot], NULL) : NULL;
    if (kept) atomic_fetch_sub(&kept_bytes, kept->bytes);
    return kept;
}

static buffer *allocate(int64_t bytes) {
    int64_t alignment = bytes >= HUGE_PAGE / 4 ? HUGE_PAGE : HEADER_BYTES;
    bytes = stc_round_up(bytes, alignment);
    void *memory;
    if (posix_memalign(&memory, (size_t)alignment, (size_t)bytes)) return NULL;
#ifdef MADV_HUGEPAGE
    if (alignment == HUGE_PAGE) madvise(memory, (size_t)bytes, MADV_HUGEPAGE);
#endif
    ((buffer *)memory)->bytes = bytes;
    return memory;
}

void *stc_workspace_take(int64_t bytes) {
    bytes += HEADER_BYTES;
    buffer *found = NULL;
    for (int slot = 0; slot < SLOTS && !found; slot++) {
        found = take_from(slot);
        if (found && found->bytes < bytes) free(found), found = NULL;
    }
    if (!found) found = allocate(bytes);
    return found ? (char *)found + HEADER_BYTES : NULL;
}

void stc_workspace_give(void *memory) {
    buffer *spare = (buffer *)((char *)memory - HEADER_BYTES);
#ifndef STC_SANITIZED /* lets AddressSanitizer see each call's own bounds */
    if (atomic_fetch_add(&kept_bytes, spare->bytes) + spare->bytes <= STC_KEPT_BYTES)
        for (int slot = 0; slot < SLOTS; slot++)
            if (atomic_compare_exchange_strong(&slots[slot], &(buffer *){NULL}, spare)) return;
    atomic_fetch_sub(&kept_bytes, spare->bytes);
#endif
    free(spare);
}

void stc_release_workspace(void) {
    for (int slot = 0; slot < SLOTS; slot++) free(take_from(slot));
}
