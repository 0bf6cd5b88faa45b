"""Closed networks, against their chains and against sums in many digits."""

import math

import mpmath as mp
import numpy as np
import pytest
from class_oracle import explored
from effort import LONG
from oracles import close

import qbdcore as qc


def enumerated(demands, population, servers):
    """Each class goes round the stations that it needs, which share their servers."""

    def moves(state):
        present = np.array(state)
        for k, i in zip(*np.nonzero(present), strict=True):
            after, needed = present.copy(), np.flatnonzero(demands[k])
            after[k, i] -= 1
            after[k, needed[(np.searchsorted(needed, i) + 1) % len(needed)]] += 1
            share = min(1, servers[i] / present[:, i].sum())
            yield present[k, i] * share / demands[k, i], tuple(map(tuple, after))

    first = np.outer(population, np.eye(1, len(servers), dtype=int))
    states, generator = explored([tuple(map(tuple, first))], moves)
    return np.array(states), qc.CTMC(generator).stationary()


@pytest.mark.parametrize("seed", range(50 if LONG else 3))
def test_a_random_network_is_its_enumerated_chain(seed):
    rng = np.random.default_rng(seed)
    times, population, servers = rng.uniform(0.1, 2, (3, 4)), [3, 1, 2], rng.integers(1, 4, 3)
    servers = servers if seed % 3 else [1, math.inf, 1]
    times[rng.integers(3), rng.integers(1, 4)] = 0
    states, shares = enumerated(times, population, [math.inf, *servers])
    found = qc.ClosedNetwork(
        demands=times[:, 1:], population=population, think_time=times[:, 0], servers=servers
    ).solve()
    means = np.tensordot(shares, states, 1)
    throughputs = means[:, 0] / times[:, 0]
    close([x.throughput for x in found.classes], throughputs, 1e-11)
    close([x.residence_times for x in found.classes], means[:, 1:] / throughputs[:, None], 1e-11)
    for i, station in enumerate(found.stations):
        present = states[:, :, i + 1].sum(axis=1)
        close(station.customers.pmf(range(7)), np.bincount(present, shares, 7), 1e-11)
        close(station.customers.mean(), shares @ present, 1e-11)
        close(station.utilization, shares @ np.minimum(present / servers[i], 1), 1e-11)


def test_ten_thousand_users_on_many_servers_keep_their_digits():
    weights = [mp.mpf(1)]
    for n in range(1, 10_001):
        weights.append(weights[-1] * (10_001 - n) / 4 / min(n, 2000))
    total, points = mp.fsum(weights), [1200, 2000, 4000]
    found = qc.ClosedNetwork(demands=[1], population=10_000, think_time=4, servers=2000).solve()
    close(
        found.stations[0].customers.pmf(points), [float(weights[n] / total) for n in points], 1e-10
    )
    close(found.throughput, float(mp.fdot(weights, range(10_000, -1, -1)) / total / 4), 1e-12)


@pytest.mark.parametrize(("servers", "error"), [(1, 0.03), ([8, 1, 2], 0.05)])
def test_linearizer_says_so_and_is_near_the_exact_answer(servers, error):
    demands = np.array([[0.1, 0.3, 0.05], [0.4, 0.1, 0.2]]) * servers
    model = qc.ClosedNetwork(
        demands=demands, population=[20, 12], think_time=[6, 5], servers=servers
    )
    rough, exact = model.solve("linearizer"), model.solve()
    assert (exact.accuracy.exact, rough.accuracy.exact) == (True, False)
    for read in (lambda x: x.response_time, lambda x: x.throughput):
        close(list(map(read, rough.classes)), list(map(read, exact.classes)), error)
    close(rough.stations[0].customers.mean(), exact.stations[0].customers.mean(), error)


def test_too_many_classes_for_convolution_are_approximated():
    model = qc.ClosedNetwork(demands=[[1, 0.5]] * 8, population=[100] * 8, think_time=900)
    merged = qc.ClosedNetwork(demands=[1, 0.5], population=800, think_time=900).solve()
    assert not model.solve().accuracy.exact
    close(model.solve().throughput, merged.throughput, 0.001)
    with pytest.raises(qc.TooLargeError, match="linearizer"):
        model.solve("convolution")


def test_the_most_users_within_a_response_time_are_found():
    # Without thinking, two like stations hold an arrival for one service more than there are users.
    model = qc.ClosedNetwork(demands=[1, 1], population=1)
    assert qc.largest(model, "population", until="response_time <= 20.5").value == 19


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demands": [1, -1]}, r"demands\[1\] is -1"),
        ({"demands": [0, 0]}, "takes no time"),
        ({"demands": [[1, 1], [1, 1]]}, "demands has 2 classes"),
        ({"servers": [1, 1, 1]}, "servers has 3 entries"),
        ({"population": 0}, "some user"),
        ({"think_time": -1}, "at least 0"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.ClosedNetwork(**{"demands": [1, 2], "population": 3} | changes)
