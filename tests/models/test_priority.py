import json
import pickle

import mpmath as mp
import numpy as np
import pytest
from effort import cases
from oracles import close, erlang_c
from priority_oracle import enumerated, flows, mean_sojourns, queue, random_queue
from scipy import stats

import qbdcore as qc
from qbdcore.cli import main

BOTH = pytest.mark.parametrize("preemptive", [True, False])
EXTREME_LOADS = [1e-6, 1e-3, 0.3, 0.9, 0.999, 1 - 1e-6, 1 - 1e-9]


def rounding(model):
    """What rounding the rates does to an answer."""
    load = (model.arrival_rates / model.service_rates).sum() / model.servers
    return 1e-11 + 4e-15 / (1 - load)


def marginal(joint, k):
    return np.moveaxis(joint, k, 0).reshape(joint.shape[k], -1).sum(axis=1)


@pytest.mark.parametrize(
    ("servers", "preemptive", "method", "classes"),
    [
        (1, True, "first_passage", 3),
        (1, False, "first_passage", 3),
        (1, False, "sparse", 2),
        (1, True, "matrix_analytic", 2),
        (3, True, "matrix_analytic", 2),
        (4, True, "matrix_analytic", 2),
        (2, True, "sparse", 3),
        (3, False, "sparse", 2),
    ],
)
def test_the_joint_distribution_is_that_of_the_enumerated_chain(
    servers, preemptive, method, classes
):
    arrivals = [0.02, 0.01, 0.015] if classes == 3 else [0.2, 0.1]
    model = queue(arrivals, [1.0, 1.5, 0.8][:classes], servers, preemptive)
    solution = model.solve(method, tol=1e-16)
    expected = enumerated(model, (9, 9, 9) if classes == 3 else (22, 22))
    corner = (slice(3),) * classes
    close(solution.joint[corner], expected[corner], 1e-8)
    assert solution.accuracy.method == method
    for k, each in enumerate(solution.classes):
        ahead = np.indices(expected.shape)[: k + 1 if preemptive else None].sum(axis=0)
        close(each.delay_probability, expected[ahead >= servers].sum(), 1e-8)
        close(each.customers.pmf([0, 1, 2]), marginal(expected, k)[:3], 1e-8)
        close(each.mean_sojourn * arrivals[k], marginal(expected, k) @ range(len(expected)), 1e-8)


@pytest.mark.parametrize("seed", cases(20))
def test_every_state_is_in_balance_however_unlikely(seed):
    rng = np.random.default_rng(seed)
    servers = int(rng.choice([1, 1, 2, 7, 30]))
    classes = 2 if servers > 1 else int(rng.integers(1, 5))
    model = random_queue(
        rng, classes, [1e-6, 1e-3, 0.3, 0.5 if classes > 2 else 0.97], servers, 0.5
    )
    joint = model.solve(tol=1e-9).joint
    close(*flows(model, joint), 1e-10)
    assert -1e-13 < 1 - joint.sum() <= 1e-9


@BOTH
@pytest.mark.parametrize("seed", cases(6))
def test_the_margins_of_the_joint_distribution_are_each_classes_own(seed, preemptive):
    rng = np.random.default_rng(seed)
    model = random_queue(rng, int(rng.integers(1, 5)), [1e-6, 0.1, 0.4], 1, 0.4, preemptive)
    solution = model.solve()
    for k, each in enumerate(solution.classes):
        found = marginal(solution.joint, k)
        missing = np.abs(each.customers.pmf(np.arange(len(found))) - found).sum()
        assert missing <= solution.accuracy.truncated_mass + 1e-14 <= 1.01e-12


@BOTH
def test_a_long_side_under_heavy_load_keeps_its_digits(preemptive):
    solution = queue([0.2, 0.78], [1, 1], preemptive=preemptive).solve()
    totals = np.array([0, 10, 500, 1300])
    found = [np.fliplr(solution.joint[:, : n + 1]).trace() for n in totals]
    close(found, 0.02 * 0.98**totals)


