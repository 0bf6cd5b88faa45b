"""Every count and duration that any model and method yields agrees with itself."""

import math
from contextlib import suppress

import numpy as np
import pytest
from oracles import close
from scipy import stats
from starters import ONLY_STEADY, starter

import qbdcore as qc
from qbdcore._solution import usual_measures
from qbdcore.files._model_file import MODELS

METHODS = "level_reduction strip_doubling explicit_r kronecker cyclic_reduction peeling sparse"
ONE, TWO = qc.Exponential(mean=1), qc.Erlang(2, mean=1)
FLOWS = "idle_period busy_period served_per_busy_period admitted_between_overflows"
OTHERS = {
    "long loop": qc.ClosedTandem(first=ONE, second=ONE, population=20),
    "huge loop": qc.ClosedTandem(
        first=TWO, second=ONE, population=10**6, capacities=(None, 9000), blocking="after_service"
    ),
    "huge line": qc.TransferLine(first=TWO, second=ONE * 1.001, capacity=10**5),
    "long rank": qc.PairedQueue(first=ONE, second=TWO, max_excess=(40, 70)),
    "long queue": qc.Queue(arrivals=qc.BatchPoisson([1, 0.5]), service=TWO, servers=2, capacity=60),
    "small queue": qc.Queue(arrivals=qc.IPP(1, 1, 1), service=TWO, servers=2, admission=0.9),
    "impatient": qc.Queue(arrivals=qc.Poisson(40), service=ONE, servers=35, patience=ONE),
    "balking": qc.Queue(arrivals=qc.Poisson(2), service=TWO, admission=lambda n: 1 / (n + 1)),
    "m/d/1": qc.Queue(arrivals=qc.Poisson(0.6), service=qc.Deterministic(1)),
    "retries": qc.Queue(arrivals=qc.Poisson(0.6), service=TWO, capacity=2, retry=qc.Retry(ONE)),
    "m/g/1": qc.Queue(arrivals=qc.Poisson(0.3), service=stats.gamma(2)),
    "long slowdown": qc.SlowdownQueue(
        arrival_rate=2, servers=2, fast_rate=2, slow_rate=1, capacity=3000
    ),
    "full fluid": starter("fluid_queue", capacity=2.0),
    "two servers": starter("priority_queue", servers=2),
    "in turn": starter(
        "priority_queue",
        servers=2,
        preemptive=False,
        arrival_rates=[0.2, 0.3],
        service_rates=[1, 2],
    ),
}


def distributions(name):
    """Those of every method that takes the model, and those at a time."""
    model, found = OTHERS.get(name) or starter(name), {}
    for method in ["auto", *METHODS.split()] if name in MODELS else ["auto"]:
        try:
            solution = model.solve(method)
        except qc.QbdError:
            assert method != "auto"
            continue
        found |= {f"{method} {key}": x for key, x in usual_measures(solution)}
        for part in [solution, *getattr(solution, "classes", ())] if method == "auto" else ():
            for key in ["wait", "sojourn", *FLOWS.split() * (name in OTHERS)]:
                with suppress(AttributeError, qc.ModelError):
                    found[f"{id(part)} {key}"] = getattr(part, key)
    if name == "timeline":
        found |= dict(usual_measures(model.solve().at(2)))
    elif name in MODELS and name not in ONLY_STEADY:
        found |= dict(usual_measures(model.transient(2)))
    return {id(x): x for x in found.values() if isinstance(x, qc.Count | qc.Duration)}.values()


