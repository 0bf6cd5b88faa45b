import pickle
from itertools import pairwise

import numpy as np
import pytest
from effort import cases
from event_oracle import NetworkEvents, measures_of, present
from oracles import close
from random_models import any_network, any_unit, pick
from scipy.linalg import expm

import qbdcore as qc
from qbdcore import Route, Station
from qbdcore.models._network.decomposition import Decomposition

ONE = qc.Exponential(rate=1)
BURSTY = qc.MMPP([[-0.5, 0.5], [1.0, -1.0]], [0.25, 1.5])
SMALL, ENDLESS = Station(ONE, capacity=3), Station(ONE)
KINDS = [
    "lumped",
    "one_moment",
    "two_moments",
    "three_moments",
    "five_moments",
    "ipp",
    "correlated",
]


def network(source, *routes, **stations):
    source = qc.Poisson(source) if np.isscalar(source) else source
    routes = [Route(*route) for route in routes]
    return qc.Network(sources={"in": source}, stations=stations, routes=routes)


def pair(source, a=SMALL, b=SMALL, on="departure"):
    return network(source, ("in", "a"), ("a", "b", 1, on), a=a, b=b)


def with_capacity(model, places):
    stations = {
        name: Station(x.service, x.servers, x.capacity or places)
        for name, x in model.stations.items()
    }
    return qc.Network(sources=model.sources, stations=stations, routes=model.routes)


def figures(solution):
    """Those that a capacity which is never reached does not change."""
    found = [solution.throughput, solution.mean_sojourn]
    for each in solution.stations.values():
        found += [each.customers.mean(), each.customers.pmf(1), each.waiting.var()]
        found += [each.delay_probability, each.wait.sf(0.5), each.sojourn.var()]
    return found


@pytest.mark.parametrize("seed", cases(16))
def test_the_joint_chain_matches_the_enumerated_one(seed):
    rng = np.random.default_rng(seed)
    size, rate = pick(rng, 1, 2, 2, 3), pick(rng, 1e-6, 0.5, 2, 1e3)
    model = any_network(rng, rate, any_unit(rng), size, places=[0, 1, 2][: 4 - size])
    close(measures_of(model.solve("exact")), NetworkEvents(model).measures(), 1e-9)


@pytest.mark.parametrize("method", ["auto", "exact", "decomposition"])
def test_one_station_is_a_queue(method):
    station = {"service": qc.Erlang(2, mean=2), "servers": 2, "capacity": 5}
    found = network(BURSTY, ("in", "a"), a=Station(**station)).solve(method)
    queue = qc.Queue(arrivals=BURSTY, **station).solve()
    close(
        [found.loss_probability, found.mean_sojourn, found["a"].sojourn.sf(3)],
        [queue.blocking_probability, queue.mean_sojourn, queue.sojourn.sf(3)],
    )


@pytest.mark.parametrize("method", ["auto", "exact", "decomposition"])
@pytest.mark.parametrize("back", [0.25, 1 - 2**-20])
@pytest.mark.parametrize("load", [1e-6, 0.5, 1 - 2**-20])
def test_a_jackson_network_has_its_product_form(load, back, method):
    routes = ("in", "a"), ("a", "b"), ("b", "a", back)
    model = network(load * (1 - back), *routes, a=ENDLESS, b=Station(ONE, servers=2))
    solution, half = model.solve(method), load / 2
    means = [load / (1 - load), 2 * half / (1 - half**2)]
    close([solution[name].customers.mean() for name in "ab"], means, 1e-9 + 1e-13 / (1 - load))
    close(solution.throughput, load * (1 - back), 1e-9)
    assert solution.accuracy.exact == solution["a"].accuracy.exact == (method != "decomposition")


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (pair(BURSTY, SMALL, ENDLESS, "overflow"), "whole_streams"),
        (pair(BURSTY, Station(ONE / 5), Station(qc.Erlang(2, mean=0.2))), "whole_streams"),
        (network(0.7, ("in", ["a", "b"]), a=ENDLESS, b=Station(ONE / 2)), "whole_streams"),
        (network(BURSTY, ("in", "a"), ("a", "a", 0.5), a=Station(ONE / 5, 2)), "whole_streams"),
        (
            network(0.2, ("in", "a"), ("a", "a", 0.3), a=Station(qc.Erlang(2, rate=3))),
            "whole_streams",
        ),
        (network(0.25, ("in", "a"), ("a", "b"), ("b", "a", 0.3), a=ENDLESS, b=SMALL), "exact"),
    ],
)
def test_stations_without_a_capacity_are_as_with_one_that_is_never_reached(model, method):
    solution = model.solve()
    assert (solution.accuracy.method, solution.accuracy.truncated_mass < 1e-13) == (method, True)
    close(figures(solution), figures(with_capacity(model, 50).solve("exact")), 1e-8)


