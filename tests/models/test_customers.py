"""Any patience, retries, and services that are constant, correlated or without limit."""

import math

import mpmath as mp
import numpy as np
import pytest
from oracles import close
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import qbdcore as qc

UNIT, BURSTY = qc.Exponential(rate=1), qc.MMPP([[-0.5, 0.5], [1, -1]], [0.5, 3])
# Exponential, in a form that hides it from the methods for an exponential patience.
HIDDEN = stats.expon(scale=2)


def stationary(moves, first):
    """The states that `moves(state)`, which yields each next state and its rate, can reach."""
    states, number, entries = [first], {first: 0}, []
    for state in states:
        for target, rate in moves(state):
            if rate and target != state:
                if target not in number:
                    number[target] = len(states)
                    states.append(target)
                entries += [(number[target], number[state], rate), (*[number[state]] * 2, -rate)]
    rows, columns, rates = np.array(entries).T
    matrix = sparse.csc_array((rates, (rows.astype(int), columns.astype(int))))
    weights = np.append(1, spsolve(matrix[1:, 1:], -matrix[1:, [0]].toarray().ravel()))
    return np.array(states), weights / weights.sum()


def figures(solution):
    counts = solution.customers, solution.waiting
    durations = solution.wait, solution.served_wait, solution.abandoned_wait, solution.sojourn
    return [
        solution.delay_probability,
        solution.abandonment_probability,
        solution.blocking_probability + 1,
        solution.throughput,
        solution.utilization,
        solution.mean_sojourn,
        solution.service_level(0.3),
        *(x for n in counts for x in (n.mean(), n.var(), n.pmf(0), n.sf(4))),
        *(x for d in durations for x in (d.mean(), d.std(), d.cdf(0.2), d.sf(1), d.pdf(0.5))),
        solution.wait.ppf(0.9),
        solution.wait.lst(2),
    ]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"admission": 0.9}, "baccelli_hebuterne"),
        ({"capacity": 9, "admission": [1, 1, 0.9, 0.8]}, "baccelli_hebuterne"),
        ({"arrivals": BURSTY, "servers": 2, "service": qc.Erlang(2, mean=1.2)}, "offered_wait"),
    ],
)
def test_the_offered_wait_agrees_with_the_chain_of_an_exponential_patience(options, method):
    options = {"arrivals": qc.Poisson(3.3), "service": UNIT, "servers": 3} | options
    found = qc.Queue(patience=HIDDEN, **options).solve()
    chain = qc.Queue(patience=qc.Exponential(mean=2), **options).solve("level_reduction")
    assert (found.accuracy.method, found.accuracy.exact) == (method, True)
    close(figures(found), figures(chain), 1e-7)


@pytest.mark.parametrize("options", [{}, {"capacity": 7, "admission": 0.8, "speed": 1.5}])
def test_erlang_a_in_closed_form_agrees_with_its_chain(options):
    queue = qc.Queue(arrivals=qc.Poisson(3.3), service=UNIT, servers=3, patience=UNIT, **options)
    assert queue.solve().accuracy.method == "birth_death"
    close(figures(queue.solve()), figures(queue.solve("level_reduction")), 1e-10)


@pytest.mark.parametrize(("servers", "rate"), [(1, 0.5), (4, 9), (10_000, 10_100), (10_000, 9000)])
def test_a_time_out_has_barrers_closed_form(servers, rate):
    c, a, limit = servers, mp.mpf(rate), 0.25
    idle = mp.gammainc(c, a) * mp.exp(a) / a ** (c - 1)
    growth = mp.exp((a - c) * limit)
    served, lost = a * (growth - 1) / (a - c), a * growth / c
    queue = qc.Queue(
        arrivals=qc.Poisson(rate), service=UNIT, servers=c, patience=qc.Deterministic(limit)
    )
    found = queue.solve()
    expected = [float(x / (idle + served + lost)) for x in (served + lost, lost)]
    close([found.delay_probability, found.abandonment_probability], expected, 1e-9)
    close(found.waiting.mean(), rate * found.wait.mean(), 1e-9)
    assert (found.wait.ppf(1), found.wait.sf(limit)) == (limit, 0)


