"""G and R of a quasi-birth-death process by cyclic reduction, without subtraction.

Each step censors every other level. With M the M-matrix of `local`, X = inverse(M) down and
Y = inverse(M) up, the levels that remain form a process with the blocks

    down X,    local + down Y + up X,    up Y,

and the terms `up X` add up to `returns` = up G, the rates of leaving a level upwards by the phase
of return. A reward that is earned in each phase is censored alongside. That yields mean passage
times, and so sums over all levels, without forming I - R.

Near load 1 these steps are many, but long before the last one the blocks have forgotten the
phase: they are of rank one, entry by entry. The remaining levels are then summed in closed form.
This does the work of a shift, and keeps small entries accurate, which a shift does not.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qbdcore._kernels.dense cimport (
    Block, Workspace, accumulate, add, as_column, as_row, columns_of, copy, dot, factor, fill,
    flush_subnormals, largest, multiply, multiply_add, multiply_add_skipping_zeros, normalise_rows,
    restore_subnormals, row, row_sums, rows_of, solve, solve_left, total, whole,
)


cdef enum:
    # Sparse blocks fill in after this many steps.
    SPARSE_STEPS = 2

# Blocks further than this from rank one are not worth a closer look.
cdef double WIDEST_SPREAD = 1e-2


cdef double spread(Block a, const double *sums, double *shape) noexcept nogil:
    """How far, relatively, any entry is from `sums` times one distribution, written to `shape`."""
    cdef Py_ssize_t i, j, heaviest = 0
    cdef double expected, gap, worst = 0
    for i in range(a.rows):
        if sums[i] > sums[heaviest]:
            heaviest = i
    if not sums[heaviest] > 0:
        return INFINITY
    for j in range(a.columns):
        shape[j] = row(a, heaviest)[j] / sums[heaviest]
    for i in range(a.rows):
        for j in range(a.columns):
            expected = sums[i] * shape[j]
            gap = fabs(row(a, i)[j] - expected)
            if gap > worst * expected:
                if gap > WIDEST_SPREAD * expected:
                    return INFINITY
                worst = gap / expected
    return worst


cdef Py_ssize_t used_columns(Block a) noexcept nogil:
    """How many there are up to the last that is not zero."""
    cdef Py_ssize_t i, j, used = 0
    for i in range(a.rows):
        for j in range(used, a.columns):
            if row(a, i)[j] != 0:
                used = j + 1
    return used


cdef class Reduction:
    """The censored process, and what the censored levels have added to the lowest one."""

    cdef Workspace memory
    cdef Py_ssize_t size
    cdef Py_ssize_t landing  # no fall ends in this phase or a later one, at any step
    cdef bint timed, sparse
    cdef Block down, local, up, factors, x, y, returns
    cdef double *down_rate
    cdef double *up_rate
    cdef double *falls      # X 1
    cdef double *rises      # Y 1
    cdef double *escape     # rates of leaving the lowest level upwards for good
    cdef double *reward     # of a censored level
    cdef double *earned     # of the lowest level
    cdef double *slack
    cdef double *spare
    cdef double *scratch

    cdef int start(self, Block down, Block local, Block up, Block returns) except -1:
        cdef Py_ssize_t m = down.rows
        cdef Workspace memory = Workspace()
        self.memory, self.size, self.returns = memory, m, returns
        self.down, self.local, self.up = memory.block(m, m), memory.block(m, m), memory.block(m, m)
        self.factors, self.x, self.y = memory.block(m, m), memory.block(m, m), memory.block(m, m)
        self.down_rate, self.up_rate = memory.vector(m), memory.vector(m)
        self.falls, self.rises, self.escape = memory.vector(m), memory.vector(m), memory.vector(m)
        self.reward, self.earned = memory.vector(m), memory.vector(m)
        self.slack, self.spare = memory.vector(m), memory.vector(m)
        self.scratch = memory.vector(3 * m)
        copy(down, self.down)
        copy(local, self.local)
        copy(up, self.up)
        fill(returns, 0)
        fill(as_row(self.escape, m), 0)
        self.landing = max(1, used_columns(down))
        return 0

    cdef inline Block landed(self, Block a) noexcept nogil:
        return columns_of(a, 0, self.landing)

    cdef int product(self, Block a, Block b, Block out, bint keep) except -1 nogil:
        if not self.sparse:
            return multiply_add(a, b, out) if keep else multiply(a, b, out)
        if not keep:
            fill(out, 0)
        return multiply_add_skipping_zeros(a, b, out)

    cdef int run(self, double tolerance) except -1 nogil:
        """Return the number of steps taken, or 0 if they did not converge."""
        cdef Py_ssize_t i, m = self.size
        cdef int step
        cdef bint moved
        for step in range(1, MAX_STEPS + 1):
            self.sparse = step <= SPARSE_STEPS
            row_sums(self.down, self.down_rate)
            row_sums(self.up, self.up_rate)
            for i in range(m):
                self.slack[i] = self.down_rate[i] + self.up_rate[i]
            copy(self.local, self.factors)
            factor(self.factors, self.slack, self.scratch)
            copy(self.down, self.x)
            solve(self.factors, self.landed(self.x))
            row_sums(self.x, self.falls)
            copy(as_row(self.up_rate, m), as_row(self.rises, m))
            solve(self.factors, as_column(self.rises, m))

            self.product(self.up, self.landed(self.x), self.landed(self.y), False)
            moved = accumulate(self.landed(self.y), self.landed(self.returns), tolerance)
            add(self.landed(self.y), self.landed(self.local))
            if self.close(tolerance):
                return step
            if self.timed:
                self.censor_reward()
            if not moved:
                if largest(self.rises, m) <= tolerance:
                    return step
                if largest(self.falls, m) <= tolerance or step >= PATIENT_STEPS:
                    multiply(self.up, as_column(self.rises, m), as_column(self.escape, m))
                    return step
            self.censor_blocks()
        return 0

    cdef int censor_reward(self) except -1 nogil:
        cdef Py_ssize_t m = self.size
        cdef Block visit = as_column(self.spare, m), reward = as_column(self.reward, m)
        copy(reward, visit)
        solve(self.factors, visit)
        multiply_add(self.up, visit, as_column(self.earned, m))
        multiply_add(self.up, visit, reward)
        return multiply_add(self.down, visit, reward)

    cdef int censor_blocks(self) except -1 nogil:
        cdef Block down = self.landed(self.down), onward = rows_of(self.x, 0, self.landing)
        copy(self.up, self.y)
        solve(self.factors, self.y)
        self.product(down, rows_of(self.y, 0, self.landing), self.local, True)
        self.product(down, self.landed(onward), self.landed(self.factors), False)
        fill(columns_of(self.factors, self.landing, self.size), 0)
        self.product(self.up, self.y, self.x, False)
        self.down, self.factors = self.factors, self.down
        self.up, self.x = self.x, self.up
        return 0

    cdef int close(self, double tolerance) except -1 nogil:
        """Sum all the remaining levels, if the blocks are near enough to rank one; True if so.

        Let each rise land in the distribution v. Then G = X + (Y 1) g2, where g1 = v G and
        g2 = g1 G satisfy g1 = v X + (v Y 1) g2, and g2 is g1 X normalised. The error of G is of
        first order in the spread of `up`, and of second order in that of X.
        """
        cdef Py_ssize_t i, m = self.size
        cdef double *v = self.spare
        cdef double *v_x = self.scratch
        cdef double *g1 = self.scratch + m
        cdef double *g2 = self.scratch + 2 * m
        cdef double x_spread = spread(self.x, self.falls, g2)
        if x_spread == INFINITY:
            return False
        cdef double up_spread = spread(self.up, self.up_rate, v)
        if not 4 * up_spread * x_spread * x_spread <= tolerance:
            return False

        cdef double rises_again = dot(v, self.rises, m), error = 1
        multiply(as_row(v, m), self.x, as_row(v_x, m))
        while error > DBL_EPSILON / 4:
            for i in range(m):
                g1[i] = v_x[i] + rises_again * g2[i]
            multiply(as_row(g1, m), self.x, as_row(g2, m))
            normalise_rows(as_row(g2, m))
            error *= 2 * x_spread
        # G is stochastic only if the level comes back, which the spread must leave in no doubt.
        cdef double rise_to_fall = total(v_x, m), fall_to_rise = dot(g1, self.rises, m)
        if not fall_to_rise * (1 + 4 * up_spread + 64 * DBL_EPSILON) < rise_to_fall:
            return False
        # Rises that go on for long would make the times cancel by more than the drift does.
        if self.timed and rise_to_fall < 0.05:
            return False

        multiply(self.up, as_column(self.rises, m), as_column(self.spare, m))
        multiply_add(as_column(self.spare, m), as_row(g2, m), self.returns)
        if self.timed:
            multiply_add(as_column(self.spare, m), as_row(g2, m), self.local)
            self.passage_times(self.reward)
            multiply_add(self.up, as_column(self.reward, m), as_column(self.earned, m))
        return True

    cdef int passage_times(self, double *reward) except -1 nogil:
        """Solve (M - up - up G) t = reward in place, once `local` holds up G. The drift cancels."""
        cdef Py_ssize_t i
        add(self.up, self.local)
        for i in range(self.size):
            self.slack[i] = self.down_rate[i] - self.up_rate[i]
        factor(self.local, self.slack, self.scratch)
        return solve(self.local, as_column(reward, self.size))

    cdef int finish(self, Block down, Block local, Block up, Block g, Block r) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            self.slack[i] = total(row(down, i), self.size) + self.escape[i]
        copy(local, self.factors)
        add(self.returns, self.factors)
        factor(self.factors, self.slack, self.scratch)
        copy(down, self.x)
        solve(self.factors, self.landed(self.x))
        copy(self.x, g)
        copy(up, self.x)
        solve_left(self.factors, self.x)
        copy(self.x, r)
        if self.timed:
            solve(self.factors, as_column(self.earned, self.size))
        return 0


def cyclic_reduction(
    const double[:, ::1] down,
    const double[:, ::1] local,
    const double[:, ::1] up,
    double tolerance,
    double[:, ::1] g,
    double[:, ::1] r,
    double[:, ::1] returns,
    double[::1] escape,
    double[::1] times,
):
    """Fill the last five arguments; return the number of steps, or 0 if they did not converge.

    The diagonal of `local` is ignored. `times` comes in as each phase's rate of reward and goes
    out as the mean reward until the level first falls; it is None unless the process is stable.
    """
    cdef Reduction reduction = Reduction()
    cdef Py_ssize_t m = down.shape[0]
    cdef int steps
    cdef unsigned mode
    reduction.start(whole(down), whole(local), whole(up), whole(returns))
    reduction.timed = times is not None
    with nogil:
        if reduction.timed:
            copy(as_row(&times[0], m), as_row(reduction.reward, m))
            copy(as_row(&times[0], m), as_row(reduction.earned, m))
        mode = flush_subnormals()
        try:
            steps = reduction.run(tolerance)
            reduction.finish(whole(down), whole(local), whole(up), whole(g), whole(r))
        finally:
            restore_subnormals(mode)
        copy(as_row(reduction.escape, m), as_row(&escape[0], m))
        if reduction.timed:
            copy(as_row(reduction.earned, m), as_row(&times[0], m))
    return steps
