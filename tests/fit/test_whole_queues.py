"""Logs are made up with a known truth, and each fit is solved exactly and set beside the replay."""

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.fit import _calibration, _candidate

DESK = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=4), servers=12)
SHAPE = np.array([20, 50, 70, 40, 60, 30])


@pytest.fixture(autouse=True)
def _short_simulations(monkeypatch):
    monkeypatch.setattr(_candidate, "_CUSTOMERS", 100_000)


def poisson(random, rates, lengths):
    lengths = np.broadcast_to(lengths, len(rates))
    counts = random.poisson(rates * lengths)
    starts = (np.cumsum(lengths) - lengths).repeat(counts)
    return np.sort(starts + lengths.repeat(counts) * random.random(counts.sum()))


def behaves_like(model, times, work, servers):
    """The mean wait and its 95th percentile are within a factor of 1.35 of the replay's."""
    found, replayed = model.solve().wait, qc.replay(times, work, servers=servers).wait
    assert 1 / 1.35 < found.mean() / replayed.mean() < 1.35
    assert found.sf(replayed.ppf(0.95) / 1.35) > 0.05 > found.sf(replayed.ppf(0.95) * 1.35)


def test_a_steady_log_gives_its_own_queue_and_a_quality_at_three_staffings():
    random = np.random.default_rng(1)
    times, work = random.exponential(1, 30_000).cumsum(), random.gamma(3, 1, 30_000)
    model = qc.fit.queue(times + 1.7e9, work, servers=4)
    assert (type(model), type(model.arrivals), model.service.phases) == (qc.Queue, qc.Poisson, 3)
    close([model.arrivals.rate, model.service.mean(), model.service.scv()], [1, 3, 1 / 3], 0.03)
    quality = model.quality
    close(quality.data["mean wait, 4 servers"], qc.replay(times, work, servers=4).wait.mean(), 1e-5)
    assert quality.fit["p95 wait, 4 servers"] == model.solve().wait.ppf(0.95)
    assert len(quality.data) == 6
    assert "predicted" in str(quality)


def test_work_that_comes_with_the_bursts_is_allowed_for():
    random = np.random.default_rng(0)
    lengths = random.exponential(np.resize([40, 10], 300))
    times = poisson(random, np.resize([0.7, 2.5], 300), lengths)
    work = random.exponential(2 + 5 * (np.searchsorted(lengths.cumsum(), times) % 2))
    behaves_like(qc.fit.queue(times, work, servers=12), times, work, 12)


@pytest.mark.parametrize(("swing", "growth", "servers"), [(0.5, 0, 7), (0, 0.8, 9), (0.3, 0, 6)])
def test_drift_in_the_rate_or_the_work_gives_a_timeline(swing, growth, servers):
    random = np.random.default_rng(2)
    times = poisson(random, 1 + swing * np.sin(np.arange(60) / 6), 60)
    work = random.exponential(np.linspace(5, 5 + 5 * growth, len(times)))
    model = qc.fit.queue(times, work, servers=servers)
    assert isinstance(model, qc.Timeline)
    assert 1 < len(model.lengths) <= len(times) / 100
    behaves_like(model, times, work, servers)


def test_coarse_stamps_are_spread_and_so_are_not_taken_for_batches():
    random = np.random.default_rng(3)
    times, work = random.exponential(0.05, 20_000).cumsum(), random.exponential(0.2, 20_000)
    model = qc.fit.queue(np.floor(times), work, servers=6)
    behaves_like(model, times, work, 6)
    assert "tick of 1" in model.quality.notes[0]


def test_a_model_that_misses_its_replay_warns(monkeypatch):
    monkeypatch.setattr(_calibration, "_MEMORIES", ())
    times = np.random.default_rng(0).exponential(10, 600).cumsum().repeat(8) + np.arange(4800) / 1e4
    with pytest.warns(UserWarning, match="times that of the replay.*try a shorter interval"):
        qc.fit.queue(times, np.full(4800, 2.0), servers=3, period=1000)


def days(random, volumes):
    rates = np.outer(volumes, np.r_[np.zeros(9), SHAPE, np.zeros(9)]).ravel() / 3600
    return poisson(random, rates, 3600)


def test_a_period_makes_each_whole_past_day_a_scenario():
    random = np.random.default_rng(4)
    times = days(random, [1, 0.6, 1.4, 0, 0.8, 1.3, 1, 1])
    times = times[times < 7.5 * 86400]
    dates = pd.Timestamp("2024-03-05") + pd.to_timedelta(times, "s")
    work = random.exponential(240, len(times))
    model = qc.fit.queue(dates, work, servers=7, period="day", interval="1h")
    assert (len(model.scenarios), model.lengths) == (6, (3600,) * 24)
    hours = np.bincount((times[times < 7 * 86400] // 3600 % 24).astype(int), minlength=24)
    assert np.array(model.changes["arrivals.rate"]) * 3600 * 6 == pytest.approx(hours)
    assert "mean wait, later days from the earlier" in model.quality.data
    assert "only in part" in model.quality.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "week"}, "shorter than its period of 7 d"),
        ({"period": "day", "interval": "5min"}, "too short for .* rows.*Use an interval of 15 min"),
        ({"period": "day", "interval": "7h"}, "does not divide"),
        ({"period": "fortnight"}, 'like "day"'),
        ({"interval": 60}, "those of a period"),
        ({"durations": [1, 2]}, "do not line up"),
    ],
)
def test_a_log_that_cannot_fill_its_intervals_is_refused(options, message):
    times = days(np.random.default_rng(0), [1, 1, 1])
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.queue(times, **{"durations": np.ones(len(times)), "servers": 2} | options)


def test_truly_alike_days_give_their_mean_alone():
    counts = np.random.default_rng(0).poisson(SHAPE, (40, 6))
    day = qc.fit.counts(DESK, counts, lengths=30)
    assert day.scenarios is None
    close(day.changes["arrivals.rate"], counts.mean(axis=0) / 30)


@pytest.mark.parametrize("shape", [(600, 1), (600, 6)], ids=["whole days", "each interval"])
def test_the_scenarios_vary_as_the_true_rates_do_and_not_as_the_counts(shape):
    random = np.random.default_rng(0)
    rates = SHAPE * random.gamma(64, 1 / 64, shape)
    day = qc.fit.counts(DESK, counts := random.poisson(rates), lengths=1)
    found = np.array([x["arrivals.rate"] for x in day.scenarios])
    close(found.std(axis=0), rates.std(axis=0), 0.15)
    close(found.mean(axis=0), counts.mean(axis=0))
    assert (counts.std(axis=0) > 1.25 * rates.std(axis=0)).all()


def test_a_fit_of_counts_is_near_their_replay():
    counts = np.random.default_rng(0).poisson(SHAPE, (300, 6))
    quality = qc.fit.counts(DESK, counts, lengths=30, servers=[4, 8, 11, 7, 10, 6]).quality
    close(list(quality.fit.values()), list(quality.data.values()), 0.25)
    assert len(quality.fit) == 8


def test_counts_that_grow_are_warned_of_and_bad_ones_refused():
    with pytest.warns(UserWarning, match="later days bring .* more"):
        qc.fit.counts(DESK, np.outer(np.linspace(1, 2, 12), SHAPE), lengths=30)
    with pytest.raises(qc.ModelError, match=r"counts\[0, 1\] is nan"):
        qc.fit.counts(DESK, [[1, np.nan]], lengths=30)
    with pytest.raises(qc.ModelError, match="servers"):
        qc.fit.counts(DESK, [[1, 2]], lengths=30, servers=[1, 2, 3])
