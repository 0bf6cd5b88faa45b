/* The innermost loops on non-negative matrices, in one version for each instruction set.
 *
 * Matrices are row-major; a stride is the distance between rows, in doubles. */
#ifndef QBD_VECTOR_H
#define QBD_VECTOR_H

#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define QBD_X86_DISPATCH 1
#endif

/* The largest matrix that `invert` takes. */
#define QBD_LEAF 16

/* A sparse matrix, cut into slices of QBD_SLICE columns. Within a slice, entries that lie on one
 * diagonal are applied as a vector, and the few that do not are applied one by one. */
#define QBD_SLICE 16

typedef struct {
    int32_t offset; /* row minus column */
    int32_t line;   /* of the table; -1 - line where all its QBD_SLICE values are equal */
} qbd_diagonal;

typedef struct {
    int32_t row, column;
    double value;
} qbd_entry;

typedef struct {
    const ptrdiff_t *first_diagonal, *first_entry; /* for each slice, and one past the last */
    const qbd_diagonal *diagonals;
    const qbd_entry *entries;
    const double *table;
} qbd_slices;

typedef struct {
    const char *name;

    /* c = a b, or c += a b if `add`; a is m by k and b is k by n. */
    void (*multiply)(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const double *a, ptrdiff_t a_stride,
                     const double *b, ptrdiff_t b_stride, double *c, ptrdiff_t c_stride, int add);

    /* Replace rates by the inverse of the M-matrix that has their negatives off the diagonal and
     * `slack` as its row sums. The given diagonal is ignored. Returns 1 if it is singular. */
    int (*invert)(ptrdiff_t n, double *rates, ptrdiff_t stride, const double *slack);

    double (*sum)(ptrdiff_t n, const double *x);

    /* total += x. Returns 1 if any x exceeds `tolerance` times its new total, or is NaN. */
    int (*accumulate)(ptrdiff_t n, const double *x, double *total, double tolerance);

    /* y = x a, on the slices from `first` to `stop`. x has a slice of padding at each end. */
    void (*step)(const qbd_slices *a, ptrdiff_t first, ptrdiff_t stop, const double *x, double *y);
} qbd_vector_kernels;

extern const qbd_vector_kernels qbd_baseline;
#ifdef QBD_X86_DISPATCH
extern const qbd_vector_kernels qbd_avx2, qbd_avx512;
#endif

/* The versions that this processor can run, from the slowest; NULL past the last. */
const qbd_vector_kernels *qbd_supported_kernels(int index);

#endif
