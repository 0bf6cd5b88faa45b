import numpy as np
import pytest
from effort import cases, load_and_unit
from oracles import close, marginal, steady_state
from scipy.linalg import expm
from scipy.optimize import brentq

import qbdcore as qc

FIRST, SECOND = qc.HyperExponential([0.25, 0.75], [0.5, 3.0]), qc.Erlang(3, mean=0.7)
METHODS = ["level_reduction", "strip_doubling", "explicit_r"]
IDLE, HOLDING = -1, -2


def closed_pair(services, population, capacities, feedback, blocking):
    """A state is (jobs at the second, the two servers' phases); also returns the throughput."""

    def jobs(at_second):
        return population - at_second, at_second

    def has_room(node, at_second):
        return jobs(at_second)[node] < (capacities[node] or np.inf)

    def settled(at_second, phases):
        for node in (0, 1):
            room, changed = has_room(1 - node, at_second), list(phases)
            if phases[node] == HOLDING and room:
                changed[node] = IDLE
                return settled(at_second + 1 - 2 * node, tuple(changed))
            if (
                phases[node] == IDLE
                and jobs(at_second)[node]
                and (room or blocking == "after_service")
            ):
                ends = []
                for first_phase, p in enumerate(services[node].initial):
                    changed[node] = first_phase
                    ends += [(end, p * q) for end, q in settled(at_second, tuple(changed)) if p]
                return ends
        return [((at_second, phases), 1)]

    def rules(state):
        at_second, phases = state
        for node, service in enumerate(services):
            if (phase := phases[node]) >= 0:
                ending, changed = -service.generator[phase].sum(), list(phases)
                moves = [
                    *enumerate(service.generator[phase] + ending * feedback[node] * service.initial)
                ]
                for new, rate in [*moves, (HOLDING, ending * (1 - feedback[node]))]:
                    changed[node] = new
                    yield from ((end, rate * p) for end, p in settled(at_second, tuple(changed)))

    start = settled(min(population, capacities[1] or population), (IDLE, IDLE))[0][0]
    steady = steady_state(start, rules)
    serving = [sum(p for (_, phases), p in steady.items() if phases[node] >= 0) for node in (0, 1)]
    return (
        marginal(steady, lambda state: state[0]),
        serving,
        serving[1] * (1 - feedback[1]) / services[1].mean(),
    )


