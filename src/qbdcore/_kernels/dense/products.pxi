"""Dense row-major blocks: small products on our own vector loops, large ones on SciPy's BLAS."""

import os

import numpy as np

from qbdcore._kernels.threads import serial_blas

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm

include "blas_types.pxi"


cdef extern from "vector.h" nogil:
    ctypedef struct qbd_vector_kernels:
        const char *name
        void (*multiply)(Py_ssize_t, Py_ssize_t, Py_ssize_t, const double *, Py_ssize_t,
                         const double *, Py_ssize_t, double *, Py_ssize_t, int) noexcept nogil
        int (*invert)(Py_ssize_t, double *, Py_ssize_t, const double *) noexcept nogil
        double (*sum)(Py_ssize_t, const double *) noexcept nogil
        int (*accumulate)(Py_ssize_t, const double *, double *, double) noexcept nogil
        void (*step)(const Slices *, Py_ssize_t, Py_ssize_t, const double *,
                     double *) noexcept nogil

    const qbd_vector_kernels *qbd_supported_kernels(int index)

cdef extern from "pool.h" nogil:
    void qbd_run_tasks(Task task, void *context, Py_ssize_t count, int threads)

cdef extern from "processor.h" nogil:
    bint qbd_signal_check_is_due()

cdef enum:
    CACHE_LINE = 8  # doubles
    # In multiplications: up to here BLAS loses more to packing and threads than it gains.
    SMALL_PRODUCT = 1 << 20
    # In multiplications: under a tenth of a second, after which Ctrl-C gets its turn.
    LONG_PRODUCT = 1 << 30
    # Panels start at multiples of this, which the width of every tile of BLAS divides.
    PANEL_UNIT = 48
    # In a panel, if there are over two: BLAS packs the other factor again for each.
    PANEL_UNITS = 8
    # Rows of b taken at a time, so that a strip of it stays in the first cache.
    DEPTH = 128
    THIN_DEPTH = 16


def simd_levels():
    """The instruction sets that this processor can run, from the slowest."""
    names = []
    while qbd_supported_kernels(len(names)) != NULL:
        names.append(qbd_supported_kernels(len(names)).name.decode())
    return names


def _chosen_level():
    names = simd_levels()
    wanted = os.environ.get("QBDCORE_SIMD", "").strip().lower() or names[len(names) - 1]
    if wanted not in names:
        raise ImportError(
            f"QBDCORE_SIMD is {wanted!r}, but this processor offers {', '.join(names)}. "
            "Name one of those, or unset it."
        )
    return names.index(wanted)


cdef const qbd_vector_kernels *kernels = qbd_supported_kernels(_chosen_level())
SIMD_LEVEL = kernels.name.decode()