@pytest.mark.parametrize(
    "patience",
    [qc.Deterministic(1.5), stats.weibull_min(0.6), stats.randint(0, 3), stats.pareto(1)],
)
def test_the_fluid_agrees_with_the_integrals_where_both_apply(patience):
    disguised = qc.MMPP([[-1, 1], [2, -2]], [3.3, 3.3])
    fluid, integrals = (
        qc.Queue(arrivals=x, service=UNIT, servers=3, patience=patience).solve()
        for x in (disguised, qc.Poisson(3.3))
    )
    measures = [
        [x.abandonment_probability, x.wait.mean(), x.waiting.var(), x.abandoned_wait.mean()]
        for x in (fluid, integrals)
    ]
    close(*measures, 1e-6)


@pytest.mark.parametrize("service", [UNIT, stats.expon()])
def test_the_orbit_of_one_server_has_its_closed_form(service):
    retry = qc.Retry(qc.Exponential(rate=0.25))
    queue = qc.Queue(arrivals=qc.Poisson(0.8), service=service, capacity=1, retry=retry)
    found = queue.solve()
    close(found.orbit.mean(), 0.8 * (0.8 + 0.8 / 0.25) / 0.2, 1e-5)
    assert (found.loss_probability, found.accuracy.exact) == (0, service is UNIT)


def test_retries_after_giving_up_agree_with_an_enumerated_chain():
    def moves(state):
        n, orbit = state
        line, more = max(n - 2, 0), min(orbit + 1, 60)
        yield from [((min(n + 1, 40), orbit), 2.5 * 0.9), ((n, more), 2.5 * 0.1 * 0.5)]
        yield from [((min(n + 1, 40), orbit - 1), orbit * 0.9), ((n, orbit - 1), orbit * 0.05)]
        yield from [((n - 1, orbit), min(n, 2) + line * 0.4), ((n - 1, more), line * 0.6)]

    states, shares = stationary(moves, (0, 0))
    present, orbit = states.T
    retry = qc.Retry(UNIT, blocked=0.5, abandoned=0.6)
    queue = qc.Queue(
        arrivals=qc.Poisson(2.5), service=UNIT, servers=2, patience=UNIT, admission=0.9, retry=retry
    )
    found, attempts = queue.solve(), shares * (2.5 + orbit)
    close(
        [found.orbit.mean(), found.loss_probability, found.delay_probability, found.wait.mean()],
        [
            shares @ orbit,
            1 - shares @ np.minimum(present, 2) / 2.5,
            attempts @ (present >= 2) / attempts.sum(),
            shares @ np.maximum(present - 2, 0) / (0.9 * attempts.sum()),
        ],
        1e-9,
    )
    close(queue.transient(150).orbit.mean(), shares @ orbit, 1e-8)


def test_correlated_services_agree_with_an_enumerated_chain():
    services = qc.MAP([[-5, 1], [0, -1]], [[3, 1], [0.25, 0.75]])

    def moves(state):
        n, phase = state
        yield (min(n + 1, 150), phase), 0.9
        for other in (0, 1) if n else ():
            yield (n, other), services.D0[phase, other]
            yield (n - 1, other), services.D1[phase, other]

    states, shares = stationary(moves, (0, 0))
    found = qc.Queue(arrivals=qc.Poisson(0.9), service=services).solve()
    present = states[:, 0]
    close(found.customers.pmf([0, 1, 5]), np.bincount(present, shares)[[0, 1, 5]], 1e-9)
    # In order of arrival, those present are the arrivals during one sojourn.
    moments = [shares @ present / 0.9, shares @ (present * (present - 1)) / 0.81]
    close([found.sojourn.mean(), found.sojourn.moment(2)], moments, 1e-9)


@pytest.mark.parametrize(("servers", "offered"), [(2, 0.1), (3, 2.7), (40, 37)])
def test_constant_services_agree_with_crommelins_chain(servers, offered):
    size = 400
    steps = np.arange(size) - np.maximum(np.arange(size) - servers, 0)[:, None]
    shares = np.linalg.matrix_power(stats.poisson(offered).pmf(steps), 2**13)[0]
    shares /= shares.sum()
    queue = qc.Queue(arrivals=qc.Poisson(offered / 2), service=qc.Deterministic(2), servers=servers)
    found, line = queue.solve(), np.maximum(np.arange(size) - servers, 0)
    close(found.customers.pmf(np.arange(servers + 30)), shares[: servers + 30], 1e-9)
    close(found.wait.moment(2), shares @ (line * (line - 1)) / (offered / 2) ** 2, 1e-9)
    close(
        integrate.quad(found.wait.pdf, 0.5, 1.5)[0], found.wait.sf(0.5) - found.wait.sf(1.5), 1e-9
    )