@BOTH
def test_with_equal_services_the_total_of_five_classes_is_geometric(preemptive):
    solution = queue([0.1, 0.3, 0.2, 0.1, 0.2], [1] * 5, preemptive=preemptive).solve()
    states = [state for state in np.ndindex((4,) * 5) if sum(state) == 3]
    close(sum(map(solution.probability, states)), 0.1 * 0.9**3)


def test_a_state_far_outside_the_box_keeps_its_digits():
    solution = queue([0.1, 0.2], [1, 1]).solve(tol=1e-3)
    close(sum(solution.probability((n, 90 - n)) for n in range(91)), 0.7 * 0.3**90)
    assert solution.probability((10**12, 0)) == 0


@BOTH
@pytest.mark.parametrize("seed", cases(10))
def test_means_are_the_classical_ones_at_any_load_and_unit(seed, preemptive):
    rng = np.random.default_rng(seed)
    model = random_queue(rng, int(rng.integers(1, 11)), EXTREME_LOADS, 1, 4, preemptive)
    classes, expected = model.solve().classes, mean_sojourns(model)
    close([each.mean_sojourn for each in classes], expected, rounding(model))
    close([c.customers.mean() for c in classes], model.arrival_rates * expected, rounding(model))


@pytest.mark.parametrize("seed", cases(10))
def test_the_two_exact_methods_agree_far_into_the_tails(seed):
    model = random_queue(np.random.default_rng(seed), 2, EXTREME_LOADS, 1, 3)
    found, expected = (
        model.solve(method).classes[1].customers for method in ("matrix_analytic", "first_passage")
    )
    counts = np.append([0, 1, 2], expected.isf([0.5, 1e-9, 1e-40]))
    for name in ("pmf", "cdf", "sf"):
        close(getattr(found, name)(counts), getattr(expected, name)(counts), 100 * rounding(model))
    close(found.var(), expected.var(), rounding(model))


@pytest.mark.parametrize("seed", cases(8))
def test_the_cut_chain_is_about_as_near_as_it_says(seed):
    rng = np.random.default_rng(seed)
    model = random_queue(rng, 2, [1e-6, 0.3, 0.8], int(rng.integers(1, 6)), 0.7)
    cut, exact = model.solve("sparse", tol=1e-9), model.solve()
    assert cut.accuracy.truncated_mass <= 1e-9
    expected = [exact.probability(state) for state in np.ndindex(cut.joint.shape)][::-1]
    assert np.abs(cut.joint.ravel()[::-1] - expected).sum() <= 1e-8


@pytest.mark.parametrize("servers", [2, 15, 100])
@pytest.mark.parametrize("load", [0.01, 0.8, 1 - 2**-30])
def test_with_equal_services_all_classes_together_are_an_erlang_queue(servers, load):
    offered = servers * load
    model = queue([offered / 4, offered * 3 / 4], [1, 1], servers)
    high, low = model.solve().classes
    delayed = erlang_c(servers, offered)
    close(high.delay_probability, erlang_c(servers, offered / 4))
    close(low.delay_probability, delayed, rounding(model))
    mean = high.customers.mean() + low.customers.mean()
    close(mean, offered + delayed * load / (1 - load), rounding(model))


def test_with_a_billion_servers_the_classes_are_independent_and_poisson():
    joint = queue([3, 1], [1, 2], 10**9).solve().joint[:5, :5]
    close(joint, np.outer(*stats.poisson.pmf(np.arange(5), [[3], [0.5]])))


def test_many_servers_without_preemption_have_cobhams_waits():
    classes = queue([1.0, 0.8], [1, 1], 3, preemptive=False).solve().classes
    waits = erlang_c(3, 1.8) / 3 / np.array([2 / 3, 2 / 3 * 0.4])
    close([each.mean_sojourn for each in classes], 1 + waits, 1e-10)