cdef class Workspace:
    """Uninitialised, aligned scratch memory that lives as long as this object."""

    def __cinit__(self):
        self.arrays = []

    cdef double *vector(self, Py_ssize_t size) except NULL:
        cdef double[::1] fresh
        size = (size // CACHE_LINE + 1) * CACHE_LINE
        if size > self.left:
            self.left = max(size, 8192)
            fresh = np.empty(self.left + CACHE_LINE)
            self.arrays.append(fresh.base)
            self.free = &fresh[CACHE_LINE - <size_t>&fresh[0] // sizeof(double) % CACHE_LINE]
        self.free += size
        self.left -= size
        return self.free - size

    cdef Block block(self, Py_ssize_t rows, Py_ssize_t columns) except *:
        cdef Py_ssize_t stride = columns
        if columns > CACHE_LINE:
            # An odd number of cache lines keeps a column's entries in different cache sets.
            stride = ((columns + CACHE_LINE - 1) // CACHE_LINE | 1) * CACHE_LINE
        return Block(self.vector(rows * stride), rows, columns, stride)


cdef int check_signals() except -1 nogil:
    """Raise KeyboardInterrupt after Ctrl-C. It takes the GIL only now and then."""
    if qbd_signal_check_is_due():
        with gil:
            PyErr_CheckSignals()
    return 0


cdef void run_tasks(Task task, void *context, Py_ssize_t count, int threads) noexcept nogil:
    """As in pool.h."""
    qbd_run_tasks(task, context, count, threads)


cdef struct Panels:
    Block a, b, out
    double beta
    bint by_rows
    Py_ssize_t width, count


cdef void blas_panel(void *context, Py_ssize_t index, int worker) noexcept nogil:
    cdef Panels *job = <Panels *>context
    cdef Block a = job.a, b = job.b, out = job.out
    cdef Py_ssize_t start = index * job.width, stop = start + job.width
    if index == job.count - 1:
        stop = out.rows if job.by_rows else out.columns
    if job.by_rows:
        a, out = rows_of(a, start, stop), rows_of(out, start, stop)
    else:
        b, out = columns_of(b, start, stop), columns_of(out, start, stop)
    cdef blas_int rows = out.rows, columns = out.columns, depth = b.rows
    cdef blas_int a_stride = a.stride, b_stride = b.stride, out_stride = out.stride
    cdef double one = 1
    # BLAS is column-major, so it sees the transposes and takes them in reverse.
    dgemm(b"N", b"N", &columns, &rows, &depth, &one, b.at, &b_stride, a.at, &a_stride,
          &job.beta, out.at, &out_stride)


cdef int blas_panels(Block a, Block b, Block out, bint keep, int threads) except -1 nogil:
    cdef Panels job
    cdef Py_ssize_t start = 0, stop, units, work = b.rows * b.columns
    cdef Py_ssize_t height = max(4, <Py_ssize_t>LONG_PRODUCT // (work * PANEL_UNIT)) * PANEL_UNIT
    job.b, job.beta = b, keep
    while start < a.rows:
        stop = start + height if start + 2 * height <= a.rows else a.rows
        job.a, job.out = rows_of(a, start, stop), rows_of(out, start, stop)
        job.by_rows = job.out.rows > 2 * out.columns
        units = (job.out.rows if job.by_rows else out.columns) // PANEL_UNIT
        job.count = min(units, 2 * max(1, units // (2 * PANEL_UNITS)))
        job.count = max(1, min(job.count, job.out.rows * work // (3 * SMALL_PRODUCT)))
        job.width = units // job.count * PANEL_UNIT
        qbd_run_tasks(blas_panel, &job, job.count, threads)
        start = stop
        check_signals()
    return 0


cdef int blas_product(Block a, Block b, Block out, bint keep) except -1 with gil:
    cdef int threads
    with serial_blas as threads, nogil:
        blas_panels(a, b, out, keep, threads)
    return 0


cdef inline int any_product(Block a, Block b, Block out, bint keep) except -1 nogil:
    cdef Py_ssize_t start = 0, depth = DEPTH, work = a.rows * b.rows * b.columns
    if b.columns == 1:
        depth = b.rows
    elif a.rows <= 2:
        depth = THIN_DEPTH if b.columns > DEPTH else DEPTH
    elif work > SMALL_PRODUCT:
        return blas_product(a, b, out, keep)
    while start < b.rows:
        kernels.multiply(a.rows, b.columns, min(depth, b.rows - start), a.at + start, a.stride,
                         row(b, start), b.stride, out.at, out.stride, keep or start > 0)
        start += depth
    return check_signals() if work > SMALL_PRODUCT // 8 else 0


cdef int multiply(Block a, Block b, Block out) except -1 nogil:
    """out = a b. Here and below, `out` shares no entry with the inputs."""
    return any_product(a, b, out, False)


cdef int multiply_add(Block a, Block b, Block out) except -1 nogil:
    """out += a b."""
    return any_product(a, b, out, True)


cdef int multiply_add_skipping_zeros(Block a, Block b, Block out) except -1 nogil:
    """out += a b, for an `a` that may be mostly zeros."""
    cdef Py_ssize_t i, k, allowed = a.rows * a.columns // 16
    if b.columns < 32:
        return multiply_add(a, b, out)
    for i in range(a.rows):
        for k in range(a.columns):
            allowed -= row(a, i)[k] != 0
        if allowed < 0:
            return multiply_add(a, b, out)
    for i in range(a.rows):
        for k in range(a.columns):
            if row(a, i)[k] != 0:
                multiply_add_thin(as_row(row(a, i) + k, 1), rows_of(b, k, k + 1),
                                  rows_of(out, i, i + 1))
        check_signals()
    return 0


cdef void multiply_add_thin(Block a, Block b, Block out) noexcept nogil:
    """out += a b for a `b` of few rows. It never takes the GIL, so a task may call it."""
    kernels.multiply(a.rows, b.columns, b.rows, a.at, a.stride, b.at, b.stride, out.at, out.stride,
                     True)


cdef void step_slices(
    const Slices *a, Py_ssize_t first, Py_ssize_t stop, const double *x, double *y
) noexcept nogil:
    """As `step` in vector.h."""
    kernels.step(a, first, stop, x, y)


cdef bint invert_leaf(Block rates, const double *slack) noexcept nogil:
    """Invert an M-matrix of at most LEAF rows in place; False if it is singular."""
    return kernels.invert(rates.rows, rates.at, rates.stride, slack) == 0


cdef void fill(Block out, double value) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            row(out, i)[j] = value


cdef void copy(Block a, Block out) noexcept nogil:
    cdef Py_ssize_t i
    if a.stride == out.stride == a.columns:
        memcpy(out.at, a.at, a.rows * a.columns * sizeof(double))
        return
    for i in range(a.rows):
        memcpy(row(out, i), row(a, i), a.columns * sizeof(double))


cdef void add(Block a, Block out) noexcept nogil:
    accumulate(a, out, 1)


cdef bint accumulate(Block a, Block out, double tolerance) noexcept nogil:
    """out += a; True if that moved any entry by more than the relative tolerance."""
    cdef Py_ssize_t i
    cdef bint moved = False
    for i in range(a.rows):
        moved |= kernels.accumulate(a.columns, row(a, i), row(out, i), tolerance)
    return moved


cdef void normalise_rows(Block a) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double mass
    for i in range(a.rows):
        mass = total(row(a, i), a.columns)
        if mass != 1:
            for j in range(a.columns):
                row(a, i)[j] /= mass


cdef void row_sums(Block a, double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(a.rows):
        out[i] = kernels.sum(a.columns, row(a, i))


cdef double total(const double *x, Py_ssize_t size) noexcept nogil:
    return kernels.sum(size, x)


cdef double largest(const double *x, Py_ssize_t size) noexcept nogil:
    """The largest of non-negative numbers; NaN if any is."""
    cdef Py_ssize_t i
    cdef double found = 0
    for i in range(size):
        if x[i] > found or x[i] != x[i]:
            found = x[i]
    return found


cdef double dot(const double *x, const double *y, Py_ssize_t size) noexcept nogil:
    cdef double result = 0
    kernels.multiply(1, 1, size, x, size, y, 1, &result, 1, False)
    return result


def matmul(a, b):
    """a @ b for matrices or vectors, on the kernels' thread pool rather than NumPy's."""
    cdef const double[:, ::1] left = np.ascontiguousarray(a, float).reshape(-1, a.shape[a.ndim - 1])
    cdef const double[:, ::1] right = np.ascontiguousarray(b, float).reshape(len(b), -1)
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not chain")
    result = np.zeros((left.shape[0], right.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        multiply_add_skipping_zeros(whole(left), whole(right), whole(out))
    return result.reshape(a.shape[:a.ndim - 1] + b.shape[1:])
