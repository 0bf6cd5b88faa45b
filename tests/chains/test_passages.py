"""Passages that may never end, from every start at once, and chains of levels over time."""

import math

import numpy as np
import pytest
from oracles import close, random_blocks
from scipy import stats
from scipy.linalg import expm

import qbdcore as qc


def ruin(kind, p=0.4, top=6):
    return kind.from_rules(3, lambda n: [(n + 1, p), (n - 1, 1 - p)] if 0 < n < top else [(n, 1)])


def test_a_rival_outcome_makes_a_passage_defective():
    time = qc.CTMC([[-3, 1, 2], [0, 0, 0], [0, 0, 0]]).passage_time(0, 1)
    close([time.cdf(0.5), time.sf(np.inf), time.probability], [-math.expm1(-1.5) / 3, 2 / 3, 1 / 3])
    close([time.conditional.mean(), time.ppf(1 / 6)], [1 / 3, math.log(2) / 3])
    assert time.mean() == time.std() == time.ppf(0.5) == math.inf
    close((time * 2 + time * 2).cdf(1), stats.gamma.cdf(1.5, 2) / 9)


def test_a_gambler_wins_as_the_closed_form_says():
    steps = ruin(qc.DTMC).passage_time(3, 6)
    close([steps.probability, steps.pmf(3), steps.sf(3)], [1 / (1 + 1.5**3), 0.4**3, 1 - 0.4**3])
    assert (steps.ppf(0.06), steps.ppf(0.5), steps.mean()) == (3, math.inf, math.inf)


@pytest.mark.parametrize("kind", [qc.CTMC, qc.DTMC])
def test_ruin_and_its_mean_time_from_every_start(kind):
    chain = ruin(kind)
    n = np.array(chain.states)
    wins = (1.5**n - 1) / (1.5**6 - 1)
    close(chain.absorption_probabilities()[:, chain.closed_classes().index([6])], wins)
    close(chain.mean_passage_times([0, 6]), (n - 6 * wins) / 0.2)
    assert (chain.mean_passage_times(6) == np.where(n == 6, 0, np.inf)).all()


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", ["QBD", "FiniteQBD", "LevelDependentQBD", "MG1Type", "GIM1Type"])
def test_a_chain_of_levels_over_time_is_its_matrix_exponential(kind, discrete):
    down, local, up = (block / 8 for block in random_blocks(1, 2).values())
    top, within = 4 if kind == "FiniteQBD" else 40, local + np.eye(2) * discrete
    blocks = {"down": down, "local": within, "up": up, "discrete": discrete}
    jumps = {-1: down, 1: up}
    if kind == "MG1Type":
        blocks["up"], jumps[1], jumps[2] = [up / 2, up / 2], up / 2, up / 2
    if kind == "GIM1Type":
        blocks["down"], jumps[-1], jumps[-2] = [down / 2, down / 2], down / 2, down / 2
    if kind == "LevelDependentQBD":
        levels = qc.Level(local=within + down, up=up), qc.Level(down=down, local=within, up=up)
        blocks = {"level": lambda n: levels[min(n, 1)], "discrete": discrete}
    model = getattr(qc, kind)(**blocks, **{"levels": 5} if top == 4 else {})
    landing = {k: np.eye(top + 1)[np.clip(np.arange(top + 1) + k, 0, top)] for k in (0, *jumps)}
    generator = sum(np.kron(landing[k], block) for k, block in (jumps | {0: local}).items())
    step = np.eye(len(generator)) + generator if discrete else expm(generator)
    expected = np.linalg.matrix_power(step, 6)[2 * 3 + 1].reshape(-1, 2).sum(axis=1)
    close(model.transient(6, start=(3, 1)).level.pmf(np.arange(5)), expected[:5], 1e-9)


def test_a_start_outside_the_chain_is_named():
    with pytest.raises(qc.ModelError, match=r"start is \(9, 0\), but the chain has no such level"):
        qc.FiniteQBD(down=[[1]], local=[[-2]], up=[[1]], levels=3).transient(1, start=(9, 0))
