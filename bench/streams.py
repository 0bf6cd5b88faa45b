"""Networks, and the streams that leave a queue."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qbdcore as qc
from bench.chains import by_spsolve
from bench.harness import Row, in_new_process, race, relative_difference

ONE = qc.Exponential(rate=1)
RATES = np.linspace(0.2, 3, 15)


def line(stations: list[qc.Station], rate: float, on: str = "departure") -> qc.Network:
    names = [str(i) for i in range(len(stations))]
    return qc.Network(
        sources={"in": qc.Poisson(rate)},
        stations=dict(zip(names, stations, strict=True)),
        routes=[qc.Route("in", "0"), *(qc.Route(a, b, on=on) for a, b in pairwise(names))],
    )


def two_stations() -> Iterator[Row]:
    stations = [qc.Station(ONE, capacity=3), qc.Station(ONE * 2, capacity=3)]
    for on in ("departure", "overflow"):

        def means(method: str, on: str = on) -> list[float]:
            return [line(stations, rate, on).solve(method)["1"].customers.mean() for rate in RATES]

        (ours, rough), (peer, exact) = race(lambda: means("decomposition"), lambda: means("exact"))
        name, error = f"two stations by {on}, 15 rates", relative_difference(rough, exact)
        yield Row(name, ours, peer, "exact", None, error, allowed=0.02)


def long_lines() -> Iterator[Row]:
    regular = qc.Erlang(2, mean=1)
    for name, station in (
        ("exponential, 3 places", qc.Station(ONE, capacity=3)),
        ("Erlang-2, 10 places", qc.Station(regular, capacity=10)),
        ("Erlang-2, no capacity", qc.Station(regular)),
    ):

        def sojourn(length: int, station: qc.Station = station) -> float:
            return line([station] * length, 0.8).solve("decomposition").mean_sojourn

        (ours, _), (peer, _) = race(lambda: sojourn(100), lambda: sojourn(10))
        yield Row(f"line of 100, {name}", ours, peer, "line of 10", 1 / 15)


def line_generator(length: int, places: int, rate: float) -> sparse.csr_array:
    """Of exponential stations with rate 1, from Kronecker products."""
    size = places + 1
    fall, rise = sparse.eye_array(size, k=-1), sparse.eye_array(size, k=1).tolil()
    rise[places, places] = 1

    def at(first: int, block: sparse.sparray) -> sparse.sparray:
        before, after = size**first, size ** (length - first) // block.shape[0]
        return sparse.kron(sparse.kron(sparse.eye_array(before), block), sparse.eye_array(after))

    rates = at(0, rate * rise) + at(length - 1, fall)
    rates += sum(at(i, sparse.kron(fall, rise)) for i in range(length - 1))
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def joint_chain() -> Iterator[Row]:
    def exact() -> float:
        return line([qc.Station(ONE, capacity=30)] * 3, 0.9).solve("exact")["2"].customers.mean()

    def by_scipy() -> float:
        return by_spsolve(line_generator(3, 30, 0.9)).reshape(-1, 31).sum(axis=0) @ np.arange(31)

    (ours, found), (peer, expected) = race(exact, by_scipy)
    difference = relative_difference(found, expected)
    yield Row("3 stations of 30 places, exact", ours, peer, "spsolve", None, difference)


def million_states() -> Iterator[Row]:
    """The stations before the last do not notice it, so the chain of three checks the third."""
    code = """
import time, qbdcore as qc
from bench.streams import ONE, line
for length in (4, 3):
    started = time.perf_counter()
    solution = line([qc.Station(ONE, capacity=30)] * length, 0.9).solve("exact")
    print(time.perf_counter() - started, solution["2"].customers.mean())
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    ours, found, peer, expected, kibibytes = map(float, in_new_process(code).split())
    peak = kibibytes * 1024 / 1e6
    remark = f"{peak:.0f} MB of the 4000 allowed" + " MISSED" * (peak > 4000)
    difference = relative_difference(found, expected)
    yield Row(
        "4 stations of 30 places, exact", ours, peer, "3 stations", None, difference, 1e-7, remark
    )


def departures() -> Iterator[Row]:
    queue = qc.Queue(
        arrivals=qc.Poisson(6.5), service=qc.Erlang(3, mean=1), servers=8, capacity=200
    )
    stream = queue.solve().departures
    silent, arriving = stream.D0.tocsc(), stream.D1.tocsr()

    def by_scipy() -> float:
        shares = by_spsolve((silent + arriving).tocsr())
        rate, remaining = (shares @ arriving).sum(), spsolve(-silent, np.ones(len(shares)))
        neighbours = rate * shares @ spsolve(-silent, arriving @ remaining)
        return (neighbours - 1) / (2 * rate * shares @ remaining - 1)

    (ours, found), (peer, expected) = race(
        lambda: queue.solve().departures.autocorrelation(1), by_scipy
    )
    name = f"correlation of departures, {stream.phases:,} phases"
    yield Row(name, ours, peer, "spsolve", None, relative_difference(found, expected))


WORKLOADS = {
    "streams-two-stations": two_stations,
    "streams-long-lines": long_lines,
    "streams-joint-chain": joint_chain,
    "streams-million-states": million_states,
    "streams-departures": departures,
}
