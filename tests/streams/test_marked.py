"""Marked streams, and their fit to a log."""

import pickle

import numpy as np
import pytest
from oracles import close

import qbdcore as qc

CALLS = qc.MarkedMAP([[-2, 1], [3, -9]], [np.diag([1, 2]), np.diag([0, 4])])


def test_each_class_and_their_merger_are_the_modulated_streams():
    generator = [[-1, 1], [3, -3]]
    for found, rates in zip(
        [*CALLS.classes, CALLS.merged()], [[1, 2], [0, 4], [1, 6]], strict=True
    ):
        expected = qc.MMPP(generator, rates)
        close([found.D0, found.D1], [expected.D0, expected.D1])


def test_a_superposed_stream_adds_its_class():
    gaps = qc.Erlang(2, mean=0.5)
    both = CALLS.superpose(gaps)
    close([each.rate for each in both.classes], [1.25, 1, 2])
    close(both.classes[2].interarrival.scv(), 0.5)
    close(both.merged([0, 1]).index_of_dispersion(), CALLS.merged().index_of_dispersion())
    assert pickle.loads(pickle.dumps(both)) == both != CALLS


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        ([[[1]], [[2]]], r"D0 \+ arrivals"),
        ([[[2]], [[0]]], "class 1 has no"),
        ([], "must list"),
    ],
)
def test_bad_matrices_are_refused(arrivals, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.MarkedMAP([[-2]], arrivals)


def test_a_fit_finds_the_class_of_the_bursts():
    rng = np.random.default_rng(0)
    in_burst = (rng.random(4000) < 0.05).cumsum() % 2
    times = (rng.exponential(size=4000) * np.where(in_burst, 0.1, 2)).cumsum()
    tiers = np.where(rng.random(4000) < np.where(in_burst, 0.9, 0.2), "gold", "basic")
    log = qc.read_log({"at": times[::-1], "tier": tiers[::-1]}, time="at", classes="tier")
    stream = qc.fit.marked_arrivals(log.open_times, log.classes, 2, order=["gold", "basic"])
    gold, both = stream.arrivals[0].sum(axis=1), sum(stream.arrivals).sum(axis=1)
    close(
        (gold / both)[both.argsort()],
        [(tiers[in_burst == x] == "gold").mean() for x in (0, 1)],
        0.1,
    )
    close(stream.classes[0].rate / stream.rate, (tiers == "gold").mean(), 1e-9)


@pytest.mark.parametrize("switching", [0.01, 0.9])
def test_a_fit_finds_runs_of_a_class(switching):
    rng = np.random.default_rng(0)
    times, labels = rng.exponential(size=8000).cumsum(), (rng.random(8000) < switching).cumsum() % 2
    stream = qc.fit.marked_arrivals(times, labels, 1)
    close(stream.arrivals[1][0].sum() / stream.rate, np.diff(labels).astype(bool).mean(), 0.15)
    close(stream.classes[1].rate / stream.rate, labels.mean(), 1e-9)
    with pytest.raises(qc.ModelError, match="must list each of"):
        qc.fit.marked_arrivals(times, labels, 1, order=[0])
