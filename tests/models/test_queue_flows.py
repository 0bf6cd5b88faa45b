import itertools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from effort import cases
from event_oracle import LOST, SERVED, QueueEvents, present
from oracles import close, raw_moments, survival
from queue_examples import BATCHES, BURSTY, CYCLIC, ONE, SOMETIMES_INSTANT
from random_models import any_duration, any_stream, any_unit, pick
from scipy import special, stats

import qbdcore as qc

OPTIONS = {
    "patience": qc.Exponential(rate=0.75),
    "admission": [1, 0.9, 0.5, 0.7],
    "speed": lambda n: 1 + n / 2,
}


def solved(arrivals, service=ONE, **options):
    return qc.Queue(arrivals=arrivals, service=service, **options).solve()


def traits(stream):
    gap = stream.interarrival
    return [stream.rate, gap.moment(2), gap.sf(0.7), *(1 + stream.autocorrelation([1, 3]))]


def assert_as_enumerated(queue, room=None, rtol=1e-9):
    exact, solution = QueueEvents(queue, room), queue.solve()
    for period, is_busy in ((solution.idle_period, False), (solution.busy_period, True)):
        stay = exact.stay(lambda state, is_busy=is_busy: (present(state[1]) > 0) == is_busy)
        close(period.sf([0.1, 2]), survival(*stay, [0.1, 2]), rtol)
        close([period.moment(k) for k in (1, 2)], raw_moments(*stay, 2), rtol)
    close(solution.served_per_busy_period.pmf(range(6)), exact.served_per_busy_period(6), rtol)
    close(traits(solution.departures), traits(qc.BMAP(*exact.stream(SERVED))), rtol)
    if solution.blocking_probability:
        close(traits(solution.overflow), traits(qc.BMAP(*exact.stream(LOST))), rtol)
        between = solution.admitted_between_overflows
        close(between.pmf(range(6)), exact.admitted_between_overflows(6), rtol)
        close(between.mean(), 1 / solution.blocking_probability - 1, rtol)


@pytest.mark.parametrize("servers", [1, 2, 4])
@pytest.mark.parametrize(
    "names", [c for k in (0, 3) for c in itertools.combinations(OPTIONS, k)], ids="+".join
)
@pytest.mark.parametrize(
    ("arrivals", "service"), [(BURSTY, CYCLIC), (BATCHES, SOMETIMES_INSTANT)], ids=["one", "batch"]
)
def test_periods_and_streams_match_the_enumerated_events(arrivals, service, names, servers):
    options = {name: OPTIONS[name] for name in names}
    assert_as_enumerated(
        qc.Queue(arrivals=arrivals, service=service, servers=servers, capacity=4, **options)
    )


@pytest.mark.parametrize(
    ("arrivals", "service", "options"),
    [
        (BURSTY, CYCLIC / 8, {"servers": 2}),
        (BURSTY, CYCLIC / 4, {"admission": 0.5}),
        (BATCHES, ONE / 16, {}),
        (qc.Poisson(1.5), CYCLIC, {"admission": [1, 1, 0.1]}),
        (qc.Poisson(2), CYCLIC, {"patience": ONE}),
        (qc.Poisson(0.25), SOMETIMES_INSTANT, {}),
        (qc.Poisson(0.25), qc.PhaseType([0.5], [[-1]]), {"servers": 2}),
    ],
)
def test_an_endless_line_matches_the_enumerated_events(arrivals, service, options):
    assert_as_enumerated(qc.Queue(arrivals=arrivals, service=service, **options), 45, 1e-8)


def test_feedback_is_no_departure():
    repeated = solved(BURSTY, ONE, capacity=3, feedback=0.75)
    close(traits(repeated.departures), traits(solved(BURSTY, ONE * 4, capacity=3).departures))


def test_departures_of_mmc_are_poisson():
    assert solved(qc.Poisson(2.5), servers=3).departures == qc.Poisson(2.5)


