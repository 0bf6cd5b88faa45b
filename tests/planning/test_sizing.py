import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from effort import cases
from oracles import close
from scipy import stats

import qbdcore as qc
from qbdcore.planning import _search

ONE = qc.Exponential(rate=1)
MM1 = qc.Queue(arrivals=qc.Poisson(0.5), service=ONE)


def fewest_by_erlang_c(erlangs, within, late):
    servers, blocking = 0, 1.0
    while True:
        servers += 1
        blocking = erlangs * blocking / (servers + erlangs * blocking)
        if servers > erlangs:
            delay = servers * blocking / (servers - erlangs * (1 - blocking))
            if delay * math.exp(-(servers - erlangs) * within) <= late:
                return servers


@pytest.mark.parametrize("start", [1, 9_999, 10_050, 30_000, 400_000])
def test_ten_thousand_erlangs_are_sized_in_few_solves(start):
    desk = qc.Queue(arrivals=qc.Poisson(1e4), service=ONE, servers=start)
    best = qc.smallest(desk, "servers", until=lambda s: s.delay_probability <= 0.01)
    assert best.value == best.model.servers == fewest_by_erlang_c(1e4, 0, 0.01)
    assert len(best.tried) <= 25


@pytest.mark.parametrize("seed", cases(20))
def test_the_fewest_servers_are_those_of_erlang_c(seed):
    random = np.random.default_rng(seed)
    erlangs, unit, late = 10 ** random.uniform([-3, -12, -12], [3, 12, -0.1])
    desk = qc.Queue(
        arrivals=qc.Poisson(erlangs / unit),
        service=qc.Exponential(mean=unit),
        servers=random.integers(1, 2000),
    )
    best = qc.smallest(desk, "servers", f"wait.sf({unit / 10}) <= {late}")
    assert best.value == fewest_by_erlang_c(erlangs, 0.1, late)


@pytest.mark.parametrize("start", [1e-9, 0.5, 1, 1e9])
def test_the_highest_rate_gives_the_target_sojourn(start):
    desk = qc.Queue(arrivals=qc.Poisson(start), service=ONE)
    best = qc.largest(desk, "arrivals.rate", "mean_sojourn <= 7")
    close(best.value, 6 / 7, 2e-9)
    assert best.solution.mean_sojourn <= 7


def test_a_target_may_lie_toward_instability():
    close(qc.smallest(MM1, "arrivals.rate", "utilization >= 0.99").value, 0.99, 2e-9)
    busy = qc.Queue(arrivals=qc.Poisson(30), service=ONE)
    assert qc.largest(busy, "servers", "utilization >= 70%").value == 42
    assert qc.smallest(busy, "servers", lambda s: True).value == 31


@pytest.mark.parametrize("start", [1, 11, 14, 40, 300])
def test_targets_may_pull_in_opposite_ways(start):
    desk = qc.Queue(arrivals=qc.Poisson(10), service=ONE, servers=start)
    fewest, targets = (
        fewest_by_erlang_c(10, 0, 0.2),
        ["delay_probability<=0.2", "utilization>=0.65"],
    )
    assert qc.smallest(desk, "servers", targets).value == fewest
    assert qc.largest(desk, "servers", targets).value == 15
    with pytest.raises(qc.ModelError, match="no value"):
        qc.smallest(desk, "servers", [targets[0], "utilization >= 0.8"])


@pytest.mark.parametrize("seed", cases(60))
def test_a_search_agrees_with_trying_every_value(seed):
    random = np.random.default_rng(seed)
    (least, most), edge = sorted(random.integers(0, 60, 2)), random.integers(-20, 60) + 0.5
    stable_side, start = random.choice([1, -1]), int(random.integers(least, most + 1))
    limits = [(random.choice([1, -1]), random.integers(60)) for _ in range(random.integers(1, 3))]

    def model(n=start):
        if n % 1 or not least <= n <= most:
            raise qc.ModelError("invalid")
        return SimpleNamespace(solve=lambda method: solved(n))

    def solved(n):
        if stable_side * (n - edge) < 0:
            raise qc.UnstableError("unstable", 1 + abs(n - edge) / 7)
        return n

    targets = [lambda n, side=side, limit=limit: side * (n - limit) >= 0 for side, limit in limits]
    stable = (n for n in range(least, most + 1) if stable_side * (n - edge) > 0)
    good = [n for n in stable if all(target(n) for target in targets)]
    for search, end in ((qc.smallest, min), (qc.largest, max)):
        if good:
            assert search(model, "n", targets, between=(least, 99)).value == end(good)
        else:
            with pytest.raises(qc.ModelError, match="no value"):
                search(model, "n", targets, between=(least, 99))


def test_the_least_room_starts_from_none():
    # M/M/1/K at load 1/2 loses 1 / (2 ** (K + 1) - 1).
    assert qc.smallest(MM1, "capacity", "blocking_probability < 1e-30").value == 99
    three = qc.Queue(arrivals=qc.Poisson(0.5), service=ONE, servers=3)
    assert qc.smallest(three, "capacity", "blocking_probability < 0.5").value == 3


