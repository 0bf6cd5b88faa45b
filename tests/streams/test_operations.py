import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from effort import cases
from event_oracle import EventChain, stream_moves
from oracles import close
from queue_examples import BATCHES, BURSTY, SOMETIMES_INSTANT
from random_models import any_stream, any_unit, pick
from scipy import sparse, stats

import qbdcore as qc

REGULAR = qc.Renewal(qc.Erlang(3, mean=0.5))


def traits(stream):
    gap = stream.interarrival
    gaps = [gap.moment(2), gap.sf(0.7), gap.cdf(0), *(1 + stream.autocorrelation([1, 2]))]
    return [stream.rate, *gaps, *stream.index_of_dispersion([1, math.inf])]


def enumerated(start, rules):
    return qc.BMAP(*EventChain(start, rules).stream("a"))


@pytest.mark.parametrize("second", [REGULAR, BATCHES])
@pytest.mark.parametrize("first", [BURSTY, BATCHES])
def test_a_merged_stream_matches_its_enumerated_chain(first, second):
    def rules(state):
        i, j = state
        yield from (((new, j), rate, ["a"] * k) for new, rate, k in stream_moves(first, i))
        yield from (((i, new), rate, ["a"] * k) for new, rate, k in stream_moves(second, j))

    close(traits(first.superpose(second)), traits(enumerated((0, 0), rules)))


@pytest.mark.parametrize("stream", [BURSTY, REGULAR, BATCHES])
def test_a_thinned_stream_matches_its_enumerated_chain(stream):
    def rules(phase):
        for new, rate, size in stream_moves(stream, phase):
            for kept in range(size + 1):
                yield new, rate * stats.binom.pmf(kept, size, 0.3), ["a"] * kept

    close(traits(stream.thin(0.3)), traits(enumerated(0, rules)))


@pytest.mark.parametrize("n", [1, 2, np.int8(5)])
@pytest.mark.parametrize("stream", [BURSTY, BATCHES])
def test_a_round_robin_matches_its_enumerated_chain(stream, n):
    def rules(state):
        for new, rate, size in stream_moves(stream, state[0]):
            kept, turn = divmod(state[1] + size, int(n))
            yield (new, turn), rate, ["a"] * kept

    close(traits(stream.round_robin(n)), traits(enumerated((0, 0), rules)))


def test_poisson_streams_stay_poisson_or_become_erlang():
    assert qc.Poisson(1).superpose(qc.Exponential(rate=3)).thin(0.5) == qc.Poisson(2)
    close(qc.Poisson(2).round_robin(400).interarrival.sf(230), stats.gamma.sf(460, 400))
    assert qc.BatchPoisson([0, 3]).round_robin(2) == qc.Poisson(3)


def test_a_large_stream_is_sparse():
    gaps = qc.Renewal(qc.Erlang(40, mean=1))
    merged = gaps.superpose(gaps).superpose(gaps)
    assert sparse.issparse(merged.D0)
    close([merged.phases, merged.interarrival.mean()], [40**3, 1 / 3])


def test_gaps_of_zero_make_geometric_batches():
    stream = qc.Renewal(SOMETIMES_INSTANT)
    listed = qc.BMAP(stream.D0, stream.batches)
    close(stream.batches[3], stream.batches[0] * 0.375**3)
    for change in (lambda x: x, lambda x: x.thin(0.25), lambda x: x.round_robin(3)):
        close(traits(change(stream)), traits(change(listed)))
    assert pickle.loads(pickle.dumps(stream)) == stream


def test_merged_streams_with_gaps_of_zero_keep_those_gaps():
    merged = qc.Renewal(SOMETIMES_INSTANT).superpose(qc.Poisson(1))
    close(merged.interarrival.cdf(0), 0.375 / SOMETIMES_INSTANT.mean() / merged.rate)


@pytest.mark.parametrize("switching", [1e-12, 1, 1e9])
def test_the_dispersion_of_two_rates_follows_its_closed_form(switching):
    stream = qc.MMPP(np.array([[-1, 1], [2, -2]]) * switching, [0.5, 3.0])
    spans, pace = [1e-9, 0.3, 40, 1e15], 3 * mp.mpf(switching)
    excess = 2 * (2.5**2 * mp.mpf(2) / 9) / pace / (mp.mpf(4) / 3)
    exact = [1 + excess * (1 + mp.expm1(-pace * t) / (pace * t)) for t in spans]
    close(stream.index_of_dispersion([0, *spans]), [1, *map(float, exact)], 1e-10)
    close(stream.index_of_dispersion(), float(1 + excess))


def test_the_dispersion_of_a_large_stream_follows_from_its_counts():
    # Every 400th of a Poisson number, from a turn at random.
    counts = np.arange(3000)
    rest = counts % 400 / 400
    variance = stats.poisson.pmf(counts, 900) @ (rest * (1 - rest)) + 900 / 400**2
    found = qc.Poisson(1).round_robin(400).index_of_dispersion([900, math.inf])
    close(found, [variance / (900 / 400), 1 / 400], 1e-8)


@pytest.mark.parametrize("seed", cases(25))
def test_rates_and_variances_add_up_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    unit, p, n = any_unit(rng), pick(rng, 1e-12, 0.3, 1 - 1e-9, 1), pick(rng, 1, 2, 7)
    first, second = any_stream(rng, 1 / unit), any_stream(rng, pick(rng, 1e-6, 1) / unit)
    spans = np.array([1e-3, 5, 1e7, math.inf]) * unit

    def variance(stream):
        return stream.index_of_dispersion(spans) / stream.interarrival.mean()

    close(variance(first.superpose(second)), variance(first) + variance(second), 1e-9)
    close(variance(first.thin(p)), p * p * variance(first) + p * (1 - p) * first.rate, 1e-9)
    close(variance(first.round_robin(n))[-1], variance(first)[-1] / n**2, 1e-9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ("BURSTY.thin(0)", qc.ModelError, "no arrivals"),
        ("BURSTY.thin(1.5)", qc.ModelError, "p is 1.5"),
        ("BURSTY.round_robin(0)", qc.ModelError, "n is 0"),
        ("BURSTY.superpose(2.0)", qc.ModelError, "bare number"),
        ("BURSTY.index_of_dispersion(-1)", qc.ModelError, "t is -1"),
        ("BURSTY.round_robin(10**13)", qc.TooLargeError, "phases"),
        ("qc.Renewal(SOMETIMES_INSTANT).round_robin(10**13)", qc.TooLargeError, "phases"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        eval(call)