@pytest.mark.parametrize("method", [*METHODS, "kronecker"])
@pytest.mark.parametrize("blocking", ["before_service", "after_service"])
@pytest.mark.parametrize(
    ("population", "capacities"),
    [
        (1, (None, None)),
        (2, (None, None)),
        (4, (9, 9)),
        (7, (None, None)),
        (10, (7, 8)),
        (3, (2, 2)),
    ],
)
def test_a_closed_tandem_matches_its_enumerated_chain(population, capacities, blocking, method):
    settings = {
        "population": population,
        "capacities": capacities,
        "feedback": (0.25, 0.125),
        "blocking": blocking,
    }
    pmf, serving, throughput = closed_pair((FIRST, SECOND), **settings)
    solution = qc.ClosedTandem(first=FIRST, second=SECOND, **settings).solve(method)
    values = np.arange(len(pmf))
    close(solution.queues[1].customers.pmf(values), pmf, 1e-9)
    close(solution.queues[0].customers.pmf(population - values), pmf, 1e-9)
    close(solution.queues[0].customers.var(), pmf @ (values - pmf @ values) ** 2, 1e-9)
    close(
        [solution.throughput, *(queue.utilization for queue in solution.queues)],
        [throughput, *serving],
        1e-9,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("blocking", ["before_service", "after_service"])
@pytest.mark.parametrize("capacity", [1, 5])
def test_a_transfer_line_is_a_closed_tandem_that_never_starves(capacity, blocking, method):
    pmf, serving, throughput = closed_pair(
        (FIRST, SECOND), 99, (None, capacity), (0.1, 0.2), blocking
    )
    settings = {"capacity": capacity, "feedback": (0.1, 0.2), "blocking": blocking}
    solution = qc.TransferLine(first=FIRST, second=SECOND, **settings).solve(method)
    close(solution.customers.pmf(range(capacity + 2)), [*pmf, 0], 1e-9)
    close(
        [solution.throughput, 1 - solution.blocked_share, solution.utilization],
        [throughput, *serving],
        1e-9,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_excess", [(2, 4), (0, 1), (1, 1)])
def test_paired_customers_match_their_enumerated_chain(max_excess, method):
    def rules(state):
        for kind, (gap, lost, step) in enumerate([(FIRST, 0.125, 1), (SECOND, 0.25, -1)], 1):
            row, after = gap.generator[state[kind]], list(state)
            for after[kind] in range(gap.phases):
                arriving = -row.sum() * gap.initial[after[kind]]
                yield (state[0], *after[1:]), row[after[kind]] + arriving * lost
                level = min(max(state[0] + step, 0), sum(max_excess))
                yield (level, *after[1:]), arriving * (1 - lost)

    pmf = marginal(steady_state((0, 0, 0), rules), lambda state: state[0])
    values = np.arange(len(pmf)) - max_excess[1]
    model = qc.PairedQueue(
        first=FIRST, second=SECOND, max_excess=max_excess, rejection=(0.125, 0.25)
    )
    excess = model.solve(method).excess
    close(excess.pmf(values), pmf, 1e-9)
    close([excess.mean(), excess.moment(3)], [pmf @ values, pmf @ values**3], 1e-9)
    assert excess.ppf(1e-9) == values[0]


def random_service(random, mean):
    rates = random.choice([1, 1 + 1e-9, 10 ** random.uniform(-2, 2)], random.integers(1, 4))
    shape = qc.Coxian(rates, random.choice([0.5, 1], len(rates) - 1))
    return shape * (mean / shape.mean())


@pytest.mark.parametrize("seed", cases(12))
def test_random_tandems_are_right_or_refused_by_a_named_method(seed):
    random = np.random.default_rng(seed)
    load, unit, _ = load_and_unit(random)
    first, second = (random_service(random, unit * x) for x in random.permutation([1, load]))
    size, blocking = random.integers(1, 7), random.choice(["before_service", "after_service"])
    shared = {"feedback": tuple(random.choice([0, 0.25], 2)), "blocking": str(blocking)}
    closed = qc.ClosedTandem(first=first, second=second, population=size, **shared)
    line = qc.TransferLine(first=first, second=second, capacity=size, **shared)
    for model, population, room in ((closed, size, None), (line, 99, size)):
        pmf, _, throughput = closed_pair((first, second), population, (None, room), **shared)
        for method in ["auto", *METHODS] + ["kronecker"] * (model is closed):
            try:
                solution = model.solve(method)
            except qc.ConvergenceError:
                assert method in ("explicit_r", "kronecker")
                continue
            present = (solution.queues[1] if model is closed else solution).customers
            close([*present.pmf(range(size + 1)), solution.throughput], [*pmf, throughput], 1e-9)


@pytest.mark.parametrize("seed", cases(6))
def test_poisson_pairs_have_a_geometric_excess(seed):
    random = np.random.default_rng(seed)
    (load, unit, _), leads = load_and_unit(random), random.integers([1, 0], 9)
    first, second = qc.Exponential(rate=load / unit), qc.Exponential(mean=unit)
    weights = load ** np.arange(leads.sum() + 1.0)
    for method in METHODS[:2]:
        excess = qc.PairedQueue(first=first, second=second, max_excess=leads).solve(method).excess
        close(excess.pmf(np.arange(-leads[1], leads[0] + 1)), weights / weights.sum())


def test_the_published_example_of_luh_and_chuan():
    model = qc.ClosedTandem(first=qc.Erlang(2, rate=1), second=qc.Erlang(2, rate=1.2), population=6)
    found = model.solve("kronecker").queues[0].customers.pmf([0, 1])
    close(found, [0.00753841 + 0.0199861, 0.0199014 + 0.0220067 + 0.00904609 + 0.0149373], 1e-5)


def repeated_root_pair():
    """The roots of (1 + w)^3 (1 - w / c) = 1 repeat where c makes their discriminant vanish."""
    first = qc.Coxian([1, 2, 4], [1, 0.5])

    def spread(rate):
        a, b = first.generator, np.array([[-rate]])
        pencil = np.block([[a, -a.sum(axis=1)[:, None]], [-rate * first.initial[None], -b]])
        roots = np.sort_complex(np.linalg.eigvals(pencil))
        return ((roots[0] - roots[1]) ** 2).real

    rates = np.geomspace(0.01, 1000, 200)
    change = np.flatnonzero(np.diff(np.sign([spread(rate) for rate in rates])))[0]
    return first, qc.Exponential(rate=brentq(spread, rates[change], rates[change + 1], xtol=1e-15))


@pytest.mark.parametrize("case", ["equal means", "repeated roots", "first faster", "exponential"])
def test_product_forms_take_the_degenerate_cases(case):
    services = {
        "equal means": lambda: (qc.Erlang(2, mean=0.75), FIRST),
        "repeated roots": repeated_root_pair,
        "first faster": lambda: (SECOND / 3, FIRST),
        "exponential": lambda: (qc.Exponential(rate=1), qc.Exponential(rate=1)),
    }[case]()
    pmf, _, throughput = closed_pair(services, 40, (None, None), (0, 0), "before_service")
    solution = qc.ClosedTandem(first=services[0], second=services[1], population=40).solve(
        "kronecker"
    )
    close(
        [*solution.queues[1].customers.pmf(range(41)), solution.throughput],
        [*pmf, throughput],
        1e-9,
    )


@pytest.mark.parametrize("method", ["auto", "kronecker"])
@pytest.mark.parametrize("busier", [0, 1])
def test_a_billion_jobs_make_the_faster_node_an_open_queue(busier, method):
    services = [qc.Erlang(2, mean=1.0), SECOND][:: 1 - 2 * busier]
    solution = qc.ClosedTandem(first=services[0], second=services[1], population=10**9).solve(
        method
    )
    light, heavy = (solution.queues[node].customers for node in (1 - busier, busier))
    close(
        [light.mean(), light.var(), heavy.var()],
        [1.298279498226325, *[1.7233003233136053] * 2],
        1e-9,
    )
    close([light.pmf(0), heavy.pmf(10**9 - 2)], [0.3, 0.18923172609680122], 1e-9)
    assert heavy.ppf(0.5) == 10**9 - 1


def test_the_explicit_r_refuses_a_buffer_that_is_too_long_for_it():
    with pytest.raises(qc.ConvergenceError, match="terms cancel"):
        qc.TransferLine(first=FIRST, second=SECOND, capacity=300).solve("explicit_r")


@pytest.mark.parametrize("blocking", ["before_service", "after_service"])
def test_exponential_nodes_move_as_a_birth_and_death_chain_over_time(blocking):
    def levels_at(size, start):
        rates = 2 * np.eye(size, k=1) + np.eye(size, k=-1)
        return expm(1.5 * (rates - np.diag(rates.sum(axis=1))))[start]

    nodes = {"first": qc.Exponential(rate=2), "second": qc.Exponential(rate=1)}
    held = int(blocking == "after_service")
    line = qc.TransferLine(**nodes, capacity=2, blocking=blocking).transient(1.5)
    close(line.customers.pmf([0, 1, 2]), np.add.reduceat(levels_at(3 + held, 0), [0, 1, 2]))
    closed = qc.ClosedTandem(**nodes, population=3, capacities=(2, None), blocking=blocking)
    pmf = np.add.reduceat(levels_at(3 + held, held), [0, 1 + held, 2 + held])
    close(closed.transient([1.5])[0].queues[0].customers.pmf([2, 1, 0]), pmf)
    pairs = qc.PairedQueue(**nodes, max_excess=(10**9, 2)).transient(1.5)
    close(pairs.excess.pmf(range(-2, 4)), levels_at(40, 2)[:6])


def test_breakdowns_stretch_a_service_by_their_repairs():
    repair = qc.Erlang(2, mean=3)
    stretched = qc.with_breakdowns(SECOND, up_time=qc.Exponential(rate=0.5), repair_time=repair)
    close(stretched.lst([0.1, 2]), SECOND.lst([s + 0.5 * (1 - repair.lst(s)) for s in (0.1, 2)]))
    # Failures within an exponential service are geometric, by the transform of the up time.
    up = qc.Erlang(2, mean=1)
    failures = up.lst(2) / (1 - up.lst(2))
    close(
        qc.with_breakdowns(qc.Exponential(rate=2), up_time=up, repair_time=repair).mean(),
        0.5 + 3 * failures,
    )


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (qc.ClosedTandem, {"population": 15, "capacities": (7, 8)}, "15 does not fit.*at most 14"),
        (qc.ClosedTandem, {"population": 0}, "population is 0"),
        (qc.ClosedTandem, {"population": 3, "capacities": 4}, "must be a pair"),
        (qc.TransferLine, {"capacity": 3, "feedback": (0, 1.5)}, r"feedback\[1\] is 1.5"),
        (qc.TransferLine, {"capacity": 3, "blocking": "after"}, "Did you mean 'after_service'"),
        (qc.PairedQueue, {"max_excess": (0, 0)}, "nobody may wait"),
        (qc.PairedQueue, {"max_excess": (1, -1)}, r"max_excess\[1\] is -1"),
    ],
)
def test_bad_input_is_named(model, settings, message):
    with pytest.raises(qc.ModelError, match=message):
        model(first=FIRST, second=SECOND, **settings)
