import heapq

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qbdcore as qc


def by_a_heap(times, durations, servers, patience):
    free, waits = [-np.inf] * servers, []
    for time, duration, limit in zip(times, durations, patience, strict=True):
        waits.append(min(wait := max(free[0] - time, 0), limit))
        if wait <= limit:
            heapq.heapreplace(free, time + wait + duration)
    return np.array(waits)


@pytest.mark.parametrize("servers", [1, 2, 3, 7, 8, 100])
@pytest.mark.parametrize("is_patient", [True, False])
def test_the_waits_are_those_of_a_heap_in_any_order_of_the_rows(servers, is_patient):
    random = np.random.default_rng(servers)
    times, work = random.uniform(-500, 1500, 2000), random.exponential(0.98 * servers, 2000)
    patience = None if is_patient else random.exponential(3, 2000)
    order = np.argsort(times)
    limits = np.full(2000, np.inf) if is_patient else patience[order]
    expected = by_a_heap(times[order], work[order], servers, limits)
    found = qc.replay(times, work, servers=servers, patience=patience)
    assert found.waits[order] == pytest.approx(expected, rel=1e-9, abs=1e-10)
    close([found.wait.mean(), found.wait.std()], [expected.mean(), expected.std()], 1e-9)
    close(found.wait.ppf(0.95), np.sort(expected)[1899], 1e-9)
    close(found.service_level(1), np.mean((expected <= 1) & (expected < limits)))
    assert found.abandonment_probability == np.mean(expected == limits)


def test_a_server_who_goes_finishes_and_a_new_one_starts_at_once():
    found = qc.replay([0, 1, 11, 12, 13], [15, 1, 4, 4, 4], servers=[1, 0, 2], lengths=10)
    assert found.waits.tolist() == [0, 19, 9, 9, 11]
    assert found.among([0, 1]).wait.mean() == 9.5


def test_many_days_with_changing_servers_give_the_exact_timeline():
    random, rates, servers = np.random.default_rng(0), np.array([4, 6, 2, 0]), [5, 6, 3, 3]
    counts = random.poisson(np.tile(rates * [3, 3, 3, 60], 8000))
    starts = (69 * np.arange(8000)[:, None] + [0, 3, 6, 9]).ravel()
    times = starts.repeat(counts) + 3 * random.random(counts.sum())
    work = random.exponential(size=len(times))
    found = qc.replay(times, work, servers=servers * 8000, lengths=[3, 3, 3, 60] * 8000)
    desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=1))
    day = qc.Timeline(desk, {"arrivals.rate": rates, "servers": servers}, lengths=[3, 3, 3, 60])
    close(found.wait.mean(), day.solve().wait.mean(), 0.04)


def test_dates_and_their_differences_are_seconds():
    times = pd.to_datetime(["2024-03-04 09:01", "2024-03-04 09:00"])
    work = pd.to_timedelta(["1min", "5min"])
    assert qc.replay(times, work, servers=1).waits.tolist() == [240, 0]
    assert qc.replay(times, work, servers=10**15).delay_probability == 0


@pytest.mark.parametrize(
    ("times", "durations", "options", "message"),
    [
        ([0, 1], [1], {}, "do not line up"),
        ([], [], {}, "a list of times"),
        ([0, np.nan], [1, 1], {}, r"times\[1\] is nan"),
        ([0, 1], [1, -1], {}, r"durations\[1\] is -1"),
        ([0, 1], [1, 1], {"servers": 0}, "servers is 0"),
        ([0, 1], [1, 1], {"servers": [1, 2]}, "Give lengths"),
        ([0, 5], [1, 1], {"servers": [1, 0], "lengths": 2}, "for ever"),
        ([50, 51], [1, 1], {"servers": [1, 2], "lengths": 2}, "run from 0 to 4"),
    ],
)
def test_bad_input_is_refused(times, durations, options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.replay(times, durations, **{"servers": 1} | options)
