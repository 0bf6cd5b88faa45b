"""A figure beyond the doubles is its value, infinite, or one of our errors."""

import math

import mpmath as mp
import pytest
from oracles import close

import qbdcore as qc


def walk(kind, top):
    rules = lambda n: [(min(n + 1, top), 0.01), (max(n - 1, 0), 0.99)]  # noqa: E731
    return kind.from_rules(0, rules).passage_time(0, top)


def mean_of_walk(top):
    return mp.fsum((99 ** mp.mpf(n + 1) - 1) / mp.mpf("0.98") for n in range(top))


@pytest.mark.parametrize("kind", [qc.CTMC, qc.DTMC])
def test_a_rare_passage_is_as_good_as_memoryless(kind):
    close([walk(kind, 80).mean(), walk(kind, 80).std()], float(mean_of_walk(80)), 1e-9)
    close(walk(kind, 20).moment(7), float(math.factorial(7) * mean_of_walk(20) ** 7), 1e-9)
    assert walk(kind, 80).var() == walk(kind, 20).moment(8) == math.inf


@pytest.mark.parametrize("kind", [qc.CTMC, qc.DTMC])
def test_a_mean_or_a_median_beyond_the_doubles_is_refused(kind):
    for question in (walk(kind, 200).mean, lambda: walk(kind, 160).ppf(0.5)):
        with pytest.raises(qc.ConvergenceError, match="beyond the range of doubles"):
            question()


def test_emptying_800_busy_servers_takes_longer_than_doubles_can_say():
    chain = qc.CTMC.from_rules(800, lambda n: [(min(n + 1, 1000), 800.0), (max(n - 1, 0), n)])
    for question in (chain.passage_time(800, 0).mean, lambda: chain.mean_passage_times(0)):
        with pytest.raises(qc.ConvergenceError):
            question()


def test_a_busy_period_of_450_servers_serves_a_nearly_geometric_number():
    desk = qc.Queue(
        arrivals=qc.Poisson(400), service=qc.Exponential(rate=1), servers=450, capacity=500
    )
    served = desk.solve().served_per_busy_period
    close([served.mean(), served.std()], float(mp.exp(400)), 0.01)
    assert served.moment(2) == math.inf


def test_high_moments_of_a_long_chain_are_kept_or_infinite():
    level = qc.FiniteQBD(down=[[2]], local=[[-3]], up=[[1]], levels=10**15).solve().level
    close(level.moment(30), float(mp.polylog(-30, 0.5) / 2), 1e-9)
    assert (
        qc.FiniteQBD(down=[[1]], local=[[-2]], up=[[1]], levels=10**15).solve().level.moment(30)
        == math.inf
    )
