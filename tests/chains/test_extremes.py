"""Random chains of levels at any load and in any unit of time, by each method."""

import mpmath as mp
import numpy as np
import pytest
from effort import cases, load_and_unit
from oracles import balanced, close, cut_qbd, exact_g_and_r, floats, gth

import qbdcore as qc

REDUCTIONS = ["auto", "cyclic_reduction", "logarithmic_reduction"]


def loaded_blocks(random, load, unit):
    phases = random.integers(1, 5)
    down, local, up = 10 ** random.uniform(-2, 2, (3, phases, phases)) / unit
    for _ in range(200):
        shares = gth(down + local + up)
        up *= load * (shares @ down).sum() / (shares @ up).sum()
    return balanced(down, local, up)


@pytest.mark.parametrize("seed", cases(10))
def test_a_qbd_agrees_with_mpmath_or_a_classical_method_refuses(seed):
    random = np.random.default_rng(seed)
    load, unit, rtol = load_and_unit(random)
    down, local, up = (blocks := loaded_blocks(random, load, unit)).values()
    (G, R), size = exact_g_and_r(down, local, up), len(up)
    first = mp.matrix([gth(local + down + up @ floats(G)).tolist()])
    sums = (mp.eye(size) - R) ** -1
    first /= sum(first * sums)
    expected = [sum(first * R * sums**2), sum(first), sum(first * R**20 * sums)]
    classical = ["spectral_expansion"] + ["successive_substitution"] * (load < 0.99)
    for method in [*REDUCTIONS, "low_rank", *classical]:
        try:
            level = qc.QBD(**blocks).solve(method).level
        except qc.ConvergenceError:
            assert method in classical
        else:
            close([level.mean(), level.pmf(0), level.sf(19)], list(map(float, expected)), rtol)


@pytest.mark.parametrize("seed", cases(10))
def test_a_finite_chain_agrees_with_plain_elimination(seed):
    random = np.random.default_rng(seed)
    load, unit, _ = load_and_unit(random)
    blocks = loaded_blocks(random, load ** random.choice([1, -1]), unit)
    (down, local, up), count = blocks.values(), random.choice([1, 2, 3, 25])
    listed = [(down, local + down * (n == 0) + up * (n == count - 1), up) for n in range(count)]
    finite, level = qc.FiniteQBD(**blocks, levels=count), qc.Level(**blocks)
    bottom = qc.Level(local=local + down, up=up)
    solutions = [finite.solve("level_reduction"), finite.solve("strip_doubling")]
    for solution in solutions:
        close([solution.probabilities(n) for n in range(count)], cut_qbd(listed), 1e-10)
    cut = [(down, local + down * (n == 0), up) for n in range(count)]
    varying = qc.LevelDependentQBD(lambda n: level if n else bottom, count).solve()
    close([varying.probabilities(n) for n in range(count)], cut_qbd(cut), 1e-10)


@pytest.mark.parametrize("method", REDUCTIONS)
@pytest.mark.parametrize("seed", cases(6))
def test_jumps_that_ignore_the_phase_have_closed_forms(seed, method):
    random = np.random.default_rng(seed)
    load, unit, rtol = load_and_unit(random)
    phases, longest = random.integers(1, 4, 2)
    lengths, shares = np.arange(1, longest + 1), random.dirichlet(np.ones(longest))
    single, *several = random.dirichlet(np.ones(phases), (longest + 1, phases)) / unit
    jumps = [share / (shares @ lengths) * x for share, x in zip(shares, several, strict=True)]

    def local(*blocks):
        return -np.diag(sum(blocks).sum(axis=1))

    ups = [load * jump for jump in jumps]
    level = qc.MG1Type(down=single, local=local(single, *ups), up=ups).solve(method).level
    mean = load / (1 - load) * (shares @ lengths**2 / (shares @ lengths) + 1) / 2
    close([level.mean(), level.pmf(0)], [mean, 1 - load], rtol)

    up = load * single
    level = qc.GIM1Type(down=jumps, local=local(up, *jumps), up=up).solve(method).level
    weights = [mp.mpf(x) for x in shares[::-1].cumsum()[::-1] / (shares @ lengths)]
    ratio = mp.findroot(lambda r: sum(w * r**k for k, w in enumerate(weights, 1)) - load, 1)
    close([level.mean(), level.sf(4)], [float(ratio / (1 - ratio)), float(ratio**5)], rtol)
