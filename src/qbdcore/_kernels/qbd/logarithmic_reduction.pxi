"""G by the logarithmic reduction of Latouche and Ramaswami, without subtraction.

X and Y are the probabilities of the next move down and up, for moves of 1, 2, 4, ... levels.
G adds up the paths that climb by Y at each size in turn and then fall by X.
"""

from qbdcore._kernels.dense cimport (
    Block, Workspace, accumulate, as_column, columns_of, copy, factor, fill, largest, multiply,
    multiply_add, row, row_sums, solve, whole,
)


def logarithmic_reduction(
    const double[:, ::1] down,
    const double[:, ::1] local,
    const double[:, ::1] up,
    double tolerance,
    double[:, ::1] g,
    double[::1] lost,
    double[::1] times,
):
    """Fill the last three arguments; return the number of steps, or 0 if they did not converge.

    `lost` is what the rows of G lack of 1. `times` is as for `cyclic_reduction`, but never None.
    """
    cdef Py_ssize_t i, m = down.shape[0]
    cdef Workspace memory = Workspace()
    cdef Block moves = memory.block(m, 2 * m), next_moves = memory.block(m, 2 * m), x, y
    cdef Block stay = memory.block(m, m), climb = memory.block(m, m)
    cdef Block time = as_column(memory.vector(m), m), last_time = as_column(memory.vector(m), m)
    cdef Block elapsed = as_column(&times[0], m)
    cdef double *work = memory.vector(3 * m)
    cdef int step, steps = 0
    cdef bint moved
    with nogil:
        copy(whole(down), columns_of(moves, 0, m))
        copy(whole(up), columns_of(moves, m, 2 * m))
        copy(whole(local), stay)
        copy(elapsed, time)
        fill(elapsed, 0)
        fill(whole(g), 0)
        fill(climb, 0)
        for i in range(m):
            row(climb, i)[i] = 1
        for step in range(1, MAX_STEPS + 1):
            row_sums(moves, work)
            factor(stay, work, work + m)
            solve(stay, moves)
            solve(stay, time)
            x, y = columns_of(moves, 0, m), columns_of(moves, m, 2 * m)

            multiply(climb, x, stay)
            moved = accumulate(stay, whole(g), tolerance)
            multiply_add(climb, time, elapsed)
            multiply(climb, y, stay)
            climb, stay = stay, climb
            row_sums(climb, &lost[0])
            row_sums(x, work)
            if not moved and (
                min(largest(&lost[0], m), largest(work, m)) <= tolerance or step >= PATIENT_STEPS
            ):
                steps = step
                break

            copy(time, last_time)
            multiply_add(x, last_time, time)
            multiply_add(y, last_time, time)
            multiply(x, y, stay)
            multiply_add(y, x, stay)
            multiply(x, x, columns_of(next_moves, 0, m))
            multiply(y, y, columns_of(next_moves, m, 2 * m))
            moves, next_moves = next_moves, moves
    return steps
