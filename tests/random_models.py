"""Small models drawn at random, for the property tests."""

import numpy as np

import qbdcore as qc


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def any_unit(rng):
    return 10.0 ** rng.uniform(-12, 12)


def any_duration(rng, mean):
    shape = pick(
        rng,
        qc.Exponential(rate=1),
        qc.Erlang(2, rate=1),
        qc.HypoExponential([1, 1 + 1e-9]),
        qc.HyperExponential([0.125, 0.875], [10 ** rng.uniform(-2, 0), 1]),
        qc.PhaseType([0.5, 0.5], [[-4, 2], [1, -2]]),
    )
    return shape * (mean / shape.mean())


def any_stream(rng, rate, batches=True):
    sizes = pick(rng, 1, 1, 3) if batches else 1
    phases = pick(rng, 1, 2, 2, 3 if sizes == 1 else 2)
    shape = sizes + 1, phases, phases
    rates = 10 ** rng.uniform(-1, 1, shape) * (rng.random(shape) < 0.6)
    rates[0] = (rates[0] + np.roll(np.eye(phases), 1, axis=1)) * (1 - np.eye(phases))
    rates[1, -1, 0] += 0.5

    def stream(rates):
        silent = rates[0] - np.diag(rates.sum(axis=(0, 2)))
        return qc.MAP(silent, rates[1]) if sizes == 1 else qc.BMAP(silent, rates[1:])

    return stream(rates * (rate / stream(rates).rate))


def any_network(rng, rate, unit=1.0, size=3, places=(0, 1, 2)):
    """With splits, turns, overflow and loops. `places` are the choices of room to wait."""
    names, stations = [f"s{i}" for i in range(size)], {}
    for name in names:
        servers, room = pick(rng, 1, 1, 2), pick(rng, *places)
        service = pick(rng, qc.Exponential(mean=unit), any_duration(rng, unit))
        capacity = None if room is None else servers + room
        stations[name] = qc.Station(service * rng.uniform(0.3, 1), servers, capacity)
    sources = {"in": any_stream(rng, rate / unit)}
    routes = [qc.Route("in", pick(rng, "s0", "s0", names[:2]), pick(rng, 1, 0.75))]
    if rng.random() < 0.3:
        sources["more"] = qc.Poisson(rate / unit / 2)
        routes.append(qc.Route("more", pick(rng, *names)))
    for i, name in enumerate(names):
        if later := names[i + 1 :]:
            routes.append(qc.Route(name, pick(rng, later[0], later[:2]), pick(rng, 0, 0.5, 0.625)))
            if stations[name].capacity:
                routes.append(qc.Route(name, pick(rng, *later), pick(rng, 0, 0.5, 1), "overflow"))
        routes.append(qc.Route(name, pick(rng, *names), pick(rng, 0, 0, 0.25)))
    return qc.Network(sources=sources, stations=stations, routes=routes)
