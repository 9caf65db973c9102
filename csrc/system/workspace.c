#define _GNU_SOURCE
#include "system/workspace.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#include "system/pool.h"

enum {
    SLOTS = 32,
    HEADER_BYTES = 64,
    PAGE = 64 << 10, /* the largest that any system uses */
    HUGE_PAGE = 2 << 20,
    SWEEP_NS = 500 * 1000 * 1000, /* a result's block goes back at the second sweep that finds it */
};

typedef struct {
    int64_t bytes; /* with this header */
    bool mapped, for_result, swept;
    int64_t old_bytes; /* when it was taken; the rest are new pages */
} block;

static struct {
    pthread_mutex_t lock;
    block *blocks[SLOTS]; /* oldest first */
    int count;
    int64_t bytes;
    bool sweeping;
} kept = {PTHREAD_MUTEX_INITIALIZER};

static void lock(void) { pthread_mutex_lock(&kept.lock); }
static void unlock(void) { pthread_mutex_unlock(&kept.lock); }

static block *remove_at(int slot) {
    block *found = kept.blocks[slot];
    for (kept.count--; slot < kept.count; slot++) kept.blocks[slot] = kept.blocks[slot + 1];
    kept.bytes -= found->bytes;
    return found;
}

static void release(block *spare) {
    if (spare->mapped)
        munmap(spare, (size_t)spare->bytes);
    else
        free(spare);
}

/* Gives back the end of a mapped block. */
static void shorten(block *spare, int64_t bytes) {
    if (bytes < spare->bytes) munmap((char *)spare + bytes, (size_t)(spare->bytes - bytes));
    spare->bytes = bytes;
}

/* Frees `bytes` of the oldest blocks of one kind. A result's may keep its other pages. */
static void release_kind(bool for_result, int64_t bytes) {
    for (int slot = 0; slot < kept.count && bytes > 0;) {
        block *spare = kept.blocks[slot];
        if (spare->for_result != for_result) {
            slot++;
            continue;
        }
        int64_t left = (spare->bytes - bytes) / HUGE_PAGE * HUGE_PAGE;
        bytes -= spare->bytes;
        if (for_result && spare->mapped && left > 0)
            kept.bytes -= spare->bytes - left, shorten(spare, left);
        else
            release(remove_at(slot));
    }
}

static void after_fork(void) {
    release_kind(true, INT64_MAX); /* the child has no sweeper */
    kept.sweeping = false;
    unlock();
}

__attribute__((constructor)) static void set_up(void) { pthread_atfork(lock, unlock, after_fork); }

void stc_prefer_huge_pages(uintptr_t start, int64_t bytes) {
#ifdef MADV_HUGEPAGE
    int64_t before = (int64_t)(-start % HUGE_PAGE), whole = (bytes - before) / HUGE_PAGE * HUGE_PAGE;
    if (whole > 0) madvise((void *)(start + (uintptr_t)before), (size_t)whole, MADV_HUGEPAGE);
#endif
}

