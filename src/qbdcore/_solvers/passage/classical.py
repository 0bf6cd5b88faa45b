"""Successive substitution and spectral expansion. Both refuse a process too near instability."""

import numpy as np

from qbdcore._kernels.dense import MMatrix
from qbdcore._kernels.qbd import deflated_substitution, deflating_subspace, substitution
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import not_converged
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.interruptible import interruptible
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._solvers.passage.result import Blocks, Passage, g_residual, passage_from_g
from qbdcore._types import Floats, Mask

# Substitution needs about 30 / (1 - decay rate) steps.
_MAX_SUBSTITUTIONS = 1_000_000
# Roots that lie this near each other are found to about EPSILON over their distance.
_LEAST_ROOT_GAP = 1e-6
# An entry of G below this may be the eigensolver's noise.
_NOISE = 1e-11


def by_substitution(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    g, lost = np.zeros_like(blocks.local), np.ones(len(blocks.local))
    return _settled("successive_substitution", blocks, g, lost, tolerance, reward)


@serial_blas
def by_deflation(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage | None:
    """Substitution from rank one. None unless the phases mix fast and the level drifts down."""
    if not (blocks.down.min() > 0 and blocks.up.min() > 0):
        return None
    g, r, returns = (np.empty(blocks.local.shape) for _ in range(3))
    times = None if reward is None else reward.copy()
    if not deflated_substitution(*blocks, tolerance, g, r, returns, times):
        return None
    return Passage("successive_substitution", g, r, returns, np.zeros(len(g)), times)


def by_spectral_expansion(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    """R from the m smallest roots x of det(up + x local + x^2 down) (Selen, 1.16 to 1.21).

    Their vectors y satisfy y R = x y. A Schur basis of the same space stands in for them, so that
    roots may repeat. That gives small entries only to within rounding of the large ones, so
    substitution then rebuilds them.
    """
    method, m = "spectral_expansion", len(blocks.local)
    down, local, up = blocks.down, off_diagonal(blocks.local), blocks.up
    leaving = (down + local + up).sum(axis=1)
    if not leaving.all():
        raise not_converged(method, f"phase {leaving.argmin()} is never left")
    down, local, up = (block / leaving[:, None] for block in (down, local, up))
    one, zero = np.eye(m), np.zeros((m, m))
    # On the vectors (y, x y), the quadratic equation is linear in x.
    left = np.block([[zero, one], [-up.T, one - local.T]])
    right = np.block([[one, zero], [zero, down.T]])

    def smallest_half(alpha: Floats, beta: Floats) -> Mask:
        angles = np.arctan2(np.abs(alpha), np.abs(beta))
        inside, outside = np.sort(angles)[m - 1 : m + 1]
        if not 2 * (outside - inside) >= _LEAST_ROOT_GAP:
            raise not_converged(method, "a root inside the unit circle is too near one outside")
        return np.asarray(angles < (inside + outside) / 2)

    try:
        basis = interruptible(deflating_subspace, left, right, smallest_half)
        r = np.linalg.solve(basis[:m, :m].T, basis[m:, :m].T)
        g = np.linalg.solve(one - local - r @ down, down)
    except np.linalg.LinAlgError as error:
        raise not_converged(method, "its roots have too few independent vectors") from error
    lost = 1 - g.sum(axis=1)
    lost[lost < _LEAST_ROOT_GAP / 100] = 0
    return _settled(method, blocks, np.where(g > _NOISE, g, 0), lost, tolerance, reward)


def _settled(
    method: str, blocks: Blocks, g: Floats, lost: Floats, tolerance: float, reward: Floats | None
) -> Passage:
    if not substitution(*blocks, max(tolerance, 16 * EPSILON), _MAX_SUBSTITUTIONS, g, lost):
        reason = f"G had not settled after {_MAX_SUBSTITUTIONS:,} steps"
        raise not_converged(method, reason, max(g_residual(blocks, g), lost.max()))
    if reward is None:
        return passage_from_g(method, blocks, g, lost, None)
    if lost.max() > max(tolerance, 16 * EPSILON):
        raise not_converged(method, "G settled before its rows summed to 1", lost.max())
    passage = passage_from_g(method, blocks, g / g.sum(axis=1)[:, None], 0 * lost, None)
    # A rise must be undone before the fall: (-local - up - up G) times = reward.
    drift = blocks.down.sum(axis=1) - blocks.up.sum(axis=1)
    times = MMatrix(blocks.local + blocks.up + passage.returns, drift).solve(reward)
    return passage._replace(times=times)
