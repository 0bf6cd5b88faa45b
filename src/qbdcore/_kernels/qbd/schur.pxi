"""The generalised Schur form by LAPACK. SciPy's own wrapper keeps the GIL, so Ctrl-C must wait."""

import numpy as np

from scipy.linalg.cython_lapack cimport dgges, dtgsen

include "blas_types.pxi"


def deflating_subspace(left, right, select):
    """An orthonormal basis for some eigenvalues of left - x right, in the first columns.

    `select(alpha, beta)` marks the chosen ones among the eigenvalues alpha / beta. It raises
    LinAlgError if they cannot be found, or not be told apart from the others.
    """
    cdef blas_int n = len(left), room = 64 * n + 16, job = 0, one = 1, chosen_count, status, spare
    cdef blas_bint no = False, yes = True
    cdef double unused[2]
    # LAPACK is column-major.
    cdef double[:, ::1] a = np.array(left.T, float, order="C")
    cdef double[:, ::1] b = np.array(right.T, float, order="C")
    cdef double[:, ::1] basis = np.empty((n, n)), values = np.empty((3, n))
    cdef double[::1] work = np.empty(room)
    with nogil:
        dgges(b"N", b"V", b"N", NULL, &n, &a[0, 0], &n, &b[0, 0], &n, &chosen_count,
              &values[0, 0], &values[1, 0], &values[2, 0], unused, &one, &basis[0, 0], &n,
              &work[0], &room, NULL, &status)
    if status:
        raise np.linalg.LinAlgError("the QZ iteration failed")
    real, imaginary, beta = values.base
    marks = np.asarray(select(real + 1j * imaginary, beta), f"i{sizeof(blas_bint)}")
    cdef unsigned char[::1] chosen = marks.view(np.uint8)
    with nogil:
        dtgsen(&job, &no, &yes, <blas_bint *>&chosen[0], &n, &a[0, 0], &n, &b[0, 0], &n,
               &values[0, 0], &values[1, 0], &values[2, 0], unused, &one, &basis[0, 0], &n,
               &chosen_count, unused, unused, unused, &work[0], &room, &spare, &one, &status)
    if status:
        raise np.linalg.LinAlgError("the eigenvalues could not be reordered")
    return basis.base.T