@BOTH
@pytest.mark.parametrize("servers", [1, 4])
def test_one_class_is_a_plain_queue(servers, preemptive):
    solution = queue([0.7 * servers], [1], servers, preemptive).solve()
    plain = qc.Queue(
        arrivals=qc.Poisson(0.7 * servers), service=qc.Exponential(rate=1), servers=servers
    )
    close(solution.joint, plain.solve().customers.pmf(np.arange(len(solution.joint))))
    close(solution.classes[0].mean_sojourn, plain.solve().mean_sojourn)


@BOTH
@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize("k", [0, 1, 2])
def test_a_class_without_arrivals_meets_what_a_rare_one_would(k, servers, preemptive):
    absent, rare = (
        queue(np.insert([0.1, 0.05], k, rate), [1, 2, 0.5], servers, preemptive).solve()
        for rate in (0, 1e-13)
    )
    assert (absent.joint.shape[k], absent.classes[k].customers.pmf(0)) == (1, 1)
    assert absent.probability(np.eye(3, dtype=int)[k]) == 0
    close([c.mean_sojourn for c in absent.classes], [c.mean_sojourn for c in rare.classes], 1e-9)
    found, expected = (each.classes[k].delay_probability for each in (absent, rare))
    close(found, 0 if preemptive and k == 0 else expected, 1e-8)


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("method", ["auto", "matrix_analytic", "sparse"])
def test_without_any_arrivals_the_queue_stays_empty(servers, method):
    model = queue([0, 0], [1, 4], servers)
    solution = model.solve(method)
    assert solution.joint.tolist() == model.transient(5).joint.tolist() == [[1]]
    close([each.mean_sojourn for each in solution.classes], [1, 0.25])


def low_transform(name, preemptive):
    """Of the second of three classes, from the busy period of the first."""
    (a, b, c), (x, y, z) = map(mp.mpf, (0.25, 0.25, 0.125)), map(mp.mpf, (1, 2, 0.5))

    def transform(s):
        root = mp.sqrt(s + (mp.sqrt(x) - mp.sqrt(a)) ** 2) * mp.sqrt(
            s + (mp.sqrt(x) + mp.sqrt(a)) ** 2
        )
        theta = s + a - (a + x + s - root) / 2
        lower = 0 if preemptive else c
        wait = (1 - a / x - b / y - lower / z) * theta + lower * theta / (z + theta)
        wait /= s - b + b * y / (y + theta)
        return wait if name == "wait" else wait * y / (y + (theta if preemptive else s))

    return transform


@BOTH
@pytest.mark.parametrize("name", ["wait", "sojourn"])
def test_a_durations_functions_are_the_inverses_of_its_textbook_transform(name, preemptive):
    model = queue([0.25, 0.25, 0.125], [1, 2, 0.5], preemptive=preemptive)
    duration, transform = getattr(model.solve().classes[1], name), low_transform(name, preemptive)
    atom = duration.cdf(0)
    for t in (0.01, 3, 200):
        close(duration.sf(t), float(mp.invertlaplace(lambda s: (1 - transform(s)) / s, t)), 1e-10)
        close(duration.pdf(t), float(mp.invertlaplace(lambda s: transform(s) - atom, t)), 1e-10)
    close(duration.cdf(1e-9), float(mp.invertlaplace(lambda s: transform(s) / s, 1e-9)), 1e-10)
    close(duration.lst([0.5, 1 - 2j]), [complex(transform(s)) for s in (0.5, 1 - 2j)])
    moments = [float((-1) ** k * mp.diff(transform, 1e-20, k)) for k in (1, 2, 3)]
    close([duration.moment(k) for k in (1, 2, 3)], moments)
    close(duration.scv(), moments[1] / moments[0] ** 2 - 1)


@pytest.mark.parametrize("load", [1e-6, 0.5, 1 - 2**-30])
def test_the_highest_class_has_an_exponential_sojourn(load):
    sojourn = queue([load, 1e-12], [1, 1]).solve().classes[0].sojourn
    exact, q = stats.expon(scale=1 / (1 - load)), np.array([1e-200, 1e-9, 0.3, 0.9])
    close(sojourn.ppf(q), exact.ppf(q), 1e-10)
    close(sojourn.isf(q), exact.isf(q), 1e-10)
    close(sojourn.rvs(5, random_state=1), exact.ppf(np.random.default_rng(1).random(5)), 1e-10)
    assert sojourn.ppf([0, 1]).tolist() == [0, np.inf]
    assert sojourn.sf([-1, 0, np.inf]).tolist() == [1, 1, 0]


