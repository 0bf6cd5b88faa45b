"""Two queues under shortest expected delay."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

import qbdcore as qc
from bench.chains import by_spsolve
from bench.harness import Row, peak_megabytes, race, relative_difference

ACCURACY = 1e-10


def means(ratio: float, load: float) -> list[float]:
    model = qc.ParallelQueues(arrival_rate=load * (1 + ratio), service_rates=(1, ratio))
    return [queue.customers.mean() for queue in model.solve().queues]


def cut_chain(ratio: float, load: float, places: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The generator and each state's two lengths, with room for the same work in both queues."""
    rows, columns = places + 1, round(places * ratio) + 1
    i, j = lengths = np.indices((rows, columns)).reshape(2, -1)
    to_first = (1 + np.sign(j + 1 - (i + 1) * ratio)) / 2
    rises = load * (1 + ratio) * np.array([to_first, (1 - to_first) * (j + 1 < columns)])
    diagonals = rises[0, :-columns], rises[1, :-1], 1.0 * (i[columns:] > 0), ratio * (j[1:] > 0)
    rates = sparse.diags_array(diagonals, offsets=[columns, 1, -columns, -1], format="csr")
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr(), lengths


def means_by_spsolve(generator: sparse.csr_array, lengths: np.ndarray) -> np.ndarray:
    return lengths @ by_spsolve(generator)


def against_spsolve(name: str, ratio: float, target: float | None, remark: str = "") -> Row:
    """The peer gets the smallest cut that is accurate enough, and its generator, for nothing."""
    load = 0.9
    exact, places = means(ratio, load), int(math.log(ACCURACY) / math.log(load) / (1 + ratio))
    chain = cut_chain(ratio, load, places)
    while relative_difference(means_by_spsolve(*chain), exact) > ACCURACY:
        chain = cut_chain(ratio, load, places := places + 1)
    (ours, found), (peer, expected) = race(
        partial(means, ratio, load), partial(means_by_spsolve, *chain)
    )
    peer_name = f"spsolve on {chain[0].shape[0]:,} states"
    difference = relative_difference(found, expected)
    return Row(name, ours, peer, peer_name, target, difference, ACCURACY, remark)


def ratios() -> Iterator[Row]:
    yield against_spsolve("rates (1, 4)", 4, 30)
    memory = peak_megabytes("from bench.routing import means; means(20, 0.9)")
    remark = f"{memory:.0f} MB" + " MISSED" * (memory >= 200)
    yield against_spsolve("rates (1, 20)", 20, None, remark)
    yield against_spsolve("rates (1, π)", math.pi, None)


def loads() -> Iterator[Row]:
    for name, ratio, load, target in (
        ("rates (1, 4), load 0.999", 4, 0.999, 1 / 3),
        ("rates (1, 4), load 1 - 1e-9", 4, 1 - 1e-9, None),
        ("rates (1, 20), load 0.999", 20, 0.999, 1 / 3),
        ("rates (1, √2), load 0.999", math.sqrt(2), 0.999, None),
    ):
        (ours, _), (peer, _) = race(
            partial(means, ratio, load), partial(means, ratio, 0.5), seconds=1
        )
        yield Row(name, ours, peer, "at load 0.5", target)


WORKLOADS = {"routing-ratios": ratios, "routing-loads": loads}
