"""The histogram of an acyclic phase-type distribution in canonical form, however stiff."""

from libc.math cimport exp, ldexp

from qbdcore._kernels.dense cimport Workspace, check_signals


cdef inline void advance(double *row, const double *step, Py_ssize_t first,
                         Py_ssize_t size) noexcept nogil:
    """Multiply a row that is 0 before `first` by an upper triangle, stored by column, in place."""
    cdef Py_ssize_t i, j
    cdef double total
    for j in range(size - 1, first - 1, -1):
        total = 0
        for i in range(first, j + 1):
            total += row[i] * step[j * size + i]
        row[j] = total


def cell_probabilities(const double[:, ::1] initial, const double[:, ::1] rates, double width,
                       Py_ssize_t count, int halvings, double[:, ::1] cells):
    """Fill in `cells`, with a row for each row of stages that is entered by `initial`.

    From 0, the first 2 `count` cells have this `width`, which then doubles after every `count`.
    The last cell is all that lies beyond. The transition matrix over a cell comes by squaring,
    from a step so short (`width`, halved `halvings` times) that at most one stage ends in it.
    """
    cdef Py_ssize_t n = rates.shape[1], size = n + 1, last = cells.shape[1] - 1, k, i, j, cell
    cdef Workspace space = Workspace()
    cdef double *step = space.vector(size * size)
    cdef double *square = space.vector(size * size)
    cdef double *row = space.vector(size)
    cdef double *state = space.vector(size)
    cdef double length
    with nogil:
        for k in range(rates.shape[0]):
            length, cell = ldexp(width, -halvings), 0
            for i in range(size * size):
                step[i] = 0
            for i in range(n):
                step[(i + 1) * size + i], state[i] = rates[k, i] * length, initial[k, i]
            step[n * size + n] = square[n * size + n] = 1
            while cell < last:
                # Squared, a diagonal entry near 1 would lose its rate to rounding.
                for i in range(n):
                    step[i * size + i] = exp(-rates[k, i] * length)
                while length >= width and cell < last:
                    state[n] = 0
                    advance(state, step, 0, size)
                    cells[k, cell] = state[n]
                    cell += 1
                    if cell > count and cell % count == 0:
                        break
                for i in range(n):
                    for j in range(i, size):
                        row[j] = step[j * size + i]
                    advance(row, step, i, size)
                    for j in range(i, size):
                        square[j * size + i] = row[j]
                step, square, length = square, step, 2 * length
            cells[k, last] = 0
            for i in range(n):
                cells[k, last] += state[i]
            check_signals()
