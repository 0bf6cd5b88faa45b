"""Many steps of a large chain: fused to stay in cache, on threads, and only where there is mass.

A step of a run needs the previous step only within the matrix's reach of it. So the steps of a
round follow each other along the vector as a wavefront, between two buffers. For threads the
vector is cut into stripes, each of which narrows by that reach at each step; the wedges that are
left between them are filled afterwards. Every entry gets the same operations in any such order.
"""

import numpy as np

from qbdcore._kernels.dense cimport (
    SLICE, Block, Slices, Workspace, as_row, check_signals, columns_of, copy, dot, fill,
    flush_subnormals, multiply_add_thin, restore_subnormals, row, rows_of, run_tasks, step_slices,
    total, whole,
)


cdef enum:
    LEAST_STRIPE = 256  # slices; a narrower one is done sooner than a thread is told of it
    # From this many sums on, a round's vectors are kept and added to them in one product.
    MANY_SUMS = 3


# The runs that a stripe or a wedge covers at each step.
cdef struct Tile:
    Py_ssize_t first[ROUND]
    Py_ssize_t stop[ROUND]


cdef struct Job:
    const Slices *matrix
    const Run *runs
    Py_ssize_t run_count, size, reach  # the reach is in slices
    double *vectors[2]                 # the first holds the vector before these steps
    Py_ssize_t steps
    Tile *tiles
    Block weights                      # a column a step, with an entry for each row of `sums`
    Block sums, kept
    const double *reward
    double *earned                     # a row a step, with an entry for each run


cdef inline void step_run(Job *job, Py_ssize_t step, Py_ssize_t index) noexcept nogil:
    cdef Run run = job.runs[index]
    cdef double *y = job.vectors[(step + 1) % 2]
    cdef Py_ssize_t start = run.first * SLICE, stop = min(run.stop * SLICE, job.size)
    step_slices(job.matrix, run.first, run.stop, job.vectors[step % 2], y)
    if job.sums.rows >= MANY_SUMS:
        copy(as_row(y + start, stop - start), as_row(row(job.kept, step) + start, stop - start))
    elif job.sums.rows:
        multiply_add_thin(columns_of(job.weights, step, step + 1), as_row(y + start, stop - start),
                          columns_of(job.sums, start, stop))
    if job.reward != NULL:
        job.earned[step * job.run_count + index] = dot(y + start, job.reward + start, stop - start)


cdef void add_kept(void *context, Py_ssize_t index, int worker) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef Run run = job.runs[index]
    cdef Py_ssize_t i, start = run.first * SLICE, stop = min(run.stop * SLICE, job.size)
    for i in range(0, job.sums.rows, 6):  # the height of a tile: so few rows stream well
        multiply_add_thin(
            rows_of(job.weights, i, min(i + 6, job.sums.rows)), columns_of(job.kept, start, stop),
            columns_of(rows_of(job.sums, i, job.sums.rows), start, stop),
        )


cdef void sweep_tile(void *context, Py_ssize_t index, int worker) noexcept nogil:
    cdef Job *job = <Job *>context
    cdef Tile tile = job.tiles[index]
    cdef Py_ssize_t step, lead = 0
    cdef Py_ssize_t *at = tile.first
    while lead < job.steps:
        if at[lead] >= tile.stop[lead]:
            lead += 1
            continue
        step_run(job, lead, at[lead])
        at[lead] += 1
        for step in range(lead + 1, job.steps):
            if at[step - 1] >= tile.stop[step - 1]:
                break
            while (at[step] < tile.stop[step]
                   and job.runs[at[step]].stop + job.reach <= job.runs[at[step - 1]].first):
                step_run(job, step, at[step])
                at[step] += 1


cdef Py_ssize_t cut_into_stripes(Job *job, Tile *stripes, Py_ssize_t count) noexcept nogil:
    """Return how many of the job's steps can be taken before some stripe narrows to nothing."""
    cdef Py_ssize_t i, step, first, stop, steps = job.steps
    for i in range(count):
        first, stop = job.run_count * i // count, job.run_count * (i + 1) // count
        for step in range(steps):
            if step and i > 0:
                while (first < stop and job.runs[first].first
                       < job.runs[stripes[i].first[step - 1] - 1].stop + job.reach):
                    first += 1
            if step and i < count - 1:
                while (first < stop and job.runs[stop - 1].stop + job.reach
                       > job.runs[stripes[i].stop[step - 1]].first):
                    stop -= 1
            if first == stop:
                steps = step
                break
            stripes[i].first[step], stripes[i].stop[step] = first, stop
    return steps


