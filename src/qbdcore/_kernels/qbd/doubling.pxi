"""Cyclic reduction for blocks of low rank, carried out on the ways to enter a level.

A strip of levels is entered from one of its two sides, and left through the other or back through
the same. For each side, one row a way in,

    [ through | back ]

is a stochastic matrix, and `time` is the mean time inside. Two strips side by side make one of
twice the height, so `back` of the lower side tends to the distribution of the return from an
excursion, and its `time` to the mean length of one. Nothing is subtracted.
"""

from qbdcore._kernels.dense cimport (
    Block, Workspace, accumulate, as_column, columns_of, copy, factor, flush_subnormals, largest,
    multiply, multiply_add, normalise_rows, restore_subnormals, row_sums, solve, whole,
)


cdef struct Side:
    Block exits, through, back
    double *time
    # Where a passage ends that has just crossed the seam between the two strips from this side:
    # [ beyond the far strip | back out of the near one ], and its mean time.
    Block from_seam
    double *seam_time
    Block spare


cdef Side side(Workspace memory, Block through, Block back, double *time) except *:
    cdef Side new
    cdef Py_ssize_t ways = through.rows, width = ways + back.columns
    new.exits = memory.block(ways, width)
    new.from_seam, new.spare = memory.block(ways, width), memory.block(ways, width)
    new.through, new.back = columns_of(new.exits, 0, ways), columns_of(new.exits, ways, width)
    new.time, new.seam_time = time, memory.vector(ways)
    copy(through, new.through)
    copy(back, new.back)
    return new


cdef inline Block beyond(Block a) noexcept nogil:
    return columns_of(a, 0, a.rows)


cdef inline Block behind(Block a) noexcept nogil:
    return columns_of(a, a.rows, a.columns)


cdef int cross_seam(Side *narrow, Side *wide, Block loops, double *work) except -1 nogil:
    """Fill `from_seam` of the side with fewer ways in, the only one that needs a factorisation."""
    cdef Block seam_time = as_column(narrow.seam_time, loops.rows)
    copy(narrow.through, beyond(narrow.from_seam))
    multiply(narrow.back, wide.through, behind(narrow.from_seam))
    row_sums(narrow.from_seam, work)
    multiply(narrow.back, wide.back, loops)
    factor(loops, work, work + loops.rows)
    solve(loops, narrow.from_seam)
    copy(as_column(narrow.time, loops.rows), seam_time)
    multiply_add(narrow.back, as_column(wide.time, wide.exits.rows), seam_time)
    return solve(loops, seam_time)


cdef int bounce(Side *wide, Side *narrow) except -1 nogil:
    """Fill `from_seam` of the other side: it goes through at once, or turns back to the seam."""
    cdef Block seam_time = as_column(wide.seam_time, wide.exits.rows)
    copy(wide.through, beyond(wide.from_seam))
    multiply_add(wide.back, behind(narrow.from_seam), beyond(wide.from_seam))
    multiply(wide.back, beyond(narrow.from_seam), behind(wide.from_seam))
    copy(as_column(wide.time, wide.exits.rows), seam_time)
    return multiply_add(wide.back, as_column(narrow.seam_time, narrow.exits.rows), seam_time)


cdef int extend(Side *s, double tolerance) except -1 nogil:
    """Double the strip for one side; True if `back` moved by more than the tolerance."""
    cdef Py_ssize_t ways = s.exits.rows
    multiply_add(s.through, as_column(s.seam_time, ways), as_column(s.time, ways))
    multiply(s.through, s.from_seam, s.spare)
    copy(beyond(s.spare), s.through)
    cdef bint moved = accumulate(behind(s.spare), s.back, tolerance)
    normalise_rows(s.exits)  # or else each step would double the rounding error of the row sums
    return moved


cdef int run(
    Side *below, Side *above, Block loops, double *work, double *escape, double tolerance
) except -1 nogil:
    cdef bint moved, below_is_narrow = below.exits.rows <= above.exits.rows
    cdef Py_ssize_t i
    cdef int step
    for step in range(1, MAX_STEPS + 1):
        if below_is_narrow:
            cross_seam(below, above, loops, work)
        else:
            cross_seam(above, below, loops, work)
            bounce(below, above)
        moved = extend(below, tolerance)
        row_sums(below.through, escape)
        if not moved:
            if largest(escape, below.exits.rows) <= tolerance:
                for i in range(below.exits.rows):
                    escape[i] = 0
                return step
            row_sums(above.through, work)
            if largest(work, above.exits.rows) <= tolerance or step >= PATIENT_STEPS:
                return step
        if below_is_narrow:
            bounce(above, below)
        extend(above, tolerance)
    return 0


def doubling(
    const double[:, ::1] exits,
    Py_ssize_t falls,
    double tolerance,
    double[:, ::1] returns,
    double[::1] escape,
    double[::1] times,
):
    """Fill the last three arguments; return the number of steps, or 0 if they did not converge.

    `exits` leads from each way into one level to each way out; the first `falls` ways go down.
    For each way up, `returns` gets the distribution of the way back and `escape` the probability
    of none. `times` comes in as the mean time in one level, for all the ways; for the ways up it
    goes out as the mean time until the return.
    """
    cdef Py_ssize_t ways = exits.shape[0], fewer = min(falls, ways - falls)
    cdef Workspace memory = Workspace()
    cdef Block from_above = whole(exits[:falls]), from_below = whole(exits[falls:])
    cdef Side above = side(
        memory, columns_of(from_above, 0, falls), columns_of(from_above, falls, ways), &times[0]
    )
    cdef Side below = side(
        memory, columns_of(from_below, falls, ways), columns_of(from_below, 0, falls), &times[falls]
    )
    cdef Block loops = memory.block(fewer, fewer)
    cdef double *work = memory.vector(3 * ways)
    cdef int steps
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        try:
            steps = run(&below, &above, loops, work, &escape[0], tolerance)
        finally:
            restore_subnormals(mode)
        copy(below.back, whole(returns))
    return steps
