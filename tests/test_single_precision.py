"""A row sum is judged by the precision that it came in."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import close
from scipy import sparse

import qbdcore as qc

STEP = np.array([[0.1, 0.2, 0.7], [0.3, 0.3, 0.4], [0.6, 0.1, 0.3]])
RATES = STEP - np.eye(3)
EXITING = np.array([[-0.3, 0.1, 0.2], [0.1, -0.9, 0.1], [0.3, 0.4, -0.7]])


def blocks(kind, discrete):
    local = STEP * 0.3 if discrete else STEP * 0.3 - np.eye(3)
    return {"down": kind(STEP * 0.6), "local": kind(local), "up": kind(STEP * 0.1)}


def by_rules(kind):
    return qc.DTMC.from_rules(0, lambda n: list(enumerate(kind(STEP)[n])))


def split(kind):
    desks = {name: qc.Station(qc.Exponential(rate=2)) for name in "abc"}
    shares = kind(np.array([0.3, 0.3, 0.4]))
    routes = [qc.Route("in", name, share) for name, share in zip(desks, shares, strict=True)]
    return qc.Network(sources={"in": qc.Poisson(1)}, stations=desks, routes=routes)


CASES = {
    "dtmc": lambda k: qc.DTMC(k(STEP)),
    "sparse": lambda k: qc.DTMC(sparse.csr_array(k(STEP))),
    "frame": lambda k: qc.CTMC(pd.DataFrame(k(RATES))),
    "rules": by_rules,
    "branches": lambda k: qc.HyperExponential(list(k(STEP[0])), [1, 2, 3]),
    "phase type": lambda k: qc.PhaseType(k(STEP[0]), k(EXITING)),
    "discrete": lambda k: qc.DiscretePhaseType(k(STEP[1]), k(EXITING + np.eye(3))),
    "map": lambda k: qc.MAP(k(STEP * 0.3 - np.eye(3)), k(STEP * 0.7)),
    "mmpp": lambda k: qc.MMPP(k(RATES), [1, 2, 3]),
    "qbd": lambda k: qc.QBD(**blocks(k, False)),
    "finite": lambda k: qc.FiniteQBD(**blocks(k, True), levels=9, discrete=True),
    "jumps": lambda k: qc.MG1Type(**blocks(k, False) | {"up": [k(STEP * 0.03), k(STEP * 0.07)]}),
    "routes": split,
}


def answer(value):
    if hasattr(value, "stationary"):
        return value.stationary()
    if hasattr(value, "solve"):
        solution = value.solve()
        return solution.level.mean() if hasattr(solution, "level") else solution.mean_sojourn
    return getattr(value, "interarrival", value).moment(2)


@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
def test_single_precision_gives_the_answer_of_doubles_to_its_own_digits(make):
    value = make(np.float32)
    for each in (value, pickle.loads(pickle.dumps(value))):
        close(answer(each), answer(make(np.float64)), 2e-6)


def test_the_stationary_distribution_of_a_float32_matrix():
    chain = qc.DTMC(np.float32(STEP))
    close(chain.transient(200, initial=np.float32(STEP[0])), np.array([15, 7, 19]) / 41, 1e-6)


def test_a_forgotten_probability_is_still_refused():
    with pytest.raises(qc.ModelError, match="sums to 0.9999"):
        qc.DTMC(np.float32(STEP * 0.99999))