def test_a_loss_system_knows_only_the_mean_of_its_service():
    stay = stats.lognorm(1.5)
    found = qc.Queue(arrivals=qc.Poisson(3), service=stay, servers=7, capacity=7).solve()
    present = stats.poisson(3 * stay.mean())
    close(found.blocking_probability, present.pmf(7) / present.cdf(7))
    close(found.sojourn.ppf(0.9), stay.ppf(0.9), 1e-9)
    assert found.accuracy.exact
    assert found.wait.mean() == 0


def test_infinitely_many_servers_have_their_closed_forms():
    steady = qc.Queue(arrivals=qc.Poisson(7), service=qc.Deterministic(2), servers=math.inf).solve()
    close(steady.customers.pmf([0, 14, 90]), stats.poisson(14).pmf([0, 14, 90]))
    bursty = qc.Queue(arrivals=BURSTY, service=UNIT, servers=math.inf)
    # The rate has the variance 2.5 ** 2 * 2 / 9, and forgets its past at the rate 1.5.
    close(bursty.solve().customers.var(), 4 / 3 + 2.5**2 * 2 / 9 / (1 + 1.5))
    close(bursty.transient(0.5).customers.mean(), -4 / 3 * math.expm1(-0.5), 1e-10)


def test_the_window_of_a_large_pool_loses_nothing_that_matters():
    # Two phases of one rate are one, but only the solver's answer can show it.
    options = {"arrivals": qc.Poisson(900), "servers": 900, "patience": UNIT}
    found = qc.Queue(service=qc.HyperExponential([0.02, 0.98], [1, 1]), **options).solve()
    present = stats.poisson(900)
    close(found.customers.cdf([850, 900, 950]), present.cdf([850, 900, 950]), 1e-9)
    assert found.accuracy.exact
    assert 0 < found.accuracy.truncated_mass < 1e-11


def test_a_crowd_of_many_phases_is_near_its_exact_answer_and_says_so():
    stays = qc.Coxian([1.0, 0.5, 0.25], [0.9, 0.5])
    options = {"arrivals": qc.Poisson(10 / stays.mean()), "servers": 12}
    exact = qc.Queue(service=stays, **options).solve()
    padded = qc.mixture([0.2] * 5, [stays] * 5)
    found = qc.Queue(service=padded, **options).solve()
    close(found.wait.ppf([0.8, 0.95]), exact.wait.ppf([0.8, 0.95]), 0.02)
    assert (exact.accuracy.exact, found.accuracy.exact) == (True, False)
    assert "three moments" in found.accuracy.note


def test_a_regular_service_in_a_large_pool_is_near_the_constant_one():
    options = {"arrivals": qc.Poisson(190), "servers": 200}
    found = qc.Queue(service=stats.uniform(0.999, 0.002), **options).solve()
    exact = qc.Queue(service=qc.Deterministic(1), **options).solve()
    close(found.wait.mean(), exact.wait.mean(), 0.05)
    close(found.waiting.mean(), 190 * found.wait.mean(), 1e-5)


def test_rates_by_place_keep_the_counts_of_a_time_out():
    limit = qc.Deterministic(1.5)
    queue = qc.Queue(arrivals=qc.Poisson(3.3), service=UNIT, servers=3, patience=limit)
    late = queue.transient(60)
    close(late.customers.pmf([0, 3, 9]), queue.solve().customers.pmf([0, 3, 9]), 1e-8)
    assert not late.accuracy.exact


def test_a_time_out_beside_an_empty_orbit_keeps_its_exact_wait():
    options = {"arrivals": qc.Poisson(3.3), "service": UNIT, "patience": qc.Deterministic(1.5)}
    found = qc.Queue(servers=3, retry=qc.Retry(UNIT), **options).solve()
    exact = qc.Queue(servers=3, **options).solve()
    close(found.wait.sf([0.5, 1.4]), exact.wait.sf([0.5, 1.4]), 1e-9)
    close(found.service_level(1), exact.service_level(1), 1e-9)