def test_the_cut_of_a_stream_is_reported_and_follows_tol():
    queue = qc.Queue(arrivals=qc.Poisson(0.9), service=qc.Erlang(2, mean=1))
    rough, fine = queue.solve(tol=1e-6), queue.solve()
    assert 1e-7 < rough.cut.truncated_mass < 1e-6
    assert rough.departures.phases == 2 * rough.cut.customers + 1 < fine.departures.phases
    close(fine.departures.interarrival.scv(), 1 - 0.9**2 / 2, 1e-12)
    assert solved(BURSTY, capacity=9).cut is None


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.99, 1 - 1e-9])
def test_the_busy_period_of_mm1_has_its_bessel_density_and_catalan_count(load):
    solution, times, n = solved(qc.Poisson(load)), np.array([0.01, 3, 400]), np.array([1, 2, 40])
    root, spare = math.sqrt(load), 1 - load
    density = special.ive(1, 2 * root * times) * np.exp(-times * (1 - root) ** 2) / times / root
    period, served = solution.busy_period, solution.served_per_busy_period
    close(period.pdf(times), density, 1e-9)
    close(period.lst(0.5), 2 / (1.5 + load + math.sqrt((1.5 + load) ** 2 - 4 * load)))
    catalan = special.comb(2 * n - 2, n - 1) / n
    close(served.pmf(n), catalan * load ** (n - 1) / (1 + load) ** (2 * n - 1), 1e-9)
    close(
        [period.mean(), period.var(), served.mean(), served.var()],
        [1 / spare, (1 + load) / spare**3, 1 / spare, load * (1 + load) / spare**3],
        1e-9 + 1e-14 / spare,
    )


def test_quantiles_of_an_endless_busy_period_invert_its_tail():
    period = solved(qc.Poisson(0.8), qc.Erlang(2, mean=1)).busy_period
    close(period.sf(period.isf([0.5, 1e-3, 1e-30])), [0.5, 1e-3, 1e-30], 1e-8)


def test_a_rare_overflow_keeps_its_digits():
    solution, ratio = solved(qc.Poisson(0.125), capacity=60), mp.mpf(0.125)
    loss = float(ratio**60 * (1 - ratio) / (1 - ratio**61))
    close(solution.overflow.interarrival.mean(), 8 / loss)
    between = solution.admitted_between_overflows
    close([between.mean(), between.pmf(0)], [1 / loss - 1, 1 / 9])
    # Losses come in runs of a mean 8 / 7, between which the count is as good as exponential.
    close(between.sf(2 / loss), 7 / 8 * math.exp(-2 * 7 / 8), 1e-9)


def test_the_overflow_of_erlang_b_has_the_peakedness_of_riordan():
    solution = solved(qc.Poisson(8), servers=10, capacity=10)
    mean, held = 8 * solution.blocking_probability, solved(solution.overflow, servers=60).customers
    close([held.mean(), held.var()], [mean, mean * (1 - mean + 8 / (11 + mean - 8))], 1e-10)


def test_a_queue_that_is_almost_never_empty_still_has_an_idle_period():
    arrivals = qc.HyperExponential([0.5, 0.5], [4, 12])
    long, short = (solved(arrivals, capacity=places) for places in (2000, 80))
    close(long.idle_period.sf([0.1, 3]), short.idle_period.sf([0.1, 3]))
    with pytest.raises(qc.ModelError, match="too long for doubles"):
        long.busy_period.mean()


def test_a_huge_buffer_that_never_fills_has_the_periods_of_an_endless_line():
    solution = solved(qc.Poisson(0.5), capacity=10**9)
    close([solution.busy_period.var(), solution.departures.interarrival.var()], [12, 4])


@pytest.mark.parametrize("load", [0.01, 0.999])
def test_general_service_gives_the_busy_period_of_the_same_phase_type(load):
    general, exact = (
        solved(qc.Poisson(load), x) for x in (stats.gamma(2, 0, 0.5), qc.Erlang(2, rate=2))
    )
    for ask, rtol in [
        (lambda s: [*s.busy_period.sf([0.1, 2, 30]), s.busy_period.cdf(0.01)], 1e-6),
        (lambda s: [s.busy_period.ppf(0.5), s.busy_period.pdf(1.5)], 1e-5),
        (lambda s: [s.busy_period.var(), s.busy_period.moment(3), s.busy_period.lst(0.5)], 1e-9),
        (lambda s: [*s.served_per_busy_period.sf([1, 9]), s.served_per_busy_period.var()], 1e-9),
        (lambda s: s.idle_period.sf(2), 1e-12),
    ]:
        close(ask(general), ask(exact), rtol)


