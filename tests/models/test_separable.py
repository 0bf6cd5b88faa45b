import itertools
import pickle
from collections import defaultdict

import numpy as np
import pytest
from effort import cases
from oracles import close, explore, marginal, steady_state
from scipy import sparse
from scipy.linalg import expm
from servers_oracle import check_duration, replaced

import qbdcore as qc

SEPARATION = "separation_of_variables"
MACHINE = qc.ServerPhases(switch_rates=(1.0, 0.3), down=[[0, 0], [0, 1.5]])
TWO_STAGES = qc.ServerPhases(switch_rates=(3.0, 0), down=[[0, 0], [2.0, 0]])
BULK = qc.ServerPhases(switch_rates=(1, 2), down=[[[0.5, 0], [0.2, 0]], [[0, 0.3], [0, 0.8]]])
MIXED = qc.ServerPhases(down=[[1, 0.5], [0.7, 0.9]], up=[[0.1, 0.2], [0.3, 0.4]])
RISING = qc.ServerPhases(down=[[1, 0.5], [0.7, 0.9]], up=[[0.4, 0.3], [0, 0.4]])
BURSTY = qc.ServerPhases(
    switch_rates=(1, 1), down=2 * np.eye(2), up=[[[0.1, 0.1], [0, 0.2]], [[0.1, 0], [0.1, 0.2]]]
)


def moves_of(model, state, rises=True):
    """Each server is told apart, and the level has no bounds."""
    level, phases = state
    servers = [
        x for x, count in zip(model.servers, model.counts, strict=True) for _ in range(count)
    ]
    for i, (server, phase) in enumerate(zip(servers, phases, strict=True)):
        yield (level, replaced(phases, i, 1 - phase)), server.switch_rates[phase]
        for sign, blocks in ((-1, server.down), (1, server.up * rises)):
            for (jump, block), new in itertools.product(enumerate(blocks, 1), (0, 1)):
                yield (level + sign * jump, replaced(phases, i, new)), block[phase, new]
    if model.arrivals is not None and rises:
        batches = getattr(model.arrivals, "batches", None) or [model.arrivals.D1]
        yield from (((level + size, phases), x[0, 0]) for size, x in enumerate(batches, 1))


def reflected(model, top):
    return lambda x: [((min(max(n, 0), top), to), rate) for (n, to), rate in moves_of(model, x)]


def aggregated(model, steady, level):
    shares, edges = np.zeros(np.add(model.counts, 1)), np.cumsum([0, *model.counts[:-1]])
    for phases in itertools.product((0, 1), repeat=sum(model.counts)):
        shares[tuple(np.add.reduceat(phases, edges))] += steady[level, phases]
    return shares


MODELS = {
    "unlike": qc.SeparableQueue(servers=[MACHINE, TWO_STAGES], arrivals=qc.Poisson(1.1)),
    "kinds": qc.SeparableQueue(servers=[MACHINE, BULK], counts=[2, 1], arrivals=qc.Poisson(2)),
    "no arrivals": qc.SeparableQueue(servers=[RISING, MACHINE]),
    "a negative root": qc.SeparableQueue(servers=[MIXED, MACHINE]),
    "alike with batches": qc.SeparableQueue(
        servers=[TWO_STAGES] * 3, arrivals=qc.BatchPoisson([0.4, 0.4])
    ),
    "aggregated": qc.SeparableQueue(
        servers=[BULK], counts=[3], arrivals=qc.BatchPoisson([0.3, 0.2, 0.2])
    ),
    "own batches": qc.SeparableQueue(servers=[BURSTY], counts=[2]),
    "unlike with batches": qc.SeparableQueue(
        servers=[MACHINE, BULK], arrivals=qc.BatchPoisson([0.3, 0.3])
    ),
}
OUTSIDE = ["a negative root", "unlike with batches"]


@pytest.mark.parametrize("name", MODELS)
def test_the_probabilities_are_those_of_the_enumerated_chain(name):
    model = MODELS[name]
    steady = steady_state((0, (0,) * sum(model.counts)), reflected(model, 90))
    levels = marginal(steady, lambda state: state[0])
    assert (model.solve().accuracy.method == SEPARATION) == (name not in OUTSIDE)
    for method in ("auto", "cyclic_reduction", "successive_substitution"):
        solution = model.solve(method)
        close(solution.level.mean(), levels @ np.arange(91), 1e-10)
        for n in (0, 1, 2, 3, 20):
            close(solution.probabilities(n), aggregated(model, steady, n), 1e-10)
        close(solution.probability((4, model.counts)), steady[4, (1,) * sum(model.counts)], 1e-10)
    if (forms := model.solve().product_forms) is not None:
        terms = forms.coefficients * forms.roots ** (7 - forms.first_level)
        close(terms @ forms.vectors, aggregated(model, steady, 7).ravel(), 1e-10)