FULL = {"capacity": 2, "retry": qc.Retry(UNIT)}
WIDE = {"service": qc.Erlang(4, mean=1), "servers": 200}


@pytest.mark.parametrize(
    ("options", "method", "message", "mend"),
    [
        ({"patience": stats.norm()}, "auto", "truncate it", {"patience": stats.halfnorm()}),
        ({"patience": 2}, "auto", r"Exponential\(mean=2\)", {"patience": qc.Exponential(mean=2)}),
        ({"retry": qc.Retry(UNIT)}, "auto", "nobody can fail.*a capacity", {"capacity": 3}),
        ({"retry": qc.Retry(UNIT)}, "auto", "an admission below 1", {"admission": 0.5}),
        ({"retry": UNIT, "capacity": 2}, "auto", "must be a Retry", FULL),
        ({"service": qc.Deterministic(2)}, "auto", "at least 3 servers", {"servers": 3}),
        ({"service": qc.Deterministic(2)}, "auto", "set a capacity", {"capacity": 9}),
        ({"service": qc.Deterministic(2)}, "auto", "or a patience", {"patience": HIDDEN}),
        ({"patience": HIDDEN, "capacity": 9, "arrivals": BURSTY}, "exact", 'method="auto"', {}),
        (
            FULL | {"arrivals": qc.Poisson(3)},
            "auto",
            "orbit grows without end.*at least 4 servers, and a capacity no smaller",
            {"servers": 4, "capacity": 4},
        ),
        ({"service": BURSTY}, "auto", "servers=1", {"servers": 1}),
        ({"service": BURSTY}, "auto", "interarrival", {"service": BURSTY.interarrival}),
        ({"servers": math.inf, "capacity": 5}, "auto", "servers=5", {"servers": 5}),
        (
            {"service": stats.pareto(1.5, scale=0.1)},
            "auto",
            "Truncate",
            {"service": stats.truncpareto(1.5, 9, scale=0.1)},
        ),
        ({"service": stats.lognorm(1, scale=0.5)}, "exact", 'method="auto"', {}),
        (WIDE, "low_rank", 'method="auto"', {}),
        (WIDE | {"patience": UNIT}, "level_reduction", 'method="auto"', {}),
        (
            WIDE | {"service": qc.Erlang(30, mean=1)},
            "auto",
            r"Deterministic\(1\)",
            {"service": qc.Deterministic(1)},
        ),
    ],
)
def test_what_a_refusal_advises_is_answered(options, method, message, mend):
    options = {"arrivals": qc.Poisson(1), "service": UNIT, "servers": 2} | options
    with pytest.raises(qc.QbdError, match=message):
        qc.Queue(**options).solve(method)
    assert qc.Queue(**options | mend).solve().customers.mean() > 0


RUNS = {"service": qc.MMPP([[-1, 1], [1, -1]], [2, 5]), "servers": 1}


@pytest.mark.parametrize(
    ("options", "measure", "advised"),
    [
        ({}, "abandoned_wait", "wait"),
        (FULL, "departures", "wait"),
        (FULL | {"speed": [1, 1, 2]}, "wait", "mean_sojourn"),
        (RUNS | {"patience": qc.Deterministic(1)}, "sojourn", "mean_sojourn"),
    ],
)
def test_a_measure_that_is_refused_names_one_that_is_given(options, measure, advised):
    queue = qc.Queue(**{"arrivals": qc.Poisson(1), "service": UNIT, "servers": 2} | options)
    solution = queue.solve()
    with pytest.raises(qc.ModelError, match=f"(Use|Ask for).* {advised}"):
        getattr(solution, measure)
    assert getattr(solution, advised)


def test_an_orbit_that_nobody_joins_changes_nothing():
    options = {"arrivals": qc.Poisson(3), "service": UNIT, "capacity": 3, "patience": UNIT}
    found = qc.Queue(retry=qc.Retry(UNIT, blocked=0), **options).solve()
    close(figures(found), figures(qc.Queue(**options).solve()), 1e-10)
    close(found.orbit.pmf(0), 1)


