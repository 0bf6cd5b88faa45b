"""The Laplace-Stieltjes transform of a phase-type distribution: atom + a inverse(s I - T) exits."""

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import SingularError
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._duration import infinite_transform

_MAX_REFINEMENTS = 40


def laplace_transform(chain: AbsorbingChain, s: complex) -> complex:
    if not chain.initial.any():
        return chain.atom
    if s.imag == 0 or s.real < 0:
        try:
            at_real_part = m_matrix_solver(chain.moves, chain.exits + s.real)
        except SingularError:
            raise infinite_transform(s) from None
        if s.imag == 0:
            starts = chain.initial > 0
            values = chain.initial[starts] * at_real_part.solve(chain.exits)[starts]
            return chain.atom + float(values.sum())
    return chain.atom + _at_complex_point(chain, s)


def _at_complex_point(chain: AbsorbingChain, s: complex) -> complex:
    """By sparse LU, refined by residuals that never form the diagonal, where small exits drown."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    moves, leak = chain.moves, chain.exits + s
    factors = splu((diags_array(moves.row_sums() + leak) - moves.to_scipy()).tocsc())
    x = np.zeros(moves.size, complex)
    for _ in range(_MAX_REFINEMENTS):
        gains = x[moves.columns] - x[moves.rows]
        moved = (moves * gains.real).row_sums() + 1j * (moves * gains.imag).row_sums()
        correction = factors.solve(chain.exits - leak * x + moved)
        x += correction
        if (error := np.abs(correction).max()) <= 1e-13 * np.abs(x).max():
            return complex((chain.initial * x).sum())
    raise ConvergenceError(
        f"the transform at s = {s} is beyond the precision of doubles. Take s further from 0.",
        error / np.abs(x).max(),
    )
