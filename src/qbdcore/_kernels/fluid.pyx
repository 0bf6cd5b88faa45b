"""The steps of a fluid's Riccati equation before and after the doubling.

The phases have the falling ones first, and no matrix of moves has a diagonal.
"""

import numpy as np

from qbdcore._kernels.dense cimport (
    Block, Workspace, as_column, columns_of, copy, factor, largest, multiply_add, row_sums,
    rows_of, solve, whole,
)


def cayley(const double[:, ::1] moves, const double[::1] rewards, double width, double step):
    """inverse(I - h T) times I + h T, and times 2 h rewards.

    h is half the `width`; or if that is 0, `step` over the fastest total rate.
    """
    cdef Py_ssize_t i, j, size = moves.shape[0]
    cdef double[:, ::1] exits = np.empty((size, size))
    cdef double[::1] times = np.empty(size)
    cdef Workspace memory = Workspace()
    cdef Block rates = memory.block(size, size)
    cdef double *work = memory.vector(3 * size)
    cdef double half
    with nogil:
        row_sums(whole(moves), work)
        half = width / 2 if width else step / largest(work, size)
        for i in range(size):
            for j in range(size):
                exits[i, j] = half * moves[i, j]
            exits[i, i], times[i] = 1 - half * work[i], 2 * half * rewards[i]
            work[i] = 1
        copy(whole(exits), rates)
        factor(rates, work, work + size)
        solve(rates, whole(exits))
        solve(rates, as_column(&times[0], size))
    return exits.base, times.base


def after_returns(const double[:, ::1] moves, const double[:, ::1] psi):
    """U and K, without their diagonals."""
    cdef Py_ssize_t i, rises = psi.shape[0], falls = psi.shape[1], size = rises + falls
    cdef double[:, ::1] descent = np.empty((falls, falls)), climb = np.empty((rises, rises))
    cdef Block falling = rows_of(whole(moves), 0, falls)
    cdef Block rising = rows_of(whole(moves), falls, size)
    with nogil:
        copy(columns_of(falling, 0, falls), whole(descent))
        copy(columns_of(rising, falls, size), whole(climb))
        multiply_add(columns_of(falling, falls, size), whole(psi), whole(descent))
        multiply_add(whole(psi), columns_of(falling, falls, size), whole(climb))
        for i in range(falls):
            descent[i, i] = 0
        for i in range(rises):
            climb[i, i] = 0
    return descent.base, climb.base