def test_turns_stay_in_step_with_batches_across_a_cut():
    """Of each pair that `a` serves, the first goes to `b` and the second to `c`."""
    routes, place = (("in", "a"), ("a", ["b", "c"])), Station(ONE, capacity=1)
    model = network(qc.BatchPoisson([0, 0.125]), *routes, a=ENDLESS, b=place, c=place)

    def rules(state, taken):
        n, busy = state
        yield (n + 2 * (n < 90), busy), 0.125
        yield (n, 0), 1
        if n:
            yield (n - 1, max(busy, n % 2 == taken)), 1

    for name, taken in (("b", 0), ("c", 1)):
        chain = qc.CTMC.from_rules((0, 0), lambda state, taken=taken: rules(state, taken))
        close(model.solve()[name].utilization, chain.stationary() @ np.array(chain.states)[:, 1])


def test_a_tiny_loss_keeps_its_digits():
    """Two groups of servers with overflow are one Erlang loss system."""
    group, loss = Station(ONE, 12, 12), 1.0
    for n in range(1, 25):
        loss = 0.125 * loss / (n + 0.125 * loss)
    for method in ("exact", "decomposition"):
        close(pair(0.125, group, group, "overflow").solve(method).loss_probability, loss, 1e-9)


def test_a_station_that_nobody_reaches_is_empty():
    model = network(1, ("in", "a"), ("b", "a"), a=SMALL, b=ENDLESS)
    for unused in (model.solve()["b"], model.transient(1)["b"]):
        close([unused.customers.pmf(0), unused.waiting.mean()], [1, 0])


@pytest.mark.parametrize("on", ["departure", "overflow"])
@pytest.mark.parametrize("rate", [0.2, 0.7, 1.5, 3])
def test_the_default_decomposition_of_two_small_stations_is_within_two_percent(rate, on):
    model = pair(rate, b=Station(ONE * 2, capacity=3), on=on)
    exact, rough = (model.solve(x)["b"].customers.mean() for x in ("exact", "decomposition"))
    close(rough, exact, 0.02)


def test_decomposing_by_one_moment_feeds_a_poisson_stream():
    solution = pair(1).solve("decomposition", stand_in="one_moment")
    weights = 0.75 ** np.arange(4)
    close(solution["b"].customers.pmf(range(4)), weights / weights.sum())


def test_a_network_too_large_for_its_chain_is_decomposed_or_refused():
    names = "abcdefghijkl"
    routes = pairwise(["in", *names])
    model = network(0.9, *routes, **dict.fromkeys(names, Station(ONE, capacity=20)))
    assert not model.solve().accuracy.exact
    with pytest.raises(qc.TooLargeError, match="decomposition"):
        model.solve("exact")


def test_cuts_too_high_for_one_chain_are_refused_before_any_is_solved():
    regular = Station(qc.Erlang(2, mean=1))
    with pytest.raises(qc.TooLargeError, match="decomposition"):
        pair(1 - 1e-9, regular, regular).solve("exact")


@pytest.mark.parametrize("seed", cases(14))
def test_a_decomposition_balances_its_flows_at_any_load_and_unit(seed):
    rng = np.random.default_rng(seed)
    rate = pick(rng, 1e-6, 0.3, 1, 4, 1e3)
    model = any_network(rng, rate, any_unit(rng), 4, [0, 2, 9, *[None] * (rate < 0.5)])
    solution = model.solve("decomposition", stand_in=KINDS[seed % len(KINDS)])
    sent = sum(
        model.sources[x.source].rate * x.probability
        for x in model.routes
        if x.source in model.sources
    )
    close(solution.throughput + sent * solution.loss_probability, sent, 1e-7)
    for each in solution.stations.values():
        close(each.sojourn.mean() * each.throughput, each.customers.mean(), 1e-7)


