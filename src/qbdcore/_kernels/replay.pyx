"""A log through first-come-first-served servers, by the recursion of Kiefer and Wolfowitz.

The times at which the servers come free are the leaves of a tournament tree. Unlike a heap, it
knows the path of an update beforehand, and so takes no branch that depends on the data.
"""

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t, uint64_t


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """Within (0, 1), from the high bits of Knuth's linear congruential generator."""
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return (<int64_t>(state[0] >> 12) + 0.5) / 4503599627370496.0


cdef inline void set_leaf(
    double* free, Py_ssize_t* winner, Py_ssize_t leaf, double time
) noexcept nogil:
    cdef Py_ssize_t node = leaf
    cdef double rival
    free[node], winner[node] = time, leaf
    while node > 1:
        rival = free[node ^ 1]
        leaf ^= (leaf ^ winner[node ^ 1]) & -<Py_ssize_t>(rival < time)
        time = rival if rival < time else time
        node >>= 1
        free[node], winner[node] = time, leaf


def offered_waits(
    const double[::1] times,
    const double[::1] durations,
    const double[::1] patience,
    const double[::1] starts,
    const Py_ssize_t[::1] servers,
    double[::1] free,
    Py_ssize_t[::1] winner,
    double[::1] waits,
):
    cdef Py_ssize_t first = free.shape[0] // 2, present = 0, interval = 0, i, leaving
    cdef bint is_patient = patience.shape[0] == 0
    cdef double start, change = starts[0]
    cdef uint64_t random = 0
    with nogil:
        for i in range(times.shape[0]):
            while True:
                start = free[1] if free[1] > times[i] else times[i]
                if start < change or change == INFINITY:
                    break
                while present < servers[interval]:
                    set_leaf(&free[0], &winner[0], first + present, change)
                    present += 1
                while present > servers[interval]:
                    leaving = first + <Py_ssize_t>(uniform(&random) * present)
                    present -= 1
                    set_leaf(&free[0], &winner[0], leaving, free[first + present])
                    set_leaf(&free[0], &winner[0], first + present, INFINITY)
                interval += 1
                change = starts[interval] if interval < starts.shape[0] else INFINITY
            waits[i] = start - times[i]
            if is_patient or waits[i] <= patience[i]:
                set_leaf(&free[0], &winner[0], winner[1], start + durations[i])


def sample_gaps(const double[:, ::1] totals, Py_ssize_t phase, uint64_t random, double[::1] gaps):
    cdef Py_ssize_t phases = totals.shape[0], i, event
    cdef double rate, drawn
    with nogil:
        for i in range(gaps.shape[0]):
            gaps[i], event = 0, 0
            while event < phases:
                rate = totals[phase, 2 * phases - 1]
                gaps[i] -= log(uniform(&random)) / rate
                drawn, event = uniform(&random) * rate, 0
                while totals[phase, event] < drawn:
                    event += 1
                phase = event if event < phases else event - phases
