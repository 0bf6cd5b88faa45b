#include "pool.h"

static void run_alone(qbd_task task, void *context, ptrdiff_t count)
{
    for (ptrdiff_t i = 0; i < count; i++)
        task(context, i, 0);
}

#ifdef _WIN32

void qbd_run_tasks(qbd_task task, void *context, ptrdiff_t count, int threads)
{
    (void)threads;
    run_alone(task, context, count);
}

#else

#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>

/* Waking a thread takes longer than the gap between two jobs of a hot loop, so poll a little. */
#define POLLS 100000

static struct {
    pthread_mutex_t lock;
    pthread_cond_t posted, finished;
    int busy, started, seats; /* seats: how many more helpers the job may take */
    atomic_int working;       /* helpers inside the job */
    atomic_uint jobs;
    atomic_ptrdiff_t next;
    qbd_task task;
    void *context;
    ptrdiff_t count;
    fenv_t mode;
} pool = {.lock = PTHREAD_MUTEX_INITIALIZER,
          .posted = PTHREAD_COND_INITIALIZER,
          .finished = PTHREAD_COND_INITIALIZER};

static void take_tasks(int worker)
{
    for (ptrdiff_t i; (i = atomic_fetch_add(&pool.next, 1)) < pool.count;)
        pool.task(pool.context, i, worker);
}

static void *help(void *unused)
{
    for (unsigned seen = 0;;) {
        for (int poll = 0; poll < POLLS && pool.jobs == seen; poll++) {}
        pthread_mutex_lock(&pool.lock);
        while (pool.jobs == seen)
            pthread_cond_wait(&pool.posted, &pool.lock);
        seen = pool.jobs;
        const int worker = pool.seats;
        if (worker > 0) {
            pool.seats--;
            pool.working++;
        }
        pthread_mutex_unlock(&pool.lock);
        if (worker > 0) {
            fesetenv(&pool.mode);
            take_tasks(worker);
            pthread_mutex_lock(&pool.lock);
            if (--pool.working == 0)
                pthread_cond_signal(&pool.finished);
            pthread_mutex_unlock(&pool.lock);
        }
    }
    return unused;
}

/* Only the forking thread lives on in the child. */
static void forget_helpers(void)
{
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.posted, NULL);
    pthread_cond_init(&pool.finished, NULL);
    pool.busy = pool.started = pool.seats = 0;
    pool.working = 0;
}

static void watch_for_forks(void) { pthread_atfork(NULL, NULL, forget_helpers); }

/* With signals blocked, so that Ctrl-C goes to Python's thread. Too few helpers are no fault. */
static void start_helpers(int wanted)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (pthread_t thread; pool.started < wanted; pool.started++) {
        if (pthread_create(&thread, NULL, help, NULL) != 0)
            break;
        pthread_detach(thread);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static int post(qbd_task task, void *context, ptrdiff_t count, int helpers)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_for_forks);
    pthread_mutex_lock(&pool.lock);
    const int accepted = !pool.busy;
    if (accepted) {
        if (pool.started < helpers)
            start_helpers(helpers);
        pool.busy = 1;
        pool.task = task;
        pool.context = context;
        pool.count = count;
        pool.seats = helpers;
        pool.next = 0;
        fegetenv(&pool.mode);
        pool.jobs++;
        pthread_cond_broadcast(&pool.posted);
    }
    pthread_mutex_unlock(&pool.lock);
    return accepted;
}

void qbd_run_tasks(qbd_task task, void *context, ptrdiff_t count, int threads)
{
    const int helpers = (count < threads ? (int)count : threads) - 1;
    if (helpers < 1 || !post(task, context, count, helpers)) {
        run_alone(task, context, count);
        return;
    }
    take_tasks(0);
    for (int poll = 0; poll < POLLS && pool.working > 0; poll++) {}
    pthread_mutex_lock(&pool.lock);
    pool.seats = 0;
    while (pool.working > 0)
        pthread_cond_wait(&pool.finished, &pool.lock);
    pool.busy = 0;
    pthread_mutex_unlock(&pool.lock);
}

#endif
