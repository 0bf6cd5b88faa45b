import numpy as np
import pytest
from effort import cases
from oracles import close
from random_models import any_duration, any_stream, any_unit, pick

import qbdcore as qc

ONE = qc.Exponential(rate=1)
MOMENTS = {"one_moment": 1, "two_moments": 2, "three_moments": 3, "five_moments": 5}


def test_the_ipp_of_an_overflow_switches_as_the_queue_fills_and_frees():
    overflow = qc.Queue(arrivals=qc.Poisson(2), service=ONE, capacity=3).solve().overflow
    found = qc.fit.stand_in(overflow, "ipp")
    close([found.peak_rate, found.on_rate, found.off_rate], [2, 2 * 4 / (1 + 2 + 4), 1])


def test_phases_with_the_same_future_are_joined_without_loss():
    source = qc.IPP(3, 1, 2)
    merged = source.superpose(source).superpose(source)
    small = qc.fit.stand_in(merged, phases=6)
    generator = [[-3, 3, 0, 0], [2, -4, 2, 0], [0, 4, -5, 1], [0, 0, 6, -6]]
    assert small.phases == 4
    close(small.autocorrelation([1, 5]), qc.MMPP(generator, [0, 3, 6, 9]).autocorrelation([1, 5]))


@pytest.mark.parametrize("rates", [[1, 2, 3], [3, 2, 1]])
def test_a_phase_with_nearly_all_the_time_is_parted_from_the_others(rates):
    stream = qc.MMPP([[-2e-18, 1e-18, 1e-18], [1, -1, 0], [1, 0, -1]], rates)
    close(qc.fit.stand_in(stream, phases=2).interarrival.var(), 1 / rates[0] ** 2)


@pytest.mark.parametrize("seed", cases(25))
def test_each_stand_in_keeps_what_it_promises_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    unit = any_unit(rng)
    arrivals = any_stream(rng, pick(rng, 1e-3, 0.5, 1, 5) / unit)
    solution = qc.Queue(arrivals=arrivals, service=any_duration(rng, unit), capacity=4).solve()
    stream = pick(rng, arrivals, solution.departures, solution.overflow)

    def moments(stream, count):
        return [(stream.interarrival * stream.rate).moment(k + 1) for k in range(count)]

    for kind, count in {**MOMENTS, "correlated": 2, "ipp": 1, "lumped": 1}.items():
        found = qc.fit.stand_in(stream, kind, phases=3 if kind == "lumped" else None)
        close([found.rate, *moments(found, count)], [stream.rate, *moments(stream, count)], 1e-7)
        if kind == "correlated":
            close(1 + found.autocorrelation(1), 1 + stream.autocorrelation(1), 1e-9)
    assert found.phases <= 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "two_moment"}, "Did you mean 'two_moments'"),
        ({"kind": "ipp", "phases": 3}, "only .lumped. takes it"),
        ({"phases": 0}, "phases is 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.stand_in(qc.Poisson(1), **arguments)
