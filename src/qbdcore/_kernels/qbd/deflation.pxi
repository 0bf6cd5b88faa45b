"""Successive substitution for dense blocks that forget the phase at once.

Take a stochastic G, and let N = inverse(-local - up G). Then N down is the next G, and an error E
becomes N up E G. The rows of E sum to 0, so it shrinks by as much as G differs from rank one. What
is left is nearly of rank one too, since N up is, and is removed at the cost of vectors. A step
costs about a third of one of cyclic reduction.

That correction subtracts, but only moves the next start. G and R come from a plain step.
"""

from libc.math cimport fabs

from qbdcore._kernels.dense cimport (
    Block, add, as_column, as_row, copy, dot, factor, fill, multiply, multiply_add, normalise_rows,
    row, row_sums, solve, total, whole,
)

# A step that gains less than this loses to cyclic reduction.
cdef double SLOWEST_GAIN = 0.005
# The mass that all rows of G must have in common. Then the last change bounds the error.
cdef double LEAST_OVERLAP = 0.25


cdef double overlap(Block a, double *least) noexcept nogil:
    """The sum of the least entries of the columns."""
    cdef Py_ssize_t i, j
    copy(as_row(a.at, a.columns), as_row(least, a.columns))
    for i in range(1, a.rows):
        for j in range(a.columns):
            least[j] = min(least[j], row(a, i)[j])
    return total(least, a.columns)


cdef double largest_change(Block old, Block new, double *worst) noexcept nogil:
    """Of any entry, relatively; at least 1 unless all the new ones are positive."""
    cdef Py_ssize_t i, j
    cdef double found = 0, change
    fill(as_row(worst, new.columns), 0)
    for i in range(new.rows):
        for j in range(new.columns):
            change = fabs(row(new, i)[j] - row(old, i)[j]) / row(old, i)[j]
            worst[j] = worst[j] if change <= worst[j] else change
    for j in range(new.columns):
        found = max(found, worst[j]) if worst[j] < 1 else 1
    return found


cdef class Deflation(Reduction):
    cdef int substitute(self, double tolerance) except -1 nogil:
        """Find `returns`; False if the phases mix too slowly."""
        cdef Py_ssize_t i, m = self.size
        # Where a rise lands, and the latest G from there.
        cdef Block landing = as_row(self.spare, m), landed = as_row(self.falls, m)
        cdef Block excursions = as_column(self.rises, m), correction = as_row(self.scratch, m)
        cdef Block step = as_row(self.scratch + m, m), carried = as_row(self.scratch + 2 * m, m)
        cdef double change = 1, gain, weight, rounding
        row_sums(self.down, self.down_rate)
        row_sums(self.up, self.up_rate)
        fill(step, 1)
        multiply(step, self.up, landing)
        multiply(step, self.down, landed)
        normalise_rows(landing)
        normalise_rows(landed)
        multiply(as_column(self.up_rate, m), landed, self.returns)
        while True:
            copy(self.local, self.factors)
            add(self.returns, self.factors)
            copy(as_row(self.down_rate, m), as_row(self.slack, m))
            factor(self.factors, self.slack, self.scratch)
            copy(self.down, self.x)
            solve(self.factors, self.x)
            if change == 1 and not overlap(self.x, self.scratch) >= LEAST_OVERLAP:
                return False
            copy(as_column(self.up_rate, m), excursions)
            solve(self.factors, excursions)

            # The error is excursions times c, where c = (change of `landed` + weight c) G.
            weight = dot(landing.at, excursions.at, m)
            multiply(landing, self.x, step)
            fill(correction, 0)
            for _ in range(3):
                for i in range(m):
                    carried.at[i] = step.at[i] - landed.at[i] + weight * correction.at[i]
                multiply(carried, self.x, correction)
            # It sums to 0 but for rounding, which G would keep and the next steps would grow.
            rounding = total(correction.at, m)
            for i in range(m):
                correction.at[i] -= rounding * step.at[i]
                landed.at[i] = step.at[i] + weight * correction.at[i]
            multiply_add(excursions, correction, self.x)

            multiply(self.up, self.x, self.y)
            gain = largest_change(self.returns, self.y, self.scratch) / change
            if not gain < (1 if change == 1 else SLOWEST_GAIN) and gain * change > tolerance:
                return False
            copy(self.y, self.returns)
            change *= gain
            if change <= tolerance or (8 * change * gain <= tolerance and change < 1e-10):
                return True

    cdef int is_minimal(self, Block r) except -1 nogil:
        """A chain that drifts up has a stochastic solution too, but its R lets no vector shrink."""
        cdef Py_ssize_t i, m = self.size
        cdef Block earlier = as_row(self.scratch, m), later = as_row(self.scratch + m, m)
        fill(later, 1)
        for _ in range(8):
            earlier, later = later, earlier
            multiply(earlier, r, later)
        for i in range(m):
            if not later.at[i] < (1 - 1e-9) * earlier.at[i]:
                return False
        return True


def deflated_substitution(
    const double[:, ::1] down,
    const double[:, ::1] local,
    const double[:, ::1] up,
    double tolerance,
    double[:, ::1] g,
    double[:, ::1] r,
    double[:, ::1] returns,
    double[::1] times,
):
    """As `cyclic_reduction`, for a `down` and an `up` without zeros; False if it does not apply."""
    cdef Deflation work = Deflation()
    work.start(whole(down), whole(local), whole(up), whole(returns))
    cdef bint is_found
    with nogil:
        is_found = work.substitute(tolerance)
        if is_found:
            work.finish(whole(down), whole(local), whole(up), whole(g), whole(r))
            is_found = work.is_minimal(whole(r))
        if is_found and times is not None:
            add(work.returns, work.local)
            work.passage_times(&times[0])
    return is_found
