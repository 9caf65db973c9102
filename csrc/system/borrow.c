#define _GNU_SOURCE
#include "system/borrow.h"

#ifdef __linux__
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "system/blas.h"
#include "system/pool.h"

enum {
    MOST_LENDERS = 4,
    MOST_THREADS = 64, /* that the wheels of OpenBLAS are built for */
    PATH_BYTES = 1024,
    RECENT_NS = 2 * 1000 * 1000, /* a reading of a worker's clock this young serves as the first of two */
};
static const int64_t SPIN_NS = 150e6; /* outlasts OpenBLAS's 2^28 cycles */
static const int64_t FIRST_STREAK_NS = 1e9, LONGEST_STREAK_NS = 16e9;

struct stc_lender {
    int (*run)(int threads, void (*function)(void *), void *arguments, int stride);
    int (*count_threads)(void);
    bool has_clock;
    clockid_t clock; /* the CPU time of one of its workers */
    int64_t read_at, reading;
    /* Our own jobs keep it awake too. So a streak of them pauses now and then, to see whether it falls
     * asleep. */
    int64_t used_at, pause_at, streak;
};

static struct {
    /* Held over all of this, while a job is out, and across a fork, at which OpenBLAS ends its threads. */
    pthread_mutex_t lock;
    stc_lender found[MOST_LENDERS];
    int count;
    unsigned long long loads;
} lenders;

__attribute__((constructor)) static void make_lock(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&lenders.lock, &attributes);
}

static void before_fork(void) { pthread_mutex_lock(&lenders.lock); }
static void in_parent(void) { pthread_mutex_unlock(&lenders.lock); }

static void add_lender(const char *path) {
    enum { OWN_THREADS = 1 };                              /* and neither none nor OpenMP's */
    void *library = dlopen(path, RTLD_LAZY | RTLD_NOLOAD); /* never closed, so that it stays */
    if (!library) return;
    stc_lender lender = {dlsym(library, "gotoblas_pthread"),
                         stc_find_blas_function(library, "openblas_get_num_threads")};
    int (*threading)(void) = stc_find_blas_function(library, "openblas_get_parallel");
    if (!lender.run || !lender.count_threads || !threading || threading() != OWN_THREADS) return;
    for (int i = 0; i < lenders.count; i++)
        if (lenders.found[i].run == lender.run) return;
    if (lenders.count == MOST_LENDERS) return;
    lenders.found[lenders.count++] = lender;
    pthread_atfork(before_fork, in_parent,
                   make_lock); /* the latest to register runs first, so before its own */
}

typedef struct {
    int count;
    char paths[2 * MOST_LENDERS][PATH_BYTES];
    unsigned long long loads;
} listing;

static int list_library(struct dl_phdr_info *library, size_t size, void *context) {
    listing *list = context;
    if ((list->loads = library->dlpi_adds) == lenders.loads) return 1;
    const char *name = strrchr(library->dlpi_name, '/');
    if (name && strstr(name, "openblas") && list->count < 2 * MOST_LENDERS)
        snprintf(list->paths[list->count++], PATH_BYTES, "%s", library->dlpi_name);
    return 0;
}

static void look_for_libraries(void) {
    listing list;
    list.count = 0;
    dl_iterate_phdr(list_library, &list);
    lenders.loads = list.loads;
    for (int i = 0; i < list.count; i++) add_lender(list.paths[i]);
}

typedef struct {
    stc_lender *lender;
    void (*work)(void *, int);
    void *context;
    int thread;
} share;

static void run_share(void *argument) {
    const share *mine = argument;
    if (mine->thread == 1)
        mine->lender->has_clock = !pthread_getcpuclockid(pthread_self(), &mine->lender->clock);
    if (mine->work) mine->work(mine->context, mine->thread);
}

bool stc_borrow(stc_lender *lender, int threads, void (*work)(void *, int), void *context) {
    if (pthread_mutex_trylock(&lenders.lock)) return false;
    bool fits = threads <= MOST_THREADS && threads <= lender->count_threads();
    share shares[MOST_THREADS];
    for (int t = 0; fits && t < threads; t++) shares[t] = (share){lender, work, context, t};
    if (fits) lender->run(threads, run_share, shares, sizeof *shares);
    pthread_mutex_unlock(&lenders.lock);
    return fits;
}

static bool read_clock(stc_lender *lender) {
    struct timespec used;
    if (!lender->has_clock || clock_gettime(lender->clock, &used)) return lender->has_clock = false;
    lender->reading = (int64_t)used.tv_sec * 1000000000 + used.tv_nsec, lender->read_at = stc_now_ns();
    return true;
}

/* Whether its worker has had a CPU for much of the last moment. */
static bool is_spinning(stc_lender *lender, int64_t now) {
    if (now - lender->read_at > RECENT_NS && !read_clock(lender))
        stc_borrow(lender, 2, NULL, NULL), read_clock(lender);
    int64_t then = lender->read_at, before = lender->reading;
    return read_clock(lender) && 4 * (lender->reading - before) > lender->read_at - then;
}

static bool is_paused(stc_lender *lender, int64_t now) {
    if (now - lender->used_at > SPIN_NS) {
        bool outlasted = lender->pause_at && now >= lender->pause_at && now < lender->pause_at + 4 * SPIN_NS;
        lender->streak = outlasted ? stc_min(4 * lender->streak, LONGEST_STREAK_NS) : FIRST_STREAK_NS;
        lender->pause_at = now + lender->streak;
    }
    return now >= lender->pause_at;
}

stc_lender *stc_find_lender(int threads) {
    if (pthread_mutex_trylock(&lenders.lock)) return NULL;
    look_for_libraries();
    stc_lender *awake = NULL;
    int64_t now = stc_now_ns();
    for (stc_lender *lender = lenders.found; !awake && lender < lenders.found + lenders.count; lender++)
        if (threads <= lender->count_threads() && is_spinning(lender, now) && !is_paused(lender, now))
            awake = lender, lender->used_at = now;
    pthread_mutex_unlock(&lenders.lock);
    return awake;
}
#else
stc_lender *stc_find_lender(int threads) { return NULL; }
bool stc_borrow(stc_lender *lender, int threads, void (*work)(void *, int), void *context) { return false; }
#endif
