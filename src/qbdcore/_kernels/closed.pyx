"""Convolution and mean value analysis on the lattice of populations of a closed network.

The normalising constants of 10,000 users span far more than the doubles do, so each has an exponent
of its own. An array has a row for each population, in C order: a mantissa, and that exponent in
steps of 2**256. All terms are positive.
"""

import numpy as np

from libc.math cimport fmax

from qbdcore._kernels.dense cimport check_signals

cdef double STEP = 2.0**256
cdef double INVERSE = 2.0**-256
cdef double NEVER = -1e15  # the exponent of 0


cdef struct Wide:
    double mantissa, exponent


cdef inline Wide plus(Wide a, double factor, Wide b) noexcept nogil:
    """a + factor b, for a factor from 2**-256 to 1."""
    cdef double term = factor * b.mantissa, gap = b.exponent - a.exponent
    if gap == 0:
        return Wide(a.mantissa + term, a.exponent)
    if gap > 0:
        return Wide(term + lowered(a.mantissa, gap), b.exponent)
    return Wide(a.mantissa + lowered(term, -gap), a.exponent)


cdef inline double lowered(double x, double steps) noexcept nogil:
    if steps > 8:
        return 0
    while steps > 0:
        x, steps = x * INVERSE, steps - 1
    return x


cdef inline Wide normal(Wide a) noexcept nogil:
    if a.mantissa == 0:
        return Wide(0, NEVER)
    while a.mantissa < INVERSE:
        a = Wide(a.mantissa * STEP, a.exponent - 1)
    return a if a.mantissa < STEP else Wide(a.mantissa * INVERSE, a.exponent + 1)


cdef class Lattice:
    """The populations up to a given one."""

    cdef Py_ssize_t[::1] shape, strides, place
    cdef Py_ssize_t classes
    cdef readonly Py_ssize_t size

    def __init__(self, population):
        shape = np.array(population, np.intp) + 1
        self.shape, self.size, self.classes = shape, shape.prod(), len(shape)
        self.strides, self.place = self.size // shape.cumprod(), np.zeros_like(shape)

    def nobody(self):
        """The constants of a network without stations."""
        constants = np.zeros((self.size, 2))
        constants[1:, 1], constants[0, 0] = NEVER, 1
        return constants

    cdef inline void advance(self, Py_ssize_t *place) noexcept nogil:
        cdef Py_ssize_t r = self.classes - 1
        place[r] += 1
        while r and place[r] == self.shape[r]:
            place[r] = 0
            r -= 1
            place[r] += 1

    cdef inline Wide joined(
        self, const Wide *at, const Py_ssize_t *place, const double *demands, double share
    ) noexcept nogil:
        """The weight of one more customer, of any class, beside those with one fewer."""
        cdef Wide total = Wide(0, NEVER)
        cdef Py_ssize_t r
        for r in range(self.classes):
            if place[r] and demands[r]:
                total = plus(total, demands[r], at[-self.strides[r]])
        return Wide(total.mantissa * share, total.exponent)

    def thinking(self, const double[::1] times):
        """The constants of a station with a server for everybody."""
        constants = self.nobody()
        cdef double[:, ::1] view = constants
        cdef Wide *g = <Wide *>&view[0, 0]
        cdef Py_ssize_t[::1] place = self.place.copy()
        cdef Py_ssize_t n, r
        with nogil:
            for n in range(1, self.size):
                self.advance(&place[0])
                r = self.classes - 1
                while not place[r]:
                    r -= 1
                g[n] = g[n - self.strides[r]]
                g[n] = normal(Wide(g[n].mantissa * times[r] / place[r], g[n].exponent))
        return constants

    def with_station(self, constants, const double[::1] demands, Py_ssize_t servers):
        """The constants once a station is added.

        `terms` are those with exactly j customers there, and in the end with `servers` - 1 or more.
        """
        found = constants.copy()
        cdef double[:, ::1] sum_view = found
        cdef double[:, ::1] term_view = found.copy() if servers > 1 else found
        cdef double[:, ::1] next_view = np.empty_like(found) if servers > 1 else found
        cdef Wide *sums = <Wide *>&sum_view[0, 0]
        cdef Wide *terms = <Wide *>&term_view[0, 0]
        cdef Wide *later = <Wide *>&next_view[0, 0]
        cdef Py_ssize_t[::1] place = self.place.copy()
        cdef Py_ssize_t j, n
        cdef Wide more
        with nogil:
            for j in range(1, servers + 1):
                check_signals()
                place[:] = 0
                if j < servers:
                    later[0] = Wide(0, NEVER)
                for n in range(1, self.size):
                    self.advance(&place[0])
                    more = normal(self.joined(terms + n, &place[0], &demands[0], 1.0 / j))
                    sums[n] = normal(plus(sums[n], 1, more))
                    if j < servers:
                        later[n] = more
                    elif servers > 1:
                        terms[n] = normal(plus(terms[n], 1, more))
                terms, later = later, terms
        return found

    def split(self, const double[:, ::1] own, const double[:, ::1] rest):
        """Of a station and of all the others: the weight of each number there, and of each class.

        The latter are the means, times the sum of the former.
        """
        cdef Py_ssize_t[::1] place = self.place.copy()
        cdef double[::1] weights = np.zeros(sum(self.shape) - self.classes + 1)
        cdef double[::1] means = np.zeros(self.classes)
        cdef Py_ssize_t n, r, present, last = self.size - 1
        cdef double weight, top = 4 * NEVER
        with nogil:
            for n in range(self.size):
                top = fmax(top, own[n, 1] + rest[last - n, 1])
            for n in range(self.size):
                weight, present = own[n, 0] * rest[last - n, 0], 0
                weight = lowered(weight * STEP, top - own[n, 1] - rest[last - n, 1])
                for r in range(self.classes):
                    means[r] += place[r] * weight
                    present += place[r]
                weights[present] += weight
                self.advance(&place[0])
        return weights.base, means.base

    def mean_values(
        self, const double[:, ::1] demands, const double[::1] times, const double[::1] queues
    ):
        """Each class's residence times, by mean value analysis.

        `queues` is 1 for a station of one server, and 0 for one with a server for everybody.
        """
        cdef Py_ssize_t stations = demands.shape[1], ring = 1
        while ring <= self.strides[0]:  # no population looks further back
            ring *= 2
        cdef double[:, ::1] present = np.zeros((ring, stations))
        cdef double[:, ::1] stays = np.zeros((self.classes, stations))
        cdef Py_ssize_t[::1] place = self.place.copy()
        cdef Py_ssize_t n, r, i
        cdef double cycle, throughput
        cdef double *seen
        cdef double *now
        with nogil:
            for n in range(1, self.size):
                self.advance(&place[0])
                now = &present[n & (ring - 1), 0]
                for r in range(self.classes):
                    seen, cycle = &present[(n - self.strides[r]) & (ring - 1), 0], times[r]
                    for i in range(stations):
                        stays[r, i] = demands[r, i] * (1 + queues[i] * seen[i])
                        cycle += stays[r, i]
                    throughput = place[r] / cycle
                    for i in range(stations):
                        now[i] = (now[i] if r else 0) + throughput * stays[r, i]
        return stays.base