def test_a_search_ends_at_the_edge_of_what_is_valid():
    lossy = qc.Queue(arrivals=qc.Poisson(5), service=ONE, capacity=9)
    assert qc.largest(lossy, "servers", "utilization > 0.1").value == 9
    assert qc.largest(lossy, "admission", "utilization > 0").value == 1
    assert qc.smallest(MM1, "feedback", "utilization < 0.9").value == 0
    close(qc.largest(MM1, "feedback", "utilization <= 0.8").value, 0.375, 2e-9)
    assert qc.smallest(MM1, "servers", "wait.mean < 9", between=(4, None)).value == 4


def test_a_function_ties_parameters_together():
    def trunks(lines):
        return qc.Queue(
            arrivals=qc.Poisson(10), service=ONE, servers=len(range(lines)), capacity=lines
        )

    # Erlang B at 10 erlangs: 0.0129 with 17 lines and 0.0071 with 18.
    assert qc.smallest(trunks, "lines", ["blocking_probability <= 1%"]).value == 18


def test_a_service_level_counts_those_who_give_up_or_are_lost():
    # One waiting place: a customer is served first with chance 1/2, after a wait at rate 2.
    desk = qc.Queue(arrivals=qc.Poisson(1), service=ONE, capacity=2, patience=ONE)
    table = qc.sweep(desk, {"servers": [1]}, ["service_level(0.7)"])
    close(table.iloc[0, 1], 0.4 + 0.4 * (1 - math.exp(-1.4)) / 2)


@pytest.mark.parametrize(
    ("parameter", "until", "message"),
    [
        ("sevrers", "wait.mean < 1", "Did you mean 'servers'"),
        ("arrivals.rat", "wait.mean < 1", "'arrivals.rat'. Did you mean 'rate'"),
        ("servers.x", "wait.mean < 1", "no parts"),
        ("service", "wait.mean < 1", "one number"),
        ("servers", "wiat.mean < 1", "Did you mean 'wait'"),
        ("servers", "wait.men < 1", "Did you mean 'mean'"),
        ("servers", "wait < 1", "wait.mean"),
        ("servers", "wait.sf < 1", "one number in brackets"),
        ("servers", "_admitted < 1", "unknown measure"),
        ("servers", "__import__('os').getpid() > 1", "unknown measure"),
        ("servers", "wait.mean == 1", "not understood"),
        ("servers", "80% within 20 s", "model's own unit"),
        ("servers", 0.2, "until is 0.2"),
        ("servers", "sojourn.mean < 0.5", "Tried: 1, 2, 4.*sojourn.mean is 1"),
        ("arrivals.rate", "wait.mean < 2", "no smallest arrivals.rate"),
        ("arrivals.rate", "utilization > 1", "no value of arrivals.rate"),
    ],
)
def test_bad_input_is_named(parameter, until, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.smallest(MM1, parameter, until)


def level_of_mmck(capacity, erlangs=10, servers=10, within=0.5):
    """Whoever finds n present waits for n - servers + 1 services at the full rate."""
    n = np.arange(capacity + 1)
    weights = np.cumprod(np.append(1, erlangs / np.minimum(n[1:], servers)))
    in_time = stats.poisson.sf(n - servers, servers * within)
    return weights[:-1] @ in_time[:-1] / weights.sum()


@pytest.mark.parametrize("start", [10, 14, 17, 60, 1000, None])
@pytest.mark.parametrize("share", [0.8, 0.84])
def test_a_service_level_peaks_at_a_middling_capacity(start, share):
    good = [k for k in range(10, 200) if level_of_mmck(k) >= share]
    desk = qc.Queue(arrivals=qc.Poisson(10), service=ONE, servers=10, capacity=start)
    for until in (
        f"{100 * share}% within 0.5",
        lambda s: s.service_level(0.5) >= share,
    ):
        assert qc.smallest(desk, "capacity", until).value == good[0]
        assert qc.largest(desk, "capacity", until).value == good[-1]


@pytest.mark.parametrize("start", [3, 20, 45, 90, 500])
def test_the_better_of_two_ranges_that_meet_a_target_is_found(start):
    def model(n=start):
        if n % 1 or n < 1:
            raise qc.ModelError("invalid")
        solution = SimpleNamespace(gain=max(1 - abs(n - 19) / 2, (n - 79) / 10))
        return SimpleNamespace(solve=lambda method: solution)

    assert qc.smallest(model, "n", "gain > 0").value == 18


def test_a_search_that_grows_slow_does_not_blame_the_target(monkeypatch):
    readings = (2.0**n for n in itertools.count())
    monkeypatch.setattr(_search, "time", SimpleNamespace(perf_counter=lambda: next(readings)))
    desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(2, mean=0.5))
    with pytest.raises(qc.ModelError, match="solves grew slow"):
        qc.smallest(desk, "servers", until="delay_probability <= 1e-40")
