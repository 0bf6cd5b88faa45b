/* Matrix products over strips of columns, included once for each vector WIDTH.
 * Narrower vectors take the columns that wider ones leave, so no access needs a mask. */

#if WIDTH == 1
typedef double WIDE(vector);
#else
typedef double WIDE(vector) __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#endif

/* A tile of c held in registers; `rows` and `vectors` are constants at each call. */
INLINE void WIDE(tile)(const int rows, const int vectors, const product *p, ptrdiff_t row,
                       ptrdiff_t column)
{
    const ptrdiff_t a_stride = p->a_stride, b_stride = p->b_stride, c_stride = p->c_stride;
    const double *a = p->a + row * a_stride, *b = p->b + column, *const a_end = a + p->k;
    double *c = p->c + row * c_stride + column;
    const WIDE(vector) zero = {0};
    WIDE(vector) sums[TILE_ROWS * 2];

    UNROLL for (int t = 0; t < rows * vectors; t++)
        sums[t] = zero;
    for (; a < a_end; a++, b += b_stride) {
        UNROLL for (int i = 0; i < rows; i++) {
            UNROLL for (int v = 0; v < vectors; v++)
                sums[i * vectors + v] += a[i * a_stride] * ((const WIDE(vector) *)b)[v];
        }
    }
    const int add = p->add;
    UNROLL for (int i = 0; i < rows; i++) {
        WIDE(vector) *out = (WIDE(vector) *)(c + i * c_stride);
        UNROLL for (int v = 0; v < vectors; v++) {
            if (add)
                sums[i * vectors + v] += out[v];
            out[v] = sums[i * vectors + v];
        }
    }
}

INLINE void WIDE(strip)(const int vectors, const product *p, ptrdiff_t column)
{
    ptrdiff_t row = 0;
    /* Eight rows go faster as four and four than as six and two. */
    for (; p->m - row >= TILE_ROWS && p->m - row != 8; row += TILE_ROWS)
        WIDE(tile)(TILE_ROWS, vectors, p, row, column);
    for (; p->m - row >= 4; row += 4)
        WIDE(tile)(4, vectors, p, row, column);
    for (; p->m - row >= 2; row += 2)
        WIDE(tile)(2, vectors, p, row, column);
    if (row < p->m)
        WIDE(tile)(1, vectors, p, row, column);
}

/* Fill the columns from `column` on while whole vectors fit; return the first one left. */
TARGET static ptrdiff_t WIDE(strips)(const product *p, ptrdiff_t column)
{
#if WIDTH == LANES
    if (p->m == 1)
        for (; p->n - column >= 8 * WIDTH; column += 8 * WIDTH)
            WIDE(tile)(1, 8, p, 0, column);
    for (; p->n - column >= 2 * WIDTH; column += 2 * WIDTH)
        WIDE(strip)(2, p, column);
#endif
    if (p->n - column >= WIDTH) {
        WIDE(strip)(1, p, column);
        column += WIDTH;
    }
    return column;
}

#undef WIDTH
