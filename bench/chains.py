"""Large sparse chains over time and in the long run. Each of our times includes `CTMC(matrix)`."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import qbdcore as qc
from bench.harness import Row, peak_megabytes, race, relative_difference


def tandem(places: int) -> sparse.csr_array:
    """Two stations in a row; a customer who finds one full is lost."""
    size = places + 1
    rise, fall, same = (sparse.eye_array(size, k=k, format="csr") for k in (1, -1, 0))
    rise_or_lose = rise + sparse.csr_array(([1.0], ([places], [places])), shape=(size, size))
    rates = sparse.kron(0.9 * rise, same) + sparse.kron(fall, rise_or_lose)
    rates = (rates + sparse.kron(same, 1.1 * fall)).tocsr()
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def csr_loop(generator: sparse.csr_array, initial: np.ndarray, t: float) -> np.ndarray:
    rate = -generator.diagonal().min()
    step = (sparse.eye_array(len(initial)) + generator / rate).T.tocsr()
    steps = stats.poisson(rate * t)
    first, last = int(steps.ppf(1e-13)), int(steps.isf(1e-13))
    weights, vector, total = steps.pmf(np.arange(last + 1)), initial, np.zeros(len(initial))
    for count in range(last + 1):
        if count >= first:
            total += weights[count] * vector
        vector = step @ vector
    return total


def storm(generator: sparse.csr_array, t: float) -> Callable[[], np.ndarray]:
    """From state 0. Building Storm's model is left out of its time."""
    from stormpy import developer
    from stormpy.developer import storage

    developer.set_log_level(developer.LogLevel.ERR)
    rates = (generator - sparse.diags_array(generator.diagonal())).tocsr().tocoo()
    size = rates.shape[0]
    builder = storage.SparseMatrixBuilder(size, size, rates.nnz)
    for entry in zip(rates.row.tolist(), rates.col.tolist(), rates.data.tolist(), strict=True):
        builder.add_next_value(*entry)
    sets = [storage.BitVector(size, [0]), storage.BitVector(size, True), storage.BitVector(size)]
    arguments = developer.Environment(), builder.build(), *sets, (-generator.diagonal()).tolist(), t
    return lambda: developer.compute_all_transient_probabilities(*arguments)


def once(call: Callable) -> tuple[float, object]:
    start = time.perf_counter()
    answer = call()
    return time.perf_counter() - start, answer


def transient(places: int, t: float, target: float, *, uniform: bool = False) -> Row:
    generator = tandem(places)
    size = generator.shape[0]
    initial = np.full(size, 1 / size) if uniform else np.eye(1, size)[0]
    (ours, found), (loop, expected) = race(
        lambda: qc.CTMC(generator).transient(t, initial=initial),
        lambda: csr_loop(generator, initial, t),
    )
    peers = {"CSR loop": (loop, expected)}
    if not uniform:
        peers["Storm"] = once(storm(generator, t))
    if not uniform and places <= 300:  # on a million states it takes minutes
        peers["expm_multiply"] = once(lambda: expm_multiply(generator.T * t, initial))
    fastest = min(peers, key=lambda name: peers[name][0])
    name = f"transient, n = {places}, t = {t}{', uniform start' * uniform}"
    return Row(
        name, ours, peers[fastest][0], fastest, target, np.abs(found - expected).sum(), 1e-10
    )


def transients() -> Iterator[Row]:
    yield transient(300, 1000, 5)
    yield transient(1000, 1000, 25)
    yield transient(1000, 100, 4, uniform=True)


def by_spsolve(generator: sparse.csr_array) -> np.ndarray:
    rest = spsolve(-generator[1:, 1:].T, generator[[0], 1:].toarray()[0])
    return np.append(1, rest) / (1 + rest.sum())


def stationary() -> Iterator[Row]:
    for places, target in ((300, 2), (1000, None)):
        generator = tandem(places)
        (ours, found), (peer, expected) = race(
            lambda q=generator: qc.CTMC(q).stationary(), lambda q=generator: by_spsolve(q)
        )
        code = f"from bench.chains import *; qc.CTMC(tandem({places})).stationary()"
        difference, memory = np.abs(found - expected).sum(), f"{peak_megabytes(code):.0f} MB"
        name = f"stationary, n = {places}"
        yield Row(name, ours, peer, "spsolve", target, difference, remark=memory)


def dense_stationary() -> Iterator[Row]:
    from quantecon import gth_solve

    generator = np.random.default_rng(0).random((2000, 2000))
    generator -= np.diag(generator.sum(axis=1))
    (ours, found), (peer, expected) = race(
        lambda: qc.CTMC(generator).stationary(), lambda: gth_solve(generator)
    )
    difference = relative_difference(found, expected)
    yield Row("dense stationary, 2,000 states", ours, peer, "gth_solve", 12, difference)


def scaling() -> Iterator[Row]:
    """From a uniform start, so that every state is stepped."""
    for places in (315, 999, 3161):
        row = transient(places, 30, None, uniform=True)
        size, entries = (places + 1) ** 2, tandem(places).nnz
        solve = f"qc.CTMC(tandem({places})).transient(30, initial=np.full({size}, 1 / {size}))"
        extra = peak_megabytes(f"from bench.chains import *; {solve}") - peak_megabytes(
            "from bench.chains import *"
        )
        row.name = f"{size:.0e} states, t = 30, uniform start"
        row.remark = (
            f"{row.ours / entries * 1e9:.0f} ns and {extra * 1e6 / entries:.0f} bytes a non-zero"
        )
        yield row


WORKLOADS = {
    "chains-transient": transients,
    "chains-stationary": stationary,
    "chains-dense": dense_stationary,
    "chains-scaling": scaling,
}