@pytest.mark.parametrize("name", [name for name in MODELS if MODELS[name].arrivals is not None])
def test_the_wait_is_any_customers_time_until_its_level_is_below_zero(name):
    model = MODELS[name]
    steady = steady_state((0, (0,) * sum(model.counts)), reflected(model, 90))
    found = defaultdict(float)
    for (level, phases), share in steady.items():
        for (higher, _), rate in moves_of(model, (level, phases)):
            for ahead in range(level, higher):
                found[ahead, phases] += share * rate / model.arrivals.rate

    def draining(state):
        moves = moves_of(model, state, rises=False) if state else ()
        return [(target if target[0] >= 0 else None, rate) for target, rate in moves]

    states, generator = explore([None, *found], draining)
    chain = np.array([found[state] for state in states[1:]]), sparse.csc_array(generator[1:, 1:])
    check_duration(model.solve().wait, *chain, 1e-9)
    check_duration(model.solve("cyclic_reduction").wait, *chain, 1e-9)


def test_the_forms_number_as_in_selens_theorems_and_are_products():
    sizes = {"unlike": 2**2, "alike with batches": 2**3 * 2, "aggregated": (3 + 1) * 3}
    assert {name: len(MODELS[name].solve().product_forms.roots) for name in sizes} == sizes
    forms = MODELS["unlike"].solve().product_forms
    for vector, factors, minus in zip(forms.vectors, forms.factors, forms.minus, strict=True):
        close(vector, np.kron([1, factors[0, minus[0]]], [1, factors[1, minus[1]]]))


def one_erlang_server(state):
    """Below level 0 the server is idle."""
    level, _ = state
    return [((-1, "idle"), 2.0)] if level == 0 else [((0, (0,)), 0.6)]


def test_a_boundary_makes_the_pollaczek_khinchine_queue():
    model = qc.SeparableQueue(
        servers=[TWO_STAGES], arrivals=qc.Poisson(0.6), boundary=one_erlang_server
    )
    mean, second_moment = 1 / 3 + 1 / 2, 1 / 9 + 1 / 4 + (1 / 3 + 1 / 2) ** 2
    wait = 0.6 * second_moment / (2 * (1 - 0.6 * mean))
    for solution in (model.solve(SEPARATION), model.solve("cyclic_reduction")):
        close(solution.probability((-1, "idle")), 1 - 0.6 * mean)
        close([solution.wait.mean(), solution.wait.sf(0)], [wait, 0.6 * mean])
        close(solution.level.mean() + 1, 0.6 * (wait + mean))
    queue = qc.Queue(arrivals=qc.Poisson(0.6), service=qc.HypoExponential([3, 2]))
    later = model.transient(4.0, start=(-1, "idle"))
    close(later.level.pmf(range(-1, 6)), queue.transient(4.0).customers.pmf(range(7)), 1e-9)


def test_a_boundary_with_batches_makes_a_queue_of_two_servers():
    def boundary(state):
        level, phases = state
        if level == 0:
            return [((-1, phases[0] - 1), 2.0 * phases[0])]
        if level == -2:
            return [((-1, 0), 0.4), ((0, (0,)), 0.3)]
        own = ((-2, None), 2.0) if phases else ((-1, 1), 3.0)
        return [own, ((0, (phases,)), 0.4), ((1, (phases,)), 0.3)]

    arrivals = qc.BatchPoisson([0.4, 0.3])
    model = qc.SeparableQueue(
        servers=[TWO_STAGES], counts=[2], arrivals=arrivals, boundary=boundary
    )
    expected = qc.Queue(arrivals=arrivals, service=qc.HypoExponential([3, 2]), servers=2).solve()
    for found in (model.solve(SEPARATION), model.solve("low_rank")):
        close(found.level.pmf(range(-2, 30)), expected.customers.pmf(range(32)), 1e-10)
        close(found.wait.sf([0, 0.5, 9]), expected.wait.sf([0, 0.5, 9]), 1e-10)


def test_the_level_at_a_time_is_that_of_the_matrix_exponential():
    model = MODELS["unlike with batches"]
    states, generator = explore([(5, (1, 0))], reflected(model, 35))
    levels = marginal(dict(zip(states, expm(2 * generator)[0], strict=True)), lambda x: x[0])
    close(model.transient(2, start=(5, (1, 0))).level.pmf(range(12)), levels[:12], 1e-9)


