"""G by successive substitution in G = inverse(-local - up G) down, without subtraction."""

from libc.math cimport fabs

from qbdcore._kernels.dense cimport (
    Block, Workspace, as_column, check_signals, copy, factor, multiply, multiply_add, row, solve,
    total, whole,
)


cdef bint agree(Block old, Block new, double tolerance, double negligible) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double value
    for i in range(old.rows):
        for j in range(old.columns):
            value = row(new, i)[j]
            if not (value <= negligible or fabs(value - row(old, i)[j]) <= tolerance * value):
                return False
    return True


def substitution(
    const double[:, ::1] down,
    const double[:, ::1] local,
    const double[:, ::1] up,
    double tolerance,
    Py_ssize_t max_steps,
    double[:, ::1] g,
    double[::1] lost,
):
    """Improve `g`, and `lost`, what its rows lack of 1; return the steps, or 0 if too few."""
    cdef Py_ssize_t i, step, steps = 0, m = down.shape[0]
    cdef Workspace memory = Workspace()
    cdef Block factors = memory.block(m, m), next_g = memory.block(m, m)
    cdef Block now_lost = as_column(&lost[0], m), next_lost = as_column(memory.vector(m), m)
    cdef double *work = memory.vector(3 * m)
    cdef bint settled
    with nogil:
        for step in range(1, max_steps + 1):
            copy(whole(local), factors)
            multiply_add(whole(up), whole(g), factors)
            multiply(whole(up), now_lost, next_lost)
            for i in range(m):
                work[i] = total(&down[i, 0], m) + next_lost.at[i]
            factor(factors, work, work + m)
            copy(whole(down), next_g)
            solve(factors, next_g)
            solve(factors, next_lost)
            settled = (agree(now_lost, next_lost, tolerance, tolerance)
                       and agree(whole(g), next_g, tolerance, 1e-300))
            copy(next_g, whole(g))
            copy(next_lost, now_lost)
            if settled:
                steps = step
                break
            check_signals()
    return steps
