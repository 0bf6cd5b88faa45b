/* The calling thread's floating-point mode and clock. */
#ifndef QBD_PROCESSOR_H
#define QBD_PROCESSOR_H

#include <time.h>

/* Subnormal results are slow on x86 only. Pass what `flush` returns to `restore`. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline unsigned qbd_flush_subnormals(void)
{
    const unsigned mode = _MM_GET_FLUSH_ZERO_MODE();
    _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON);
    return mode;
}
static inline void qbd_restore_subnormals(unsigned mode) { _MM_SET_FLUSH_ZERO_MODE(mode); }
#else
static inline unsigned qbd_flush_subnormals(void) { return 0; }
static inline void qbd_restore_subnormals(unsigned mode) { (void)mode; }
#endif

#ifdef _MSC_VER
#define QBD_THREAD_LOCAL __declspec(thread)
#else
#define QBD_THREAD_LOCAL _Thread_local
#endif

/* True once in each twentieth of a second. */
static inline int qbd_signal_check_is_due(void)
{
    static QBD_THREAD_LOCAL long long last_tick;
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    const long long tick = 20LL * now.tv_sec + now.tv_nsec / 50000000;
    const int due = tick != last_tick;
    last_tick = tick;
    return due;
}

#endif