def test_over_time_matches_the_enumerated_chain():
    routes = ("in", ["a", "b"]), ("a", "b", 0.5, "overflow"), ("b", "a", 0.25)
    model = network(BURSTY, *routes, a=Station(qc.Erlang(2, mean=3), 2, 2), b=SMALL)
    exact = NetworkEvents(model)
    rates = exact.rates(lambda events: True)
    starts = [exact.states.index(exact.changed(exact.states[0], "in", i)) for i in (0, 1)]
    numbers = [present(dict(state)["b"]) for state in exact.states]
    for found, t in zip(model.transient([4, 0.5]), [4, 0.5], strict=True):
        shares = [2 / 3, 1 / 3] @ expm((rates - np.diag(rates.sum(axis=1))) * t)[starts]
        close(found["b"].customers.pmf(range(4)), np.bincount(numbers, shares), 1e-9)


def test_an_overloaded_network_is_followed_as_far_as_it_grows():
    found = pair(3, ENDLESS, Station(ONE / 4)).transient(40)
    # `a` drifts up and is soon never idle, which makes `b` an M/M/1 queue.
    close([found["a"].customers.mean(), found["b"].customers.mean()], [80.5, 1 / 3], 1e-9)
    assert found.accuracy.truncated_mass < 1e-12


def test_a_network_and_its_solution_print_pickle_and_compare():
    model = network(BURSTY, ("in", ["a", "b"], 0.5), ("a", "b", 1, "overflow"), a=SMALL, b=ENDLESS)
    for twin in (eval(repr(model), {x: getattr(qc, x) for x in qc.__all__}), pickled(model)):
        assert (twin, hash(twin)) == (model, hash(model))
    for solution in (model.solve(), model.solve("decomposition")):
        assert figures(solution) == figures(pickled(solution))
    with pytest.raises(TypeError):
        model.stations["a"] = ENDLESS


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_every_measure_of_every_station_is_given(method):
    routes = ("in", "a"), ("a", "a", 0.25), ("a", "b", 0.5)
    model = network(1, *routes, a=SMALL, b=Station(ONE, 2, 2), c=ENDLESS)
    assert "refused" not in model.solve(method).to_dict() | model.transient(1).to_dict()


def test_a_model_file_gives_the_same_network(tmp_path):
    (path := tmp_path / "model.toml").write_text("""
        type = "network"
        sources.in = { type = "poisson", rate = 2 }
        stations.a = { service = { type = "exponential", rate = 1 }, capacity = 3 }
        stations.b = { service = { type = "exponential", rate = 1 } }
        routes = [{ source = "in", target = ["a", "b"], probability = 0.5 }]
    """)
    assert qc.read_model(path) == network(2, ("in", ["a", "b"], 0.5), a=SMALL, b=ENDLESS)


def test_a_ring_of_many_stations_has_the_rates_of_its_traffic_equations():
    names = [str(i) for i in range(600)]
    routes = *pairwise(["in", *names]), (names[-1], "0", 0.5)
    close(network(0.25, *routes, **dict.fromkeys(names, ENDLESS)).solve().mean_customers, 600)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("method", ["auto", "exact", "decomposition"])
