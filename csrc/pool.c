#include "pool.h"

#include <sched.h>
#include <signal.h>
#include <time.h>

enum {
    POLL_NS = 50 * 1000 * 1000,
    SPIN_NS = 300 * 1000, /* outlasts the Python between two steps; a wake-up costs far more than a spin */
};

typedef struct {
    _Alignas(64) _Atomic int64_t next;
    int64_t end;
} task_range;

typedef struct {
    stc_team team;
    stc_task task;
    void *context;
} pool_job;

static struct {
    atomic_bool taken; /* by a caller, who then owns `workers` and `ranges` */
    int workers;
    task_range ranges[STC_MAX_THREADS];
    _Alignas(64) _Atomic(pool_job *) job;
    _Atomic uint64_t posts; /* jobs posted so far, times 1024, plus the threads that the last one wants */
    _Alignas(64) atomic_int inside; /* workers that may hold a pointer to the job */
    atomic_int sleepers;
    pthread_mutex_t lock;
    pthread_cond_t posted;
} pool;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Yields now and then, in case the thread that we wait for needs this CPU. */
static void relax(unsigned turn) {
    if (turn % 64 == 63) sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

void stc_watch_start(stc_watch *watch, stc_poll poll) {
    watch->poll = poll;
    watch->caller = pthread_self();
    watch->next_poll_ns = poll ? now_ns() + POLL_NS : 0;
    atomic_init(&watch->stopped, false);
}

bool stc_stopped(stc_watch *watch) {
    if (atomic_load_explicit(&watch->stopped, memory_order_relaxed)) return true;
    if (!watch->poll || !pthread_equal(watch->caller, pthread_self()) || now_ns() < watch->next_poll_ns)
        return false;
    bool stop = watch->poll();
    atomic_store(&watch->stopped, stop);
    watch->next_poll_ns = now_ns() + POLL_NS;
    return stop;
}

static void take_tasks(const pool_job *job, int thread) {
    for (int i = 0; i < job->team.threads; i++) {
        task_range *range = &pool.ranges[(thread + i) % job->team.threads];
        for (int64_t index; (index = atomic_fetch_add(&range->next, 1)) < range->end;) {
            if (stc_stopped(job->team.watch)) return;
            job->task(job->context, index, thread);
        }
    }
}

static uint64_t wait_for_post(uint64_t seen, bool spin) {
    int64_t until = spin ? now_ns() + SPIN_NS : 0;
    for (unsigned turn = 0; atomic_load(&pool.posts) == seen && now_ns() < until; turn++) relax(turn);
    if (atomic_load(&pool.posts) == seen) {
        pthread_mutex_lock(&pool.lock);
        atomic_fetch_add(&pool.sleepers, 1);
        while (atomic_load(&pool.posts) == seen) pthread_cond_wait(&pool.posted, &pool.lock);
        atomic_fetch_sub(&pool.sleepers, 1);
        pthread_mutex_unlock(&pool.lock);
    }
    return atomic_load(&pool.posts);
}

static void *work(void *number) {
    int thread = (int)(intptr_t)number;
    bool wanted = true;
    for (uint64_t seen = 0;;) {
        seen = wait_for_post(seen, wanted);
        wanted = thread < (int)(seen % 1024);
        if (!wanted) continue;
        atomic_fetch_add(&pool.inside, 1);
        const pool_job *job = atomic_load(&pool.job);
        if (job && thread < job->team.threads) take_tasks(job, thread);
        atomic_fetch_sub(&pool.inside, 1);
    }
    return NULL;
}

/* Also runs in the child of a fork, which inherits none of the workers. */
static void reset_pool(void) {
    pool.workers = 0;
    atomic_store(&pool.job, NULL);
    atomic_store(&pool.inside, 0);
    atomic_store(&pool.sleepers, 0);
    atomic_store(&pool.taken, false);
    pool.lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    pool.posted = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
}

__attribute__((constructor)) static void set_up_pool(void) {
    reset_pool();
    pthread_atfork(NULL, NULL, reset_pool);
}

/* Too few workers only cost time: the others take over their ranges. */
static void hire(int workers) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before); /* signals are for the program's own threads */
    pthread_t worker;
    while (pool.workers < workers &&
           !pthread_create(&worker, NULL, work, (void *)(intptr_t)(pool.workers + 1))) {
        pthread_detach(worker);
        pool.workers++;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void stc_parallel(stc_team team, int64_t count, stc_task task, void *context) {
    if (team.threads > count) team.threads = (int)count;
    if (team.threads <= 1 || atomic_exchange(&pool.taken, true)) {
        for (int64_t index = 0; index < count && !stc_stopped(team.watch); index++) task(context, index, 0);
        return;
    }
    if (pool.workers < team.threads - 1) hire(team.threads - 1);
    for (int i = 0; i < team.threads; i++) {
        atomic_store(&pool.ranges[i].next, count * i / team.threads);
        pool.ranges[i].end = count * (i + 1) / team.threads;
    }
    pool_job job = {team, task, context};
    atomic_store(&pool.job, &job);
    atomic_store(&pool.posts, (atomic_load(&pool.posts) / 1024 + 1) * 1024 + (uint64_t)team.threads);
    if (atomic_load(&pool.sleepers)) {
        pthread_mutex_lock(&pool.lock);
        pthread_cond_broadcast(&pool.posted);
        pthread_mutex_unlock(&pool.lock);
    }
    take_tasks(&job, 0);

    /* A worker that has not woken by now is not waited for. */
    atomic_store(&pool.job, NULL);
    for (unsigned turn = 0; atomic_load(&pool.inside); turn++) {
        stc_stopped(team.watch);
        relax(turn);
    }
    atomic_store(&pool.taken, false);
}
