cdef extern from "vector.h" nogil:
    const Py_ssize_t LEAF "QBD_LEAF"
    enum:
        SLICE "QBD_SLICE"

    ctypedef struct Diagonal "qbd_diagonal":
        int offset, line

    ctypedef struct Entry "qbd_entry":
        int row, column
        double value

    ctypedef struct Slices "qbd_slices":
        const Py_ssize_t *first_diagonal
        const Py_ssize_t *first_entry
        const Diagonal *diagonals
        const Entry *entries
        const double *table

cdef extern from "processor.h" nogil:
    unsigned flush_subnormals "qbd_flush_subnormals"()
    void restore_subnormals "qbd_restore_subnormals"(unsigned mode)


# A window on a row-major matrix that someone else owns.
cdef struct Block:
    double *at
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t stride


cdef class Workspace:
    cdef list arrays
    cdef double *free
    cdef Py_ssize_t left
    cdef double *vector(self, Py_ssize_t size) except NULL
    cdef Block block(self, Py_ssize_t rows, Py_ssize_t columns) except *


cdef inline Block whole(const double[:, ::1] matrix) noexcept nogil:
    return Block(<double *>&matrix[0, 0], matrix.shape[0], matrix.shape[1], matrix.shape[1])

cdef inline Block packed(const double *at, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    return Block(<double *>at, rows, columns, columns)

cdef inline Block as_row(const double *at, Py_ssize_t size) noexcept nogil:
    return packed(at, 1, size)

cdef inline Block as_column(const double *at, Py_ssize_t size) noexcept nogil:
    return packed(at, size, 1)

cdef inline double *row(Block a, Py_ssize_t i) noexcept nogil:
    return a.at + i * a.stride

cdef inline Block rows_of(Block a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return Block(row(a, start), stop - start, a.columns, a.stride)

cdef inline Block columns_of(Block a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return Block(a.at + start, a.rows, stop - start, a.stride)


ctypedef void (*Task)(void *context, Py_ssize_t index, int worker) noexcept nogil

cdef void run_tasks(Task task, void *context, Py_ssize_t count, int threads) noexcept nogil
cdef int check_signals() except -1 nogil

cdef int multiply(Block a, Block b, Block out) except -1 nogil
cdef int multiply_add(Block a, Block b, Block out) except -1 nogil
cdef int multiply_add_skipping_zeros(Block a, Block b, Block out) except -1 nogil
cdef void multiply_add_thin(Block a, Block b, Block out) noexcept nogil
cdef void step_slices(
    const Slices *a, Py_ssize_t first, Py_ssize_t stop, const double *x, double *y
) noexcept nogil
cdef bint invert_leaf(Block rates, const double *slack) noexcept nogil

cdef void fill(Block out, double value) noexcept nogil
cdef void copy(Block a, Block out) noexcept nogil
cdef void add(Block a, Block out) noexcept nogil
cdef bint accumulate(Block a, Block out, double tolerance) noexcept nogil
cdef void normalise_rows(Block a) noexcept nogil
cdef void row_sums(Block a, double *out) noexcept nogil
cdef double total(const double *x, Py_ssize_t size) noexcept nogil
cdef double largest(const double *x, Py_ssize_t size) noexcept nogil
cdef double dot(const double *x, const double *y, Py_ssize_t size) noexcept nogil

cdef int factor(Block rates, double *slack, double *scratch) except -1 nogil
cdef int solve(Block factors, Block b) except -1 nogil
cdef int solve_left(Block factors, Block b) except -1 nogil
