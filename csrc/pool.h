/* The one pool of threads that all kernels share. It survives fork, which GNU OpenMP does not. */
#ifndef QBD_POOL_H
#define QBD_POOL_H

#include <stddef.h>

typedef void (*qbd_task)(void *context, ptrdiff_t index, int worker);

/* Run task(context, i, worker) for each i below `count`, on up to `threads` threads of which the
 * caller is one, and return when all are done. Tasks that run at once have different workers, all
 * below `threads`, and each has the caller's floating-point mode. While the pool serves another
 * caller, and where there are no POSIX threads, the caller runs them all. */
void qbd_run_tasks(qbd_task task, void *context, ptrdiff_t count, int threads);

#endif
