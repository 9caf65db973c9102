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
    bool mapped, for_result, swept, used;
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

/* Frees the oldest blocks of one kind, until they add up to `bytes`. */
static void release_kind(bool for_result, int64_t bytes) {
    for (int slot = 0; slot < kept.count && bytes > 0;) {
        if (kept.blocks[slot]->for_result != for_result) {
            slot++;
            continue;
        }
        bytes -= kept.blocks[slot]->bytes;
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
    stc_prefer_huge_pages((uintptr_t)start + before, bytes);
    return (block *)(start + before);
}

static block *allocate(int64_t bytes, bool for_result) {
    bool mapped = STC_MAPS && bytes >= (for_result ? STC_MAPPED_FROM_BYTES : HUGE_PAGE / 4);
    void *memory = NULL;
    if (mapped) {
        bytes = stc_round_up(bytes, for_result && bytes < 8 * HUGE_PAGE ? PAGE : HUGE_PAGE);
        memory = map(bytes);
    } else if (posix_memalign(&memory, HEADER_BYTES, (size_t)bytes)) {
        return NULL;
    }
    if (memory) *(block *)memory = (block){bytes, mapped, for_result};
    return memory;
}

static void *take(int64_t bytes, bool for_result, bool fresh) {
    if (bytes > INT64_MAX / 2) return NULL;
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
    /* What is kept makes way for a new large block, and so adds nothing to the peak. */
    if (!found && bytes >= HUGE_PAGE) release_kind(true, bytes);
    if (!found && !for_result) release_kind(false, bytes);
    unlock();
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
    bool keep = STC_MAPS && spare->bytes <= STC_KEPT_BYTES;
    lock();
    pthread_t sweeper;
    if (keep && spare->for_result && !kept.sweeping)
        keep = kept.sweeping = stc_start_thread(&sweeper, sweep, NULL);
    if (keep) {
        release_kind(true, kept.bytes + spare->bytes - STC_KEPT_BYTES);
        if (kept.count == SLOTS) release_kind(true, 1);
        while (kept.count == SLOTS || kept.bytes + spare->bytes > STC_KEPT_BYTES) release(remove_at(0));
        spare->swept = false, spare->used = true;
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

bool stc_is_untouched(const void *memory) {
    const block *found = (const block *)((const char *)memory - HEADER_BYTES);
    return found->mapped && !found->used;
}

void stc_release_workspace(void) {
    lock();
    while (kept.count) release(remove_at(0));
    unlock();
}
