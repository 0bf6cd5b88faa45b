import heapq
import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import close, gth
from scipy.linalg import expm

import qbdcore as qc
from qbdcore.fit._backlog import LOADS, model_waits
from qbdcore.fit._hidden_states import HiddenStates


def bursts(count, seed=0):
    """Runs of about 50 short gaps and 20 long ones."""
    random = np.random.default_rng(seed)
    lengths = random.geometric([1 / 50, 1 / 20], (count // 20, 2)).ravel()
    means = np.resize([0.1, 3.0], len(lengths)).repeat(lengths)[:count]
    return np.cumsum(random.exponential(means))


def replayed_wait(times, work, servers):
    free, total = [0.0] * servers, 0.0
    for time, amount in zip(times.tolist(), work.tolist(), strict=True):
        start = max(time, free[0])
        total += start - time
        heapq.heapreplace(free, start + amount)
    return total / len(times)


def test_a_bursty_trace_predicts_the_wait_of_its_replay():
    times = bursts(30_000)
    stream = qc.fit.arrivals(times, 4)
    close(stream.rate, (len(times) - 1) / np.ptp(times))
    works = np.random.default_rng(1).exponential(1.2, (5, len(times)))
    for servers in (2, 4, 8):
        queue = qc.Queue(arrivals=stream, service=qc.Exponential(mean=1.2), servers=servers)
        replays = [replayed_wait(times, work, servers) for work in works]
        close(queue.solve().wait.mean(), np.mean(replays), 0.1)


def test_the_stated_likelihood_is_that_of_the_matrices():
    times = bursts(1200)
    stream = qc.fit.arrivals(times, 3)
    now = gth(stream.D0 + stream.D1) @ stream.D1
    now, total = now / now.sum(), 0.0
    for gap in np.diff(times):
        now = now @ expm(stream.D0 * gap) @ stream.D1
        total += np.log(now.sum())
        now /= now.sum()
    close(stream.quality.log_likelihood, total / 1199, 1e-9)


def test_poisson_arrivals_get_one_phase():
    times = np.cumsum(np.random.default_rng(0).exponential(size=5000))
    assert qc.fit.arrivals(times, 6).phases == 1


def test_order_and_unit_do_not_matter():
    times = bursts(400)
    plain = qc.fit.arrivals(times, 2)
    assert qc.fit.arrivals(np.random.default_rng(0).permutation(times), 2) == plain
    close(qc.fit.arrivals(times * 2.0**-40, 2).D1 * 2.0**-40, plain.D1, 1e-9)
    dates = pd.Timestamp("2024-03-31", tz="Europe/Paris") + pd.to_timedelta(times, "s")
    close(qc.fit.arrivals(pd.Series(dates), 2).D1, plain.D1, 1e-4)


def test_ties_are_spread_over_the_tick_and_the_fit_pickles():
    times = np.floor(bursts(2000))
    stream = pickle.loads(pickle.dumps(qc.fit.arrivals(times, 2)))
    close(stream.rate, 1999 / np.ptp(times))
    assert "tick of 1" in stream.quality.notes[0]


@pytest.mark.parametrize(
    ("rate", "message"),
    [(lambda t: 0.2 + t, "over eighths"), (lambda t: 1 + np.sin(80 * np.pi * t) / 2, "cycle")],
)
def test_a_drifting_rate_is_warned_of(rate, message):
    random = np.random.default_rng(0)
    times = np.sort(random.random(20_000))
    with pytest.warns(UserWarning, match=message):
        qc.fit.arrivals(times[random.random(20_000) < rate(times) / 1.5], 1)


def test_the_slopes_of_the_waits_match_differences():
    states = HiddenStates(np.array([2, 1]), np.array([0.3, 2]), np.array([[0.9, 0.1], [0.3, 0.7]]))
    states = states.of_mean_one()

    def moved(change):
        transitions = states.transitions * np.exp(change[:4]).reshape(2, 2)
        transitions /= transitions.sum(axis=1, keepdims=True)
        stream = HiddenStates(states.stages, states.means * np.exp(change[4:]), transitions).stream(
            1
        )
        queues = (qc.Queue(arrivals=stream, service=qc.Exponential(mean=x)) for x in LOADS)
        return np.array([queue.solve().customers.mean() for queue in queues]) / LOADS

    differences = [(moved(step) - moved(-step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    close(model_waits(states)[1][:-1], np.transpose(differences), 1e-5)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1], "2 arrivals are too few"),
        ([3, 3, 3, 3], "same time"),
        ([0, 1, np.inf, 3], r"times\[2\] is inf"),
        (np.random.default_rng(0).exponential(size=200), "like gaps"),
        ("log.csv", "real numbers"),
    ],
    ids=range(5),
)
def test_bad_input_is_named(times, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.arrivals(times, 2)