def test_a_general_service_that_takes_no_time_ends_no_idle_period():
    solution = solved(qc.Poisson(1), stats.bernoulli(0.25))
    close(solution.idle_period.mean(), 4)
    with pytest.raises(qc.ModelError, match="may be 0"):
        solution.busy_period.mean()


@pytest.mark.parametrize("load", [1e-6, 0.1, 0.75])
def test_md1_serves_a_borel_number(load):
    solution, n = solved(qc.Poisson(load / 2), qc.Deterministic(2)), np.arange(1, 41)
    borel = stats.poisson.pmf(n - 1, load * n) / n
    close(solution.served_per_busy_period.pmf(n), borel, 1e-9)
    close(solution.busy_period.cdf([1.9, 2, 5]), [0, borel[0], borel[:2].sum()])
    close(solution.busy_period.var(), 4 * load / (1 - load) ** 3)


@pytest.mark.parametrize("service", [ONE, qc.Deterministic(1)])
@pytest.mark.parametrize("measure", ["overflow", "admitted_between_overflows"])
def test_a_queue_that_loses_nobody_has_no_overflow(service, measure):
    with pytest.raises(qc.ModelError, match="loses nobody"):
        getattr(solved(qc.Poisson(0.5), service), measure)


def test_gaps_of_zero_arrive_as_geometric_batches():
    stream, sizes = qc.Renewal(qc.PhaseType([0.75], [[-0.5]])), 0.75 * 0.25 ** np.arange(30)
    for options in ({}, {"capacity": 4, "servers": 2}):
        ours, listed = (solved(x, **options) for x in (stream, qc.BatchPoisson(0.5 * sizes)))
        for ask in (
            lambda s: [s.customers.var(), s.wait.sf(1), s.blocking_probability],
            lambda s: [s.busy_period.mean(), s.idle_period.var(), s.departures.interarrival.var()],
        ):
            close(ask(ours), ask(listed), 1e-9)


@pytest.mark.parametrize("options", [{}, {"capacity": 5}])
def test_periods_and_streams_pickle_after_use(options):
    def figures(solution):
        served = solution.served_per_busy_period
        return solution.busy_period.sf(1), served.sf(3), solution.overflow.autocorrelation(1)

    solution = solved(BURSTY, ONE / 2, admission=0.5, **options)
    close(figures(solution), figures(pickle.loads(pickle.dumps(solution))))


@pytest.mark.parametrize("seed", cases(24))
def test_cycles_and_streams_balance_at_any_load_and_unit(seed):
    rng = np.random.default_rng(seed)
    unit, servers, room = any_unit(rng), pick(rng, 1, 2, 5), pick(rng, None, None, 0, 3, 25)
    load = pick(rng, 1e-6, 0.3, 0.9, 1 - 1e-6, 1 - 1e-9, *[1, 50] * (room is not None))
    solution = solved(
        any_stream(rng, load * servers / unit, batches=servers < 5),
        any_duration(rng, unit),
        servers=servers,
        capacity=None if room is None else servers + room,
    )
    idle, busy = solution.idle_period.mean(), solution.busy_period.mean()
    rtol = 1e-9 + (1e-13 / (1 - load) if room is None else 0)
    close(busy / idle, solution.customers.sf(0) / solution.customers.pmf(0), rtol)
    close(solution.served_per_busy_period.mean(), (idle + busy) * solution.throughput, rtol)
    if room is not None or load < 0.5:
        close(solution.departures.interarrival.mean(), 1 / solution.throughput, rtol)
    if room is not None:
        lost = solution.blocking_probability * load * servers / unit
        close(solution.overflow.interarrival.mean(), 1 / lost, rtol)
        close(solution.admitted_between_overflows.mean(), solution.throughput / lost, rtol)