cdef class Stepper:
    """A probability vector under a sliced stochastic matrix. Not for two threads at once."""

    cdef SlicedMatrix matrix
    cdef Window window
    cdef Workspace memory
    cdef Job job
    cdef Block kept
    cdef int threads

    def __init__(self, SlicedMatrix matrix, const double[::1] initial, int threads):
        cdef Py_ssize_t i, padded = (matrix.count + 2) * SLICE
        self.matrix, self.window, self.threads = matrix, Window(matrix), threads
        self.memory = Workspace()
        for i in range(2):
            self.job.vectors[i] = self.memory.vector(padded) + SLICE
            fill(as_row(self.job.vectors[i] - SLICE, padded), 0)
        copy(as_row(&initial[0], matrix.size), as_row(self.job.vectors[0], matrix.size))
        self.job.matrix, self.job.runs = &matrix.slices, self.window.runs
        self.job.size, self.job.reach = matrix.size, matrix.reach // SLICE + 2
        self.job.tiles = <Tile *>self.memory.vector(threads * sizeof(Tile) // sizeof(double))
        self.kept = self.memory.block(ROUND, matrix.size)
        self.job.earned = self.memory.vector(ROUND * matrix.count)

    @property
    def vector(self):
        return np.array(<double[:self.matrix.size]>self.job.vectors[0])

    @property
    def share_in_use(self):
        """Of the states, the share that a step now works on."""
        return <double>self.window.slice_count / self.matrix.count

    def advance(
        self, double allowance, const double[:, ::1] weights, double[:, ::1] sums,
        const double[::1] reward,
    ):
        """Take a step for each column of `weights`, dropping at most `allowance` of mass a step.

        The vector after each step is added to each row of `sums` with its weight. Returns each
        step's mean of `reward`, or zeros if that is None.
        """
        cdef Py_ssize_t step, stop = 0, steps = weights.shape[1]
        result = np.zeros(steps)
        cdef double[::1] earned = result
        cdef Block all_weights = Block(NULL, 0, 0, 0)
        cdef unsigned mode
        self.job.sums, self.job.reward = all_weights, NULL
        if sums.shape[0]:
            self.job.sums, all_weights = whole(sums), whole(weights)
        if reward is not None:
            self.job.reward = &reward[0]
        with nogil:
            mode = flush_subnormals()
            try:
                while stop < steps:
                    step, stop = stop, min(stop + ROUND, steps)
                    self.round(columns_of(all_weights, step, stop), allowance, &earned[step])
                    check_signals()
            finally:
                restore_subnormals(mode)
        return result

    cdef void round(self, Block weights, double allowance, double *earned) noexcept nogil:
        cdef Job *job = &self.job
        cdef Py_ssize_t step = 0, steps = weights.columns
        self.window.prepare(job.vectors[0], job.vectors[1], steps * allowance)
        while step < steps and self.window.run_count:  # moves that lose mass may leave none
            job.weights = columns_of(weights, step, steps)
            job.kept = rows_of(self.kept, step, steps)
            step += self.fused_steps(steps - step, earned + step)
        if job.sums.rows >= MANY_SUMS and step:
            job.weights, job.kept = weights, rows_of(self.kept, 0, steps)
            run_tasks(add_kept, job, job.run_count, self.threads if job.run_count > 8 else 1)

    cdef Py_ssize_t fused_steps(self, Py_ssize_t most, double *earned) noexcept nogil:
        """Take one or more steps, and return how many."""
        cdef Job *job = &self.job
        cdef Py_ssize_t i, step
        cdef Py_ssize_t stripes = max(1, min(self.threads, self.window.slice_count // LEAST_STRIPE))
        job.run_count, job.steps = self.window.run_count, most
        job.steps = cut_into_stripes(job, job.tiles, stripes)
        run_tasks(sweep_tile, job, stripes, self.threads)
        for i in range(stripes - 1):
            for step in range(job.steps):
                job.tiles[i].first[step] = job.tiles[i].stop[step]
                job.tiles[i].stop[step] = job.tiles[i + 1].first[step]
        run_tasks(sweep_tile, job, stripes - 1, self.threads)
        if job.reward != NULL:
            for step in range(job.steps):
                earned[step] = total(job.earned + step * job.run_count, job.run_count)
        if job.steps % 2:
            job.vectors[0], job.vectors[1] = job.vectors[1], job.vectors[0]
        return job.steps