@pytest.mark.parametrize(
    "model",
    [
        pair(0.75, ENDLESS, Station(ONE * 2)),
        pair(3, SMALL, ENDLESS, "overflow"),
        network(0.5, ("in", "a"), ("a", "b"), ("b", "a", 0.5), a=SMALL, b=Station(ONE * 3)),
        network(0.5, ("in", "b"), ("b", "a"), ("a", "b"), b=ENDLESS, a=ENDLESS),
    ],
)
def test_an_overloaded_station_is_named(model, method):
    with pytest.raises(qc.UnstableError, match="station 'b'"):
        model.solve(method)


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ([("in", "aa")], "unknown station 'aa'. Did you mean 'a'"),
        ([("out", "a")], "unknown name 'out'"),
        ([("in", "a"), ("a", "in")], "leads to the source"),
        ([("in", "a"), ("a", "b", 0.75), ("a", "c", 0.5)], "out of 'a' .* sum to 1.25"),
        ([("in", "a"), ("a", "b", 1, "overflow"), ("b", "a", 0.5, "overflow")], "form the loop"),
        ([("in", "c"), ("c", "a", 1, "overflow")], "loses nobody"),
        ([("in", "a", 1, "overflow")], "has no overflow"),
        ([("in", "a"), ("a", "a")], "none ever leaves"),
        ([("in", "a", 1.5)], "probability is 1.5"),
        ([("in", "a", 1, "full")], "unknown on 'full'"),
        ([("in", [])], "must be a name"),
        ([], "nobody arrives"),
    ],
)
def test_bad_routes_are_named(routes, message):
    with pytest.raises(qc.ModelError, match=message):
        network(1, *routes, a=SMALL, b=SMALL, c=ENDLESS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("network(1, a=ONE)", "must be a Station"),
        ("network(1, **{'in': SMALL})", "both a source and a station"),
        ("network(1)", "one or more"),
        ("Station(2.0)", "bare number"),
        ("Station(ONE, 3, 2)", "below the 3 servers"),
        ("pair(1).solve()['c']", "unknown station 'c'"),
        ("pair(1).solve(stand_in='poisson')", "unknown stand_in"),
    ],
)
def test_bad_parts_are_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)


def in_line(services, back, rate, **room):
    names = [f"s{i}" for i in range(len(services))]
    stations = {name: Station(x, **room) for name, x in zip(names, services, strict=True)}
    return network(rate, *pairwise(["in", *names]), (names[-1], "s0", back), **stations)


@pytest.mark.parametrize("seed", cases(8))
def test_levels_that_are_halved_give_the_stream_of_the_listed_ones(seed):
    rng = np.random.default_rng(seed)
    servers, unit, on = pick(rng, 1, 2, 3), any_unit(rng), pick(rng, "departure", "overflow")
    arrivals = qc.MMPP(np.array([[-0.5, 0.5], [1, -1]]) / unit, rng.uniform(0.7, 1.4, 2) / unit)
    service = qc.HyperExponential([0.8, 0.2], [2, 1 / 3]) * (servers * unit)
    room = {"servers": servers, "capacity": int(rng.integers(90, 130))}
    second = Station(qc.Erlang(2, mean=unit), capacity=5)
    whole = qc.Queue(arrivals=arrivals, service=service, **room).solve()
    stream = qc.fit.stand_in(whole.departures if on == "departure" else whole.overflow)
    expected = qc.Queue(arrivals=stream, service=second.service, capacity=5).solve()
    found = pair(arrivals, Station(service, **room), second, on).solve("decomposition")["b"]
    close(found.customers.pmf(range(6)), expected.customers.pmf(range(6)), 1e-8)


def test_a_long_line_whose_probabilities_overflow_passes_on_its_services():
    full = Station(qc.Erlang(2, mean=1), capacity=3000)
    expected = qc.Queue(arrivals=full.service, service=ONE, capacity=3).solve()
    found = pair(50, full).solve("decomposition")["b"]
    close(found.customers.mean(), expected.customers.mean(), 1e-9)


def test_a_loop_of_long_lines_is_lumped_twice_at_most_and_is_near_its_exact_chain(monkeypatch):
    made, pass_on = [], Decomposition._pass_on
    monkeypatch.setattr(Decomposition, "_pass_on", lambda *x: made.append(pass_on(*x)))
    services = [qc.HyperExponential([0.8, 0.2], [2, 1 / 3]), qc.Erlang(3, mean=1)]
    model = in_line(services, 0.1, 1.0, servers=2)
    found = model.solve("decomposition")
    assert len(made) <= 2 * len(services)
    close(found.mean_sojourn, model.solve("exact", 1e-6).mean_sojourn, 0.01)