def check_count(count):
    low, high = count.ppf(1e-13), count.isf(1e-13)
    n = np.unique(np.linspace(low, high, 9).round())
    pmf, cdf, sf = count.pmf(n), count.cdf(n), count.sf(n)
    close(cdf + sf, 1, 1e-9)
    close(count.cdf(n - 1) + pmf, cdf, 1e-8)
    close(count.sf(n - 1), sf + pmf, 1e-8)
    for q in (0.0123, 0.4321, 0.9987):
        step = max(1, high // 1e12)  # near 2**53, doubles cannot tell a value from the next
        assert count.cdf(count.ppf(q) - step) < q <= count.cdf(count.ppf(q)) + 1e-12
        assert count.sf(count.isf(q) - step) > q >= count.sf(count.isf(q)) - 1e-12
    if high - low < 1e5:
        n = np.arange(low - 3, high + 4)
        pmf, scale = count.pmf(n), 1 + abs(count.mean()) + count.std()
        close(scale + pmf @ n, scale + count.mean(), 1e-8)
        close(1 + pmf @ (n - count.mean()) ** 2, 1 + count.var(), 1e-7)
        close(scale**3 + pmf @ n**3, scale**3 + count.moment(3), 1e-6)
    close((count + count + 2).var(), 2 * count.var(), 1e-8)


def check_duration(duration, is_costly):
    mean, atom = duration.mean(), duration.cdf(0)
    q = atom + (1 - atom) * np.array([0.05, 0.5, 0.99])
    x = duration.ppf(q)
    close(duration.isf(1 - q), x, 1e-6)
    close(duration.cdf(x) + duration.sf(x), 1, 1e-6)
    assert (duration.cdf(x * (1 - 1e-4)) < q).all()
    assert (duration.cdf(x * (1 + 1e-4)) > q).all()
    close(duration.moment(2), duration.var() + mean**2, 1e-9)
    assert math.exp(-0.01) <= duration.lst(0.01 / mean) <= 0.99 + 5e-5 * (1 + duration.scv())
    scaled, longer = duration * 60, duration + qc.Exponential(mean=mean)
    close([scaled.mean(), scaled.ppf(q[2]), longer.mean()], [60 * mean, 60 * x[2], 2 * mean], 1e-6)
    close(
        (duration + qc.Deterministic(mean)).sf(x[1] * 1.01 + mean), duration.sf(x[1] * 1.01), 1e-6
    )
    if is_costly:
        return
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, np.geomspace(x[0] / 100, duration.isf(1e-12 * (1 - atom)), 25))
    halves = np.diff(edges)[:, None] / 2
    t, weights = edges[1:, None] + halves * (nodes - 1), halves * weights
    close((weights * duration.sf(t)).sum(), mean, 1e-7)
    close((weights * duration.pdf(t)).sum(axis=1)[:20], -np.diff(duration.sf(edges))[:20], 1e-5)
    # With an exponential added, the density is the rate times what the sum adds to the tail.
    close(longer.pdf(x[2]) * mean, longer.sf(x[2]) - duration.sf(x[2]), 1e-6)


@pytest.mark.parametrize("name", [*MODELS, *OTHERS])
def test_the_functions_and_moments_of_a_distribution_agree(name):
    found = distributions(name)
    assert found
    for each in found:
        if isinstance(each, qc.Count):
            check_count(each)
        elif each.mean():
            is_large = getattr(each, "phases", 0) > 3000 or "busy" in repr(each)
            check_duration(each, is_large or name == "timeline" or "M/G/1" in repr(each))


def test_the_first_node_of_a_balanced_loop_is_uniform():
    count, n = OTHERS["long loop"].solve().queues[0].customers, np.arange(21)
    close([count.cdf(n), count.sf(n)], [(n + 1) / 21, (20 - n) / 21])
    assert count.ppf(0.5) == 10


def test_a_sum_with_an_inverted_wait_is_that_of_its_phase_type_twin():
    wait = OTHERS["m/g/1"].solve().wait
    twin = qc.Queue(arrivals=qc.Poisson(0.3), service=qc.Erlang(2, rate=1)).solve().wait
    close((wait + ONE).sf(3.0), (twin + ONE).sf(3.0), 1e-6)


def test_sums_of_sums_and_of_counts_are_their_closed_forms():
    erlang = qc.ParallelQueues(arrival_rate=1e-30, service_rates=(1, 1)).solve().sojourn
    x = np.array([1e-8, 0.7, 300])
    close((erlang + erlang).sf(x), stats.gamma.sf(x, 2), 1e-9)
    close((erlang + erlang).cdf(x), stats.gamma.cdf(x, 2), 1e-9)
    close((erlang + TWO * 2).ppf([1e-9, 0.9]), stats.gamma.ppf([1e-9, 0.9], 3), 1e-8)
    geometric, n = qc.DiscretePhaseType([1], [[0.75]]) - 1, np.array([0, 3, 500])
    for name in ("pmf", "cdf", "sf"):
        close(getattr(geometric + geometric, name)(n), getattr(stats.nbinom, name)(n, 2, 0.25))
    close(geometric.rvs(20_000, 1).mean(), 3, 0.03)


def test_quantiles_at_the_end_of_the_doubles_come_together_as_they_do_alone():
    arrivals, services = qc.Poisson(0.99 / 1000), [qc.fit.moments(1000.0, 2)]
    wait = qc.HeterogeneousQueue(arrivals=arrivals, services=services).solve().wait
    slowest = wait.rates.argmin()
    expected = (math.log(wait.weights[slowest]) - np.log([1e-310, 1e-320])) / wait.rates[slowest]
    close(wait.isf([1e-310, 1e-320]), expected, 1e-5)
