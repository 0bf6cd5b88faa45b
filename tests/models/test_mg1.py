import math

import mpmath as mp
import numpy as np
import pytest
from oracles import close
from scipy import stats

import qbdcore as qc


def mg1(rate, service, **options):
    return qc.Queue(arrivals=qc.Poisson(rate), service=service, **options).solve()


def erlangs_wait(load, t):
    """P(W > t) in M/D/1, by Erlang's alternating sum."""
    with mp.workdps(60 + int(4 * t)):
        terms = ((mp.mpf(load) * (k - mp.mpf(t))) for k in range(int(t) + 1))
        total = sum(x**k / mp.factorial(k) * mp.exp(-x) for k, x in enumerate(terms))
        return float(1 - (1 - mp.mpf(load)) * total)


@pytest.mark.parametrize("load", [0.05, 0.875, 0.999])
def test_md1_waits_follow_erlangs_formula_at_kinks_and_far_out(load):
    solution, times = mg1(load / 2, qc.Deterministic(2)), [0, 0.3, 0.999, 1, 1.5, 2, 7, 60]
    exact = np.array([erlangs_wait(load, t) for t in times])
    close(solution.wait.sf(2 * np.array(times)), exact, 1e-7)
    close(solution.wait.cdf(2 * np.array(times)), 1 - exact, 1e-7)
    close(solution.sojourn.sf([1.9, 5]), [1, exact[4]], 1e-7)
    close(erlangs_wait(load, solution.wait.isf(load / 1.1) / 2), load / 1.1, 1e-7)


@pytest.mark.parametrize("load", [0.01, 0.875])
def test_md1_counts_follow_the_wait(load):
    """At most n are present exactly if the work left is at most n services."""
    solution, values = mg1(load, qc.Deterministic(1)), np.array([0, 1, 5, 40])
    close(solution.customers.sf(values), [erlangs_wait(load, n) for n in values.tolist()])
    close(solution.waiting.pmf(0), (1 - load) * math.exp(load))
    close(solution.customers.mean(), load + load**2 / (2 * (1 - load)))


@pytest.mark.parametrize("load", [1e-6, 0.6, 0.9999])
@pytest.mark.parametrize("stages", [1, 3])
def test_gamma_service_gives_the_answers_of_its_phases(stages, load):
    found = mg1(load * 1e-3, stats.gamma(stages, scale=1e3 / stages))
    exact = mg1(load * 1e-3, qc.Erlang(stages, mean=1e3))
    for name in ("customers", "waiting"):
        ours, theirs = getattr(found, name), getattr(exact, name)
        values = [0, 1, 2, 30]
        close(
            [*ours.pmf(values), *ours.sf(values)], [*theirs.pmf(values), *theirs.sf(values)], 1e-9
        )
        close(
            [ours.var(), ours.moment(3), ours.ppf(0.5)],
            [theirs.var(), theirs.moment(3), theirs.ppf(0.5)],
            1e-9,
        )
    for name in ("wait", "sojourn"):
        ours, theirs = getattr(found, name), getattr(exact, name)
        times = np.array([100, 2000, 3e4 / (1 - load)])
        for method in ("sf", "cdf", "pdf"):
            close(getattr(ours, method)(times), getattr(theirs, method)(times), 1e-6)
        close([ours.std(), ours.moment(3)], [theirs.std(), theirs.moment(3)], 1e-9)
        close(ours.lst([1e-3, 1e-3 + 2e-3j]), theirs.lst([1e-3, 1e-3 + 2e-3j]), 1e-9)


@pytest.mark.parametrize(
    "service",
    [
        stats.lognorm(1.0, scale=0.5),
        stats.uniform(0.5, 0.7),
        stats.gamma(0.3),
        stats.pareto(2.5, scale=0.5),
    ],
    ids=lambda service: service.dist.name,
)
def test_the_wait_solves_its_renewal_equation(service):
    solution, low = mg1(0.75, service), service.support()[0]
    load = 0.75 * service.mean()
    close(solution.wait.mean(), 0.75 * (service.var() + service.mean() ** 2) / (2 * (1 - load)))
    none = service.expect(lambda t: math.exp(-0.75 * t), epsabs=0, epsrel=1e-10)
    close(solution.customers.pmf(1), (1 - load) * (1 - none) / none, 1e-8)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    for t in (0.4,) if low else (3.0,):
        # Graded towards both ends, where a density may be singular.
        x, w = (
            t * np.sin((nodes + 1) * np.pi / 4) ** 2,
            t * np.pi / 4 * np.cos(nodes * np.pi / 2) * weights,
        )
        convolved = 0.75 * (w * service.sf(x)) @ solution.wait.cdf(t - x)
        close(solution.wait.cdf(t), 1 - load + convolved, 1e-6)


def test_a_long_tail_of_service_is_a_long_tail_of_waiting():
    solution = mg1(0.25, stats.lomax(1.5))
    # With sf = (1 + t) ** -1.5, the transform is an incomplete gamma function.
    exact = mp.invertlaplace(
        lambda s: (1 - 0.5 / (1 - 0.25 * mp.exp(s) * mp.expint(1.5, s))) / s, 1e4, method="talbot"
    )
    close(solution.wait.sf(1e4), float(exact), 1e-7)
    assert solution.wait.mean() == solution.customers.var() == np.inf
    close(solution.customers.sf(2500), float(exact), 1e-3)  # within the Poisson spread of 0.25 t


def test_a_discrete_service_is_a_mixture_of_constants():
    solution = mg1(0.25, stats.randint(1, 4))
    none = np.exp(-0.25 * np.array([1, 2, 3])).mean()
    close(solution.customers.pmf(1), 0.5 * (1 - none) / none)
    close(solution.wait.cdf(0.6), 0.5 * math.exp(0.25 * 0.6), 1e-7)


def test_constant_admission_and_speed_rescale_the_queue():
    solution = mg1(2, qc.Deterministic(3), admission=0.25, speed=2)
    close([solution.wait.mean(), solution.blocking_probability], [0.75 * 1.5 / 0.5, 0.75])


def test_a_constant_has_the_methods_of_a_duration():
    two = qc.Deterministic(2)
    assert [two.cdf(2), two.sf(1.9), two.ppf(0.3), two.moment(3), two.std(), two.rvs()] == [
        1,
        1,
        2,
        8,
        0,
        2,
    ]
    close(two.lst(0.5), math.exp(-1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service": stats.norm(1, 0.1)}, "never be negative"),
        ({"service": stats.pareto(0.9)}, "finite mean"),
        ({"service": stats.lognorm}, "parameters set"),
        ({"service": qc.Deterministic(2)}, "load 1 is not below 1"),
    ],
)
def test_a_faulty_general_service_is_refused(options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Queue(**{"arrivals": qc.Poisson(0.5), "service": qc.Deterministic(1)} | options).solve()


def test_a_low_quantile_of_the_sojourn_is_found_beside_the_shortest_service():
    """Below 2, M/G/1 with service from 1 to 2 has P(T <= 1 + x) = idle (exp(rate x) - 1) / rate."""
    x = mg1(0.5, stats.uniform(1, 1)).sojourn.ppf(1e-3) - 1
    close(0.25 * math.expm1(0.5 * x) / 0.5, 1e-3, 1e-7)
