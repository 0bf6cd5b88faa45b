"""Busy periods of one server with several classes of exponential customers.

A unit of work that these classes interrupt takes a time with the transform exp(-theta(s)), where

    s = theta (idle + sum of loads[m] theta / (rates[m] + theta)),    idle = 1 - sum of loads.

So an exponential amount at any rate, with all that interrupts it, has the transform
rate / (rate + theta): Selen's (4.22) and (4.23). In this form nothing cancels under heavy load.
"""

import numpy as np

from libc.math cimport NAN, fabs

from qbdcore._kernels.dense cimport check_signals, dot, flush_subnormals, restore_subnormals


cdef enum:
    FEW_STEPS = 8
    MANY_STEPS = 400


cdef inline double magnitude(double complex z) noexcept nogil:
    return fabs(z.real) + fabs(z.imag)


cdef class Interruptions:
    """The classes that interrupt, each with a load above 0. There may be none."""

    cdef const double[::1] loads, rates
    cdef double idle, arrivals, fastest

    def __init__(self, loads, rates, idle):
        self.loads, self.rates, self.idle = loads, rates, idle
        self.arrivals, self.fastest = (loads * rates).sum(), rates.max(initial=0)

    def __reduce__(self):
        return Interruptions, (np.asarray(self.loads), np.asarray(self.rates), self.idle)

    cdef bint newton(self, double complex s, double complex *theta, int steps) noexcept nogil:
        """Improve theta; True once it has settled."""
        cdef double complex share, busy, slope, change
        cdef Py_ssize_t m
        for _ in range(steps):
            busy = slope = self.idle
            for m in range(self.loads.shape[0]):
                share = theta[0] / (self.rates[m] + theta[0])
                busy = busy + self.loads[m] * share
                slope = slope + self.loads[m] * share * (2 - share)
            change = (theta[0] * busy - s) / slope
            theta[0] = theta[0] - change
            # The error left is about the square of the change, over the distance to a pole.
            if magnitude(change) <= (1e-9 * fabs(theta[0].imag) + 1e-14 * fabs(theta[0].real)):
                return True
        return False

    cdef double complex root(self, double complex s, double complex near) noexcept nogil:
        """Above the real axis, theta is the one root that is there too."""
        cdef double complex theta = near, up = 1j
        if s.imag == 0:  # from the right, Newton's method descends to the largest root
            theta = min(s.real / self.idle, s.real + self.arrivals) if s.real > 0 else 0
            return theta if self.newton(s, &theta, MANY_STEPS) else NAN
        if self.newton(s, &theta, FEW_STEPS) and theta.imag > 0:
            return theta
        # Far above the axis theta is nearly s + arrivals. Follow it down from there.
        cdef double height = 4 * self.fastest
        theta = s + self.arrivals + up * height
        while height > s.imag / 2:
            self.newton(s + up * height, &theta, 3)
            height /= 2
        return theta if self.newton(s, &theta, MANY_STEPS) and theta.imag > 0 else NAN

    def exponents(self, const double complex[::1] points):
        """theta at each point, or NaN. A real point must lie to the right of the branch point."""
        result = np.empty(points.shape[0], complex)
        cdef double complex[::1] out = result
        cdef double complex theta = 1j
        cdef Py_ssize_t i
        with nogil:
            for i in range(points.shape[0]):
                if points[i].imag < 0:
                    out[i] = self.root(points[i].conjugate(), theta).conjugate()
                else:
                    out[i] = theta = self.root(points[i], theta)
                if i % 1024 == 1023:
                    check_signals()
        return result

    def series(self, double theta, double step, others, Py_ssize_t length):
        """Selen's (4.21), with all the classes that are counted taken as one.

        A row for each interrupting class and then for each of the `others` rates, holding the
        coefficients in x of rate / (rate + theta(s - step x)). `theta` is the value at s.
        """
        cdef double[::1] totals = np.concatenate([self.rates, others]) + theta
        result = np.zeros((totals.shape[0], length))
        result[:, 0] = np.concatenate([self.rates, others]) / totals
        cdef double[:, ::1] out = result
        # The coefficients of -theta, backwards.
        cdef double[::1] jumps = np.zeros(length + 1)
        cdef Py_ssize_t m, n, terms, reach = 0
        cdef double share, jump, left, slope = self.idle
        for m in range(self.loads.shape[0]):
            share = theta / totals[m]
            slope += self.loads[m] * share * (2 - share)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for n in range(1, length):
                    jump, left, terms = step if n == 1 else 0, 0, min(n - 1, reach)
                    for m in range(out.shape[0]):
                        out[m, n] = dot(&out[m, n - terms], &jumps[length - terms], terms)
                        if m < self.loads.shape[0]:
                            jump += self.loads[m] * out[m, 0] * out[m, n]
                    jumps[length - n] = jump = jump / slope
                    reach = n if jump else reach
                    for m in range(out.shape[0]):
                        out[m, n] = (out[m, n] + jump * out[m, 0]) / totals[m]
                        left += out[m, n]
                    if left == 0:
                        break
                    if n % 256 == 255:
                        check_signals()
        finally:
            restore_subnormals(mode)
        return result