@pytest.mark.parametrize("options", [{"blocked": 1.5}, {"abandoned": -1}, {"delay": 3}])
def test_a_faulty_retry_is_refused(options):
    with pytest.raises(qc.ModelError, match=next(iter(options))):
        qc.Retry(**{"delay": UNIT} | options)


def test_retries_and_any_patience_work_in_files_sweeps_and_sizing(tmp_path):
    (path := tmp_path / "desk.toml").write_text(
        """type = "queue"
        arrivals = { type = "poisson", rate = 3 }
        service = { type = "exponential", mean = 1 }
        servers = 4
        patience = { type = "scipy", name = "gamma", shapes = [2], scale = 0.25 }
        retry = { type = "retry", delay = { type = "exponential", mean = 1 }, abandoned = 0.5 }"""
    )
    desk = qc.read_model(path)
    assert desk.retry == qc.Retry(qc.Exponential(mean=1), abandoned=0.5)
    close(desk.patience.var(), 2 / 16)
    losses = qc.sweep(desk, {"servers": [4, 5, 6]}, "loss_probability")["loss_probability"]
    assert qc.smallest(desk, "servers", f"loss_probability <= {1.01 * losses[1]}").value == 5


AGAIN = qc.Retry(UNIT, blocked=0.7, abandoned=0.5)


@pytest.mark.parametrize(
    ("options", "is_exact"),
    [
        ({"capacity": 4, "patience": UNIT, "retry": AGAIN, "arrivals": BURSTY}, True),
        ({"patience": qc.Deterministic(1), "retry": AGAIN}, False),
        ({"patience": stats.uniform(0, 2)}, False),
        ({"service": stats.lognorm(1, scale=0.3), "capacity": 6}, False),
        (RUNS, True),
        ({"service": qc.Erlang(2, mean=1), "servers": math.inf}, True),
    ],
)
def test_a_timeline_that_changes_nothing_keeps_the_steady_state(options, is_exact):
    queue = qc.Queue(**{"arrivals": qc.Poisson(1.5), "service": UNIT, "servers": 2} | options)
    timeline = qc.Timeline(queue, {}, lengths=[1, 2], start="steady")
    found, steady = timeline.solve(), queue.solve()
    for name in ("delay_probability", "abandonment_probability", "blocking_probability"):
        close(1 + getattr(found, name), 1 + getattr(steady, name), 1e-7)
    close(found.customers.var(), steady.customers.var(), 1e-5)
    close(1 + found.wait.mean(), 1 + steady.wait.mean(), 1e-6)
    assert found.accuracy.exact == is_exact


def test_an_orbit_carries_over_as_servers_come_and_go():
    size, servers, rates = 30, [1, 3, 2], [2, 1, 0.5]
    present, orbit = np.divmod(np.arange(size * size), size)
    state = np.eye(1, size * size)[0]
    for c, rate in zip(servers, rates, strict=True):
        line = np.maximum(present - c, 0)
        moves = {
            size: np.full(size * size, rate),
            size - 1: orbit,
            -size: np.minimum(present, c) + line / 2,
            1 - size: line / 2 * (orbit < size - 1),
        }
        diagonals = [x[:-by] if by > 0 else x[-by:] for by, x in moves.items()]
        generator = sparse.diags_array(diagonals, offsets=list(moves), dtype=float).tocsr()
        generator -= sparse.diags_array(generator.sum(axis=1))
        state = expm_multiply(2 * generator.T, state)
    queue = qc.Queue(arrivals=qc.Poisson(1), service=UNIT, patience=UNIT, retry=AGAIN)
    changes = {"servers": servers, "arrivals.rate": rates}
    end = qc.Timeline(queue, changes, lengths=2, shift_end="requeue").solve().at(6)
    close([end.orbit.mean(), end.customers.mean()], [state @ orbit, state @ present], 1e-9)


def test_a_periodic_orbit_loses_nobody_or_is_unstable():
    def day(rates):
        queue = qc.Queue(arrivals=qc.Poisson(1), service=UNIT, servers=2, **FULL)
        return qc.Timeline(queue, {"arrivals.rate": rates}, lengths=1, start="periodic")

    close(day([0, 1.5]).solve(tol=1e-9).utilization, 0.75 / 2, 1e-7)
    with pytest.raises(qc.UnstableError):
        day([2, 3]).solve()