@BOTH
@pytest.mark.parametrize("seed", sorted({15, *cases(5)}))  # at 15, Newton's method alone cycles
def test_quantiles_invert_the_tails_at_any_load_and_unit(seed, preemptive):
    rng = np.random.default_rng(seed)
    model = random_queue(rng, int(rng.integers(1, 5)), EXTREME_LOADS, 1, 4, preemptive)
    each = model.solve().classes[rng.integers(len(model.arrival_rates))]
    tails = each.delay_probability * np.array([0.99, 0.5, 1e-9, 1e-40])
    for duration in (each.wait, each.sojourn):
        close(duration.sf(duration.isf(tails)), tails, 1e-8)


@pytest.mark.parametrize(
    ("servers", "preemptive", "method", "arrivals"),
    [
        (1, True, "uniformisation", [0.1, 0.1, 0.1]),
        (2, False, "uniformisation", [1.0, 2.0]),
        (1, True, "euler_inversion", [0.5, 0.2]),
        (3, True, "euler_inversion", [4.0, 1.0]),
    ],
)
def test_the_distribution_over_time_is_that_of_the_enumerated_chain(
    servers, preemptive, method, arrivals
):
    model = queue(arrivals, [1, 1.5, 0.7][: len(arrivals)], servers, preemptive)
    start, later = model.transient([0, 1.0], method=method)
    expected = enumerated(model, (8,) * 3 if len(arrivals) == 3 else (22, 18), 1.0)
    corner = (slice(3),) * len(arrivals)
    close(later.joint[corner], expected[corner], 1e-7)
    assert (start.joint.flat[0], later.t, later.accuracy.method) == (1, 1, method)
    ahead = np.indices(expected.shape).sum(axis=0)
    close(later.classes[-1].delay_probability, expected[ahead >= servers].sum(), 1e-7)


@pytest.mark.parametrize("seed", cases(8))
def test_inversion_and_uniformisation_agree_within_their_tolerance(seed):
    rng = np.random.default_rng(seed)
    model = random_queue(rng, 2, [1e-6, 0.3, 0.9, 1, 2.5], int(rng.choice([1, 2, 5, 12])), 0.7)
    t = rng.choice([1e-9, 0.1, 3, 20]) / model.service_rates.max()
    found, expected = model.transient(t, 1e-8, "euler_inversion"), model.transient(t)
    states = np.ndindex(*np.maximum(found.joint.shape, expected.joint.shape))
    assert sum(abs(found.probability(x) - expected.probability(x)) for x in states) <= 1e-8


@pytest.mark.parametrize(("tol", "method"), [(1e-8, "euler_inversion"), (1e-12, "auto")])
def test_long_after_the_start_the_queue_is_in_its_steady_state(tol, method):
    model = queue([0.9, 0.6], [1, 1.5], 2)
    close(model.transient(1e300, tol, method).joint[:3, :3], model.solve().joint[:3, :3], 100 * tol)