@pytest.mark.parametrize("seed", cases(25))
def test_any_chain_of_the_class_is_in_balance(seed):
    rng = np.random.default_rng(seed)
    unit, load = 10 ** rng.uniform(-12, 12), rng.choice([1e-6, 0.1, 0.6, 0.99, 1 - 1e-9])
    kinds, rises, falls = rng.integers(1, 4, 3)
    shape = kinds, 1 + falls + rises, 2, 2
    rates = unit * rng.random(shape) * (rng.random(shape) < rng.choice([0.3, 1]))
    rates[:, 0] = unit * rng.uniform(0.1, 1, (kinds, 1, 1)) * (1 - np.eye(2))
    rates[:, [falls, -1], rng.integers(2), rng.integers(2)] += unit
    counts = rng.integers(1, 1 + 4 // kinds, kinds)
    rises_scaled = rates[:, falls + 1 :]
    for _ in range(200):  # scaling the rises also moves the phases' shares
        shares = rates.sum(axis=1)[:, [1, 0], [0, 1]]
        by_jump = np.einsum("k,ki,kjil->j", counts / shares.sum(axis=1), shares, rates)
        drifts = by_jump * [0, *range(1, falls + 1), *range(1, rises + 1)]
        rises_scaled *= load * drifts[: falls + 1].sum() / drifts[falls + 1 :].sum()
    servers = [
        qc.ServerPhases(switch_rates=x[0].sum(axis=1), down=x[1 : falls + 1], up=x[falls + 1 :])
        for x in rates
    ]
    model = qc.SeparableQueue(servers=servers, counts=counts)
    found, general = model.solve(), model.solve("logarithmic_reduction")
    rtol = max(1e-9, 1e-14 / (1 - load))
    close(found.level.sf([0, 5, 30]), general.level.sf([0, 5, 30]), rtol)
    close(found.level.var(), general.level.var(), rtol)
    masses = np.array([found.probabilities(n).ravel() for n in range(9)])
    ones = np.indices(counts + 1).reshape(kinds, -1).T
    by_phase = np.stack([counts - ones, ones], axis=-1)
    flows = masses @ np.einsum("ski,kjil->sj", by_phase, rates)
    up = sum(flows[5 - j : 5, falls + j].sum() for j in range(1, rises + 1))
    close(up, sum(flows[5 : 5 + j, j].sum() for j in range(1, falls + 1)), rtol)


def test_a_solution_pickles_after_use():
    solution = MODELS["aggregated"].solve()
    before = solution.wait.sf(1), solution.level.pmf(9)
    solution = pickle.loads(pickle.dumps(solution))
    assert (solution.wait.sf(1), solution.level.pmf(9)) == before


def with_boundary(boundary):
    return qc.SeparableQueue(servers=[TWO_STAGES], arrivals=qc.Poisson(0.6), boundary=boundary)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: qc.ServerPhases(down=np.eye(2)), "never changes its phase"),
        (lambda: qc.ServerPhases(switch_rates=(1, 2, 3)), "must be a pair"),
        (lambda: qc.ServerPhases(down=np.ones((3, 3))), "down"),
        (lambda: qc.ServerPhases(up=[[0, -1], [1, 0]]), r"up\[0, 1\] is -1"),
        (lambda: qc.SeparableQueue(servers=[MACHINE]), "the level never rises"),
        (lambda: qc.SeparableQueue(servers=[qc.Erlang(2, mean=1)]), "must be a ServerPhases"),
        (lambda: qc.SeparableQueue(servers=[MIXED], arrivals=qc.IPP(1, 1, 1)), "has 2 phases"),
        (lambda: qc.SeparableQueue(servers=[MIXED], arrivals=qc.Poisson(9)).solve(), "not below 1"),
        (lambda: MODELS["no arrivals"].solve().wait, "a multiple of the identity"),
        (lambda: MODELS["unlike"].solve().probability((1, (0, 2))), "is not a state"),
        (lambda: MODELS["unlike"].solve().probability((-1, (0, 0))), "is not a state"),
        (lambda: MODELS["unlike with batches"].solve(SEPARATION), "only without batches"),
        (lambda: with_boundary(lambda _: [((0, (0,)), 1.0)]).solve(), "a total rate of 1, but"),
        (lambda: with_boundary(lambda _: [((1, (0,)), 2.0)]).solve(), "no higher than level 0"),
        (lambda: with_boundary(lambda _: [("idle", 2.0)]).solve(), "'idle' is not a state"),
        (lambda: with_boundary(lambda x: [((-1, 0), 2.0)] * (x[0] == 0)).solve(), "never"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(qc.ModelError, match=message):
        attempt()


def test_forms_that_cancel_are_refused_by_name_and_passed_over_by_auto():
    model = qc.SeparableQueue(servers=[MACHINE], counts=[28], arrivals=qc.Poisson(10))
    with pytest.raises(qc.ConvergenceError, match="nearly dependent"):
        model.solve(SEPARATION)
    assert model.solve().product_forms is None