/* Pages of its own that start on a huge one, so that releasing them gives them back to the system. */
static block *map(int64_t bytes) {
    char *start =
        mmap(NULL, (size_t)bytes + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (start == MAP_FAILED) return NULL;
    size_t before = -(uintptr_t)start % HUGE_PAGE;
    if (before) munmap(start, before);
    munmap(start + before + bytes, HUGE_PAGE - before);
#ifdef MADV_HUGEPAGE /* on all of it, as only a mapping that is alike throughout can grow */
    madvise(start + before, (size_t)bytes, MADV_HUGEPAGE);
#endif
    return (block *)(start + before);
}

static int64_t in_pages(int64_t bytes, bool for_result) {
    return stc_round_up(bytes, for_result && bytes < 8 * HUGE_PAGE ? PAGE : HUGE_PAGE);
}

static block *allocate(int64_t bytes, bool for_result) {
    bool mapped = STC_MAPS && bytes >= (for_result ? STC_MAPPED_FROM_BYTES : HUGE_PAGE / 4);
    void *memory = NULL;
    if (mapped) {
        bytes = in_pages(bytes, for_result);
        memory = map(bytes);
    } else if (posix_memalign(&memory, HEADER_BYTES, (size_t)bytes)) {
        return NULL;
    }
    if (memory) *(block *)memory = (block){bytes, mapped, for_result, .old_bytes = mapped ? 0 : bytes};
    return memory;
}

/* Takes the dead result that is nearest in size, if any is mapped. What it has too much stays kept. */
static block *take_nearest(int64_t bytes) {
    int best = -1;
    double nearest = 0;
    for (int slot = 0; slot < kept.count; slot++) {
        const block *spare = kept.blocks[slot];
        double likeness = (double)stc_min(bytes, spare->bytes) / (double)stc_max(bytes, spare->bytes);
        if (spare->for_result && spare->mapped && likeness > nearest) best = slot, nearest = likeness;
    }
    if (best < 0) return NULL;
    block *found = kept.blocks[best];
    int64_t front = stc_round_up(bytes, HUGE_PAGE);
    if (found->bytes - front >= HUGE_PAGE) {
        block *rest = kept.blocks[best] = (block *)((char *)found + front);
        *rest = *found, rest->bytes -= front, kept.bytes -= front, found->bytes = front;
    } else {
        remove_at(best);
    }
    shorten(found, stc_min(bytes, found->bytes));
    return found;
}

/* Moves a block's pages to the start of a larger one, or else releases it. */
static block *grow(block *small, int64_t bytes) {
#ifdef MREMAP_FIXED
    /* A failure may or may not unmap the place, whose addresses are then lost. So we first see that no limit
     * on memory is near, and never fail twice. */
    static atomic_bool has_failed;
    block *place = has_failed ? NULL : map(2 * bytes);
    if (place) munmap((char *)place + bytes, (size_t)bytes);
    if (place &&
        mremap(small, (size_t)small->bytes, (size_t)bytes, MREMAP_MAYMOVE | MREMAP_FIXED, place) == place) {
        place->bytes = bytes;
        return place;
    }
    if (place) has_failed = true;
#endif
    release(small);
    return NULL;
}

static void *take(int64_t bytes, bool for_result, bool fresh) {
    if (bytes > INT64_MAX / 4) return NULL;
    bytes += HEADER_BYTES;
    int64_t most = for_result ? bytes + bytes / 8 + PAGE : INT64_MAX;
    int best = -1;
    lock();
    for (int slot = kept.count - 1; slot >= 0 && !fresh;
         slot--) { /* the newest is likeliest to be in cache */
        const block *spare = kept.blocks[slot];
        if (spare->for_result == for_result && bytes <= spare->bytes && spare->bytes <= most)
            best = slot, most = spare->bytes - 1;
    }
    block *found = best < 0 ? NULL : remove_at(best);
    if (!found && for_result && !fresh && bytes >= STC_MAPPED_FROM_BYTES)
        found = take_nearest(in_pages(bytes, true));
    /* What is kept makes way for new pages, and so adds nothing to the peak. */
    int64_t lacking = bytes - (found ? found->bytes : 0);
    if (lacking >= HUGE_PAGE) release_kind(true, lacking);
    if (!found && !for_result) release_kind(false, bytes);
    unlock();
    if (found) found->old_bytes = found->bytes;
    if (found && lacking > 0) found = grow(found, in_pages(bytes, true));
    if (!found) found = allocate(bytes, for_result);
    if (!found) stc_release_workspace(), found = allocate(bytes, for_result);
    return found ? (char *)found + HEADER_BYTES : NULL;
}

/* A thread that lives while any result's block is kept. */
static void *sweep(void *unused) {
    for (bool more = true; more;) {
        nanosleep(&(struct timespec){0, SWEEP_NS}, NULL);
        lock();
        more = false;
        for (int slot = kept.count - 1; slot >= 0; slot--) {
            block *spare = kept.blocks[slot];
            if (spare->for_result && spare->swept)
                release(remove_at(slot));
            else if (spare->for_result)
                more = spare->swept = true;
        }
        kept.sweeping = more;
        unlock();
    }
    return NULL;
}

void stc_workspace_give(void *memory) {
    block *spare = (block *)((char *)memory - HEADER_BYTES);
    if (spare->for_result && spare->bytes > STC_KEPT_BYTES && spare->mapped)
        shorten(spare, STC_KEPT_BYTES / 4 * 3); /* the rest is room for workspace */
    bool keep = STC_MAPS && spare->bytes <= STC_KEPT_BYTES;
    lock();
    pthread_t sweeper;
    if (keep && spare->for_result && !kept.sweeping)
        keep = kept.sweeping = stc_start_thread(&sweeper, sweep, NULL);
    if (keep) {
        release_kind(true, kept.bytes + spare->bytes - STC_KEPT_BYTES);
        for (int slot = 0; slot < SLOTS && kept.count == SLOTS; slot++)
            if (kept.blocks[slot]->for_result) release(remove_at(slot));
        while (kept.count == SLOTS || kept.bytes + spare->bytes > STC_KEPT_BYTES) release(remove_at(0));
        spare->swept = false;
        kept.blocks[kept.count++] = spare;
        kept.bytes += spare->bytes;
    }
    unlock();
    if (!keep) release(spare);
}

void *stc_workspace_take(int64_t bytes) { return take(bytes, false, false); }
void *stc_result_take(int64_t bytes, bool fresh) { return take(bytes, true, fresh); }

int64_t stc_block_bytes(const void *memory) {
    return ((const block *)((const char *)memory - HEADER_BYTES))->bytes - HEADER_BYTES;
}

int64_t stc_old_bytes(const void *memory) {
    return stc_max(0, ((const block *)((const char *)memory - HEADER_BYTES))->old_bytes - HEADER_BYTES);
}

void stc_release_workspace(void) {
    lock();
    while (kept.count) release(remove_at(0));
    unlock();
}