def test_a_box_past_the_memory_names_a_tol_that_fits(monkeypatch):
    monkeypatch.setenv("QBDCORE_MAX_MEMORY", "2MB")
    model = queue([0.3, 0.3, 0.3], [1, 1, 1])
    with pytest.raises(qc.TooLargeError, match=r"Use tol=1e-\d+\.") as refusal:
        _ = model.solve().joint
    tol = float(str(refusal.value).split("tol=")[1][:-1])
    assert 0 < 1 - model.solve(tol=tol).joint.sum() <= tol
    with pytest.raises(qc.TooLargeError):
        _ = model.solve(tol=tol / 10).joint


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: queue([0.5, 0.5], [1, 1]).solve(), qc.UnstableError, "load 1 .* 2 servers"),
        (lambda: queue([0.1], [1, 1]), qc.ModelError, "has 1 entries"),
        (lambda: queue([], []), qc.ModelError, "one or more"),
        (lambda: queue([-1], [1]), qc.ModelError, r"arrival_rates\[0\] is -1"),
        (lambda: queue([1], [0]), qc.ModelError, r"service_rates\[0\] is 0"),
        (lambda: queue([1e-90], [1]), qc.ModelError, "within a factor"),
        (lambda: queue([1], [2], 0), qc.ModelError, "servers is 0"),
        (lambda: queue([1], [2], 1, "no"), qc.ModelError, "true or false"),
        (lambda: queue([1], [2], 2).solve("first_passage"), qc.ModelError, "for one server"),
        (lambda: queue([1], [2]).transient(1, method="euler_inversion"), qc.ModelError, "two"),
        (lambda: queue([1], [2]).solve().probability((1, 2)), qc.ModelError, "each of the 1"),
        (lambda: queue([1], [2]).solve().classes[0].wait.lst(-1), qc.ModelError, "infinite"),
        (lambda: queue([1e8, 1e8], [2, 2], 10**9).solve(), qc.TooLargeError, "memory"),
        (lambda: queue([0.2] * 9, [1] * 9, 2).solve(), qc.TooLargeError, "No tol would fit"),
        (lambda: queue([0.7, 0.7], [1, 1]).transient(1e12), qc.TooLargeError, "earlier time"),
        (lambda: queue([1e-9] * 70, [1] * 70).solve().joint, qc.TooLargeError, "too many axes"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("servers", "preemptive"), [(1, True), (np.int8(3), True), (2, False)])
def test_models_print_and_solutions_pickle_after_use(servers, preemptive):
    model = queue([0.2, 0.3], [1, 2], servers, preemptive)
    assert eval(repr(model), {"PriorityQueue": qc.PriorityQueue}) == pickle.loads(
        pickle.dumps(model)
    )
    for solution in (model.solve(), model.transient(2)):
        before = solution.joint.tolist(), solution.classes[1].customers.sf(3), repr(solution)
        twin = pickle.loads(pickle.dumps(solution))
        assert (twin.joint.tolist(), twin.classes[1].customers.sf(3), repr(twin)) == before


@pytest.mark.parametrize("servers", [1, 2])
def test_the_command_prints_each_class(tmp_path, capsys, servers):
    arguments = {"arrival_rates": [0, 0.5, 0.2], "service_rates": [1, 1, 1], "servers": servers}
    (path := tmp_path / "model.json").write_text(
        json.dumps({"type": "priority_queue", **arguments})
    )
    assert main(["solve", str(path), "--json"]) == 0
    classes = json.loads(capsys.readouterr().out)["measures"]["classes"]
    close(classes[1]["delay_probability"], erlang_c(servers, 0.5))


@pytest.mark.parametrize("preemptive", [True, False])
def test_a_wait_at_several_servers_has_littles_mean_and_the_delay_probability(preemptive):
    solution = queue([0.5, 0.4, 0, 0.3], [2, 1, 1.5, 3], 2, preemptive).solve()
    for each in solution.classes:
        close(
            [each.sojourn.mean(), each.wait.sf(0)],
            [each.mean_sojourn, each.delay_probability],
            1e-8,
        )


@pytest.mark.parametrize("s", [0.3, 4.0])
def test_with_alike_services_a_delay_is_that_at_one_fast_server(s):
    """Davis (1966): once delayed, a class waits as it would at one server of the whole speed."""
    several = queue([1, 0.8], [1, 1], 3, preemptive=False).solve().classes
    for many, one in zip(several, queue([1, 0.8], [3, 3], 1, False).solve().classes, strict=True):
        close(
            many.wait.sf(s) / many.delay_probability, one.wait.sf(s) / one.delay_probability, 1e-7
        )
        close(many.service_level(s), many.wait.cdf(s))
