/* The innermost loops on non-negative matrices, in one version for each instruction set.
 *
 * Matrices are row-major; a stride is the distance between rows, in doubles. */
#ifndef QBD_VECTOR_H
#define QBD_VECTOR_H

#include <stddef.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define QBD_X86_DISPATCH 1
#endif

/* The largest matrix that `invert` takes. */
#define QBD_LEAF 16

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
} qbd_vector_kernels;

extern const qbd_vector_kernels qbd_baseline;
#ifdef QBD_X86_DISPATCH
extern const qbd_vector_kernels qbd_avx2, qbd_avx512;
#endif

/* The versions that this processor can run, from the slowest; NULL past the last. */
const qbd_vector_kernels *qbd_supported_kernels(int index);

#endif
