/* The kernels of vector.h, written once. The including file sets LANES, the doubles in a vector;
 * TARGET, the attribute that allows its instructions; and the table's KERNELS and KERNELS_NAME. */
#include <float.h>

#ifdef __GNUC__
#define INLINE TARGET static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#else
#define INLINE static __forceinline
#define UNROLL
#endif

#define JOIN_NOW(name, width) name##_##width
#define JOIN(name, width) JOIN_NOW(name, width)
#define WIDE(name) JOIN(name, WIDTH)

/* Six rows of two vectors, with their operands, fill sixteen registers. */
#define TILE_ROWS 6

typedef struct {
    ptrdiff_t m, n, k, a_stride, b_stride, c_stride;
    const double *a, *b;
    double *c;
    int add;
} product;

#define WIDTH 1
#include "vector_strips.h"
#if LANES >= 2
#define WIDTH 2
#include "vector_strips.h"
#endif
#if LANES >= 4
#define WIDTH 4
#include "vector_strips.h"
#endif
#if LANES >= 8
#define WIDTH 8
#include "vector_strips.h"
#endif

#define vector JOIN(vector, LANES)

/* The sum of x, weighted by y unless that is NULL. */
INLINE double weighted_sum(ptrdiff_t n, const double *x, const double *y)
{
    double total = 0;
    ptrdiff_t j = 0;
    if (n >= 2 * LANES) {
        const vector zero = {0};
        vector even = zero, odd = zero;
        for (; n - j >= 2 * LANES; j += 2 * LANES) {
            vector first = *(const vector *)(x + j), second = *(const vector *)(x + j + LANES);
            if (y) {
                first *= *(const vector *)(y + j);
                second *= *(const vector *)(y + j + LANES);
            }
            even += first;
            odd += second;
        }
        double lanes[LANES];
        *(vector *)lanes = even + odd;
        UNROLL for (int lane = 0; lane < LANES; lane++)
            total += lanes[lane];
    }
    for (; j < n; j++)
        total += y ? x[j] * y[j] : x[j];
    return total;
}

TARGET static double sum(ptrdiff_t n, const double *x)
{
    return weighted_sum(n, x, NULL);
}

TARGET static void multiply(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const double *a,
                            ptrdiff_t a_stride, const double *b, ptrdiff_t b_stride, double *c,
                            ptrdiff_t c_stride, int add)
{
    if (n == 1 && b_stride == 1 && (k > 16 || m == 1)) {
        for (ptrdiff_t i = 0; i < m; i++)
            c[i * c_stride] = weighted_sum(k, a + i * a_stride, b) + (add ? c[i * c_stride] : 0);
        return;
    }
    const product p = {m, n, k, a_stride, b_stride, c_stride, a, b, c, add};
    ptrdiff_t column = 0;
#if LANES >= 8
    column = strips_8(&p, column);
#endif
#if LANES >= 4
    column = strips_4(&p, column);
#endif
#if LANES >= 2
    column = strips_2(&p, column);
#endif
    strips_1(&p, column);
}

/* Gauss-Jordan elimination on rows padded to a constant `width`. Each pivot is the sum of the
 * rates that still leave its state, so nothing is subtracted. */
INLINE int invert_padded(const int width, ptrdiff_t n, double *rates, ptrdiff_t stride,
                         const double *given_slack)
{
    /* A window on this array clears one column; a scalar store would stall the vector loads. */
    static const double one_hole[2 * QBD_LEAF] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1,
                                                  0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    double a[QBD_LEAF][QBD_LEAF], slack[QBD_LEAF];
    for (ptrdiff_t i = 0; i < n; i++) {
        UNROLL for (int j = 0; j < width; j++)
            a[i][j] = j < n ? rates[i * stride + j] : 0;
        slack[i] = given_slack[i];
    }
    for (ptrdiff_t k = 0; k < n; k++) {
        double pivot = slack[k];
        for (ptrdiff_t j = k + 1; j < n; j++)
            pivot += a[k][j];
        if (!(pivot >= DBL_MIN && pivot <= DBL_MAX))
            return 1;
        const double reciprocal = 1 / pivot, leak = slack[k] * reciprocal;
        const vector *keep = (const vector *)(one_hole + QBD_LEAF - k);
        vector pivot_row[QBD_LEAF / LANES];
        UNROLL for (int v = 0; v < width / LANES; v++)
            pivot_row[v] = (((vector *)a[k])[v] * keep[v] + (1 - keep[v])) * reciprocal;
        for (ptrdiff_t i = 0; i < n; i++) {
            const double rate = a[i][k];
            UNROLL for (int v = 0; v < width / LANES; v++)
                ((vector *)a[i])[v] = ((vector *)a[i])[v] * keep[v] + rate * pivot_row[v];
            slack[i] += rate * leak;
        }
        UNROLL for (int v = 0; v < width / LANES; v++)
            ((vector *)a[k])[v] = pivot_row[v];
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        UNROLL for (int j = 0; j < width; j++)
            if (j < n)
                rates[i * stride + j] = a[i][j];
    }
    return 0;
}

TARGET static int invert(ptrdiff_t n, double *rates, ptrdiff_t stride, const double *slack)
{
    if (n == QBD_LEAF)
        return invert_padded(QBD_LEAF, QBD_LEAF, rates, stride, slack);
    if (n > 8)
        return invert_padded(QBD_LEAF, n, rates, stride, slack);
    return invert_padded(8, n, rates, stride, slack);
}

TARGET static int accumulate(ptrdiff_t n, const double *x, double *total, double tolerance)
{
    ptrdiff_t settled = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        total[j] += x[j];
        settled += x[j] <= tolerance * total[j];
    }
    return settled < n;
}

TARGET static void step(const qbd_slices *matrix, ptrdiff_t first, ptrdiff_t stop, const double *x,
                        double *y)
{
    enum { VECTORS = QBD_SLICE / LANES };
    const qbd_slices a = *matrix;
    const qbd_diagonal *diagonal = a.diagonals + a.first_diagonal[first];
    const vector zero = {0};
    for (ptrdiff_t slice = first; slice < stop; slice++) {
        const qbd_diagonal *const end = a.diagonals + a.first_diagonal[slice + 1];
        vector sums[VECTORS];
        UNROLL for (int v = 0; v < VECTORS; v++)
            sums[v] = zero;
        for (; diagonal < end; diagonal++) {
            const vector *from = (const vector *)(x + slice * QBD_SLICE + diagonal->offset);
            const ptrdiff_t line = diagonal->line;
            if (line < 0) {
                const double value = a.table[(-1 - line) * QBD_SLICE];
                UNROLL for (int v = 0; v < VECTORS; v++)
                    sums[v] += value * from[v];
            } else {
                const vector *values = (const vector *)(a.table + line * QBD_SLICE);
                UNROLL for (int v = 0; v < VECTORS; v++)
                    sums[v] += values[v] * from[v];
            }
        }
        UNROLL for (int v = 0; v < VECTORS; v++)
            ((vector *)(y + slice * QBD_SLICE))[v] = sums[v];
    }
    for (ptrdiff_t e = a.first_entry[first], end = a.first_entry[stop]; e < end; e++)
        y[a.entries[e].column] += a.entries[e].value * x[a.entries[e].row];
}

const qbd_vector_kernels KERNELS = {KERNELS_NAME, multiply, invert, sum, accumulate, step};
