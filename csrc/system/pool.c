#include "system/pool.h"

#include <sched.h>
#include <signal.h>
#include <time.h>

#include "system/affinity.h"
#include "system/board.h"

enum {
    POLL_NS = 50 * 1000 * 1000,
    SPIN_NS = 300 * 1000, /* outlasts the Python between two steps; a wake-up costs far more than a spin */
};

static const double LONGEST_LOAN_SECONDS = 0.1; /* Ctrl-C waits for it; a longer step outlasts the spinning */
static const double ANNOUNCED_SECONDS = 20e-6;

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
    atomic_int callers; /* threads inside a call */
    task_range ranges[STC_MAX_THREADS];
    _Alignas(64) _Atomic(pool_job *) job;
    _Atomic uint64_t posts; /* jobs posted so far, times 1024, plus the threads that the last one wants */
    _Alignas(64) atomic_int inside; /* workers that may hold a pointer to the job */
    atomic_int sleepers;
    pthread_mutex_t lock;
    pthread_cond_t posted;
} pool;

int64_t stc_now_ns(void) {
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

void stc_watch_start(stc_watch *watch, stc_call *call, int cpus) {
    watch->call = call, watch->cpus = cpus;
    watch->lender = NULL, watch->lent = false, watch->borrowed = 0;
    watch->caller = pthread_self();
    watch->next_poll_ns = call && call->poll ? stc_now_ns() + POLL_NS : 0;
    watch->floats = stc_save_floats();
    stc_enter_floats(watch->floats);
    atomic_init(&watch->flags, 0);
    atomic_init(&watch->stopped, false);
    atomic_fetch_add(&pool.callers, 1);
}

void stc_watch_step(stc_watch *watch, int threads, double seconds) {
    if (seconds >= ANNOUNCED_SECONDS) stc_announce_work(seconds);
    bool may_borrow = threads > 1 && seconds < LONGEST_LOAN_SECONDS && atomic_load(&pool.callers) == 1;
    watch->lender = may_borrow ? stc_find_lender(threads) : NULL;
}

void stc_watch_end(stc_watch *watch) {
    atomic_fetch_sub(&pool.callers, 1);
    stc_restore_floats(watch->floats);
}

int stc_watch_take_flags(stc_watch *watch) {
    int flags = stc_float_flags();
    if (flags) stc_enter_floats(watch->floats);
    return atomic_load(&watch->flags) ? flags | atomic_exchange(&watch->flags, 0) : flags;
}

bool stc_stopped(stc_watch *watch) {
    if (atomic_load_explicit(&watch->stopped, memory_order_relaxed)) return true;
    if (!pthread_equal(watch->caller, pthread_self()) || watch->lent || !watch->next_poll_ns ||
        stc_now_ns() < watch->next_poll_ns)
        return false;
    stc_float_state floats = stc_save_floats(); /* a signal handler may compute too */
    bool stop = watch->call->poll(watch->call);
    stc_restore_floats(floats);
    atomic_store(&watch->stopped, stop);
    watch->next_poll_ns = stc_now_ns() + POLL_NS;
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

/* The same on a thread other than the caller's, in the caller's floating-point mode. */
static void help(const pool_job *job, int thread) {
    stc_float_state own = stc_save_floats();
    stc_enter_floats(job->team.watch->floats);
    take_tasks(job, thread);
    if (stc_float_flags()) atomic_fetch_or(&job->team.watch->flags, stc_float_flags());
    stc_restore_floats(own);
}

static uint64_t wait_for_post(uint64_t seen, bool spin) {
    int64_t until = spin ? stc_now_ns() + SPIN_NS : 0;
    for (unsigned turn = 0; atomic_load(&pool.posts) == seen && stc_now_ns() < until; turn++) relax(turn);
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
        if (job && thread < job->team.threads) help(job, thread);
        atomic_fetch_sub(&pool.inside, 1);
    }
    return NULL;
}

/* Also runs in the child of a fork, which inherits none of the workers. */
static void reset_pool(void) {
    pool.workers = 0;
    atomic_store(&pool.job, NULL);
    atomic_store(&pool.callers, 0);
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

bool stc_start_thread(pthread_t *thread, void *(*run)(void *), void *argument) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before); /* signals are for the program's own threads */
    bool started = !pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started) pthread_detach(*thread);
    return started;
}

/* Too few workers only cost time: the others take over their ranges. */
static void hire(int workers) {
    pthread_t worker;
    while (pool.workers < workers && stc_start_thread(&worker, work, (void *)(intptr_t)(pool.workers + 1))) {
        stc_unbind(worker);
        pool.workers++;
    }
}

static void take_share(void *job, int thread) { thread ? help(job, thread) : take_tasks(job, 0); }

static bool run_on_loan(pool_job *job) {
    stc_watch *watch = job->team.watch;
    watch->lent = true;
    bool ran = watch->lender && stc_borrow(watch->lender, job->team.threads, take_share, job);
    watch->lent = false, watch->borrowed += ran;
    return ran;
}

static void run_on_workers(pool_job *job) {
    if (pool.workers < job->team.threads - 1) hire(job->team.threads - 1);
    atomic_store(&pool.job, job);
    atomic_store(&pool.posts, (atomic_load(&pool.posts) / 1024 + 1) * 1024 + (uint64_t)job->team.threads);
    if (atomic_load(&pool.sleepers)) {
        pthread_mutex_lock(&pool.lock);
        pthread_cond_broadcast(&pool.posted);
        pthread_mutex_unlock(&pool.lock);
    }
    take_tasks(job, 0);

    /* A worker that has not woken by now is not waited for. */
    atomic_store(&pool.job, NULL);
    for (unsigned turn = 0; atomic_load(&pool.inside); turn++) {
        stc_stopped(job->team.watch);
        relax(turn);
    }
}

void stc_parallel(stc_team team, int64_t count, stc_task task, void *context) {
    if (team.threads > count) team.threads = (int)count;
    int callers = team.threads > 1 ? atomic_load(&pool.callers) + stc_other_busy_processes() : 1;
    if (callers > 1) team.threads = (int)stc_min(team.threads, team.watch->cpus / callers);
    if (team.threads <= 1 || atomic_exchange(&pool.taken, true)) {
        for (int64_t index = 0; index < count && !stc_stopped(team.watch); index++) task(context, index, 0);
        return;
    }
    for (int i = 0; i < team.threads; i++) {
        atomic_store(&pool.ranges[i].next, count * i / team.threads);
        pool.ranges[i].end = count * (i + 1) / team.threads;
    }
    pool_job job = {team, task, context};
    if (!run_on_loan(&job)) run_on_workers(&job);
    atomic_store(&pool.taken, false);
}
