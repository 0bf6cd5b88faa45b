"""G and R, two queues, and the import."""

from collections.abc import Iterator

import numpy as np

import qbdcore as qc
from bench.harness import Row, in_new_process, peak_megabytes, race, relative_difference


def random_blocks(phases: int, load: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Uniform entries, with `up` scaled until rises over falls equal the load."""
    down, local, up = np.random.default_rng(phases).random((3, phases, phases))
    for _ in range(8):
        generator = down + local + up
        generator -= np.diag(generator.sum(axis=1))
        generator[:, 0] = 1
        stationary = np.linalg.solve(generator.T, np.eye(phases)[0])
        up *= load * (stationary @ down).sum() / (stationary @ up).sum()
    return down, local - np.diag((down + local + up).sum(axis=1)), up


def slowly_mixing_blocks(phases: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    down, up = np.eye(phases), np.diag(np.linspace(0.2, 1.7, phases))
    local = 0.05 * (np.eye(phases, k=1) + np.eye(phases, k=-1))
    return down, local - np.diag((down + local + up).sum(axis=1)), up


def g_and_r(name: str, blocks: tuple[np.ndarray, ...], target: float, floor: float = 0) -> Row:
    """Entries below the `floor` are not compared, since the peers have no digits of them."""
    from line_solver.lib.thirdparty.butools.mam import QBDFundamentalMatrices
    from line_solver.lib.thirdparty.smc import qbd_cr

    down, local, up = blocks
    matrices = [np.matrix(block) for block in (down, local, up)]
    (ours, found), (butools, by_butools), (smc, by_smc) = race(
        lambda: qc.fundamental_matrices(down=down, local=local, up=up),
        lambda: QBDFundamentalMatrices(*matrices, "GR"),
        lambda: qbd_cr(down, local, up),
    )
    peers = [by_butools, [by_smc["G"], by_smc["R"]]]
    entries = np.array([found.G, found.R])
    kept = entries > floor
    difference = max(relative_difference(entries[kept], np.array(peer)[kept]) for peer in peers)
    peer, peer_name = min((butools, "BuTools"), (smc, "qbd_cr"))
    return Row(f"G and R, {name}", ours, peer, peer_name, target, difference)


def dense_blocks() -> Iterator[Row]:
    for phases, target in ((4, 12), (16, 6), (64, 3), (256, 3), (1024, 3)):
        for load in (0.9, 0.999):
            yield g_and_r(f"{phases} phases, load {load}", random_blocks(phases, load), target)


def slow_blocks() -> Iterator[Row]:
    for phases, target in ((16, 15), (64, 8), (256, 3)):
        yield g_and_r(f"{phases} slow phases", slowly_mixing_blocks(phases), target, floor=1e-4)


def erlang_queue() -> Iterator[Row]:
    from line_solver.lib.thirdparty.butools.queues import MAPMAP1

    def solve() -> tuple[float, float]:
        queue = qc.Queue(arrivals=qc.Erlang(32, mean=1.0), service=qc.Erlang(32, mean=0.9))
        solution = queue.solve()
        return solution.customers.mean(), solution.sojourn.sf(1.0)

    streams = [qc.Renewal(qc.Erlang(32, mean=mean)) for mean in (1.0, 0.9)]
    matrices = [np.matrix(rates) for stream in streams for rates in (stream.D0, stream.D1)]
    (ours, found), (peer, (moments, cdf)) = race(
        solve, lambda: MAPMAP1(*matrices, "ncMoms", 1, "stDistr", np.array([1.0]))
    )
    difference = relative_difference(found, [np.ravel(moments)[0], 1 - np.ravel(cdf)[0]])
    yield Row("Erlang-32/Erlang-32/1", ours, peer, "BuTools", 100, difference)


def small_queue() -> Iterator[Row]:
    from line_solver.lib.thirdparty.butools.queues import MAPMAP1

    def solve() -> tuple[float, float]:
        arrivals = qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.5, 1.4])
        solution = qc.Queue(arrivals=arrivals, service=qc.Erlang(3, mean=1.0)).solve()
        return solution.customers.mean(), solution.sojourn.sf(2.0)

    streams = qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.5, 1.4]), qc.Renewal(qc.Erlang(3, mean=1.0))
    matrices = [np.matrix(rates) for stream in streams for rates in (stream.D0, stream.D1)]
    (ours, found), (peer, (moments, cdf)) = race(
        solve, lambda: MAPMAP1(*matrices, "ncMoms", 1, "stDistr", np.array([2.0]))
    )
    difference = relative_difference(found, [np.ravel(moments)[0], 1 - np.ravel(cdf)[0]])
    yield Row("MMPP(2)/Erlang-3/1", ours, peer, "BuTools", 8, difference)


def many_servers(servers: int, method: str = "auto") -> tuple[float, float]:
    arrivals = qc.fit.moments(mean=1 / (0.9 * servers), scv=4.0)
    queue = qc.Queue(arrivals=arrivals, service=qc.Erlang(3, mean=1.0), servers=servers)
    solution = queue.solve(method)
    return solution.customers.mean(), solution.wait.sf(1.0)


def multi_server_queue() -> Iterator[Row]:
    """No peer finishes, so the yardstick is a product and the check another of our methods."""
    for servers, target in ((8, None), (32, 1)):
        phases = (servers + 1) * (servers + 2)
        a, b = np.random.default_rng(0).random((2, phases, phases))
        (ours, found), (product, _) = race(
            lambda c=servers: many_servers(c), lambda a=a, b=b: a @ b
        )
        difference = relative_difference(found, many_servers(servers, "logarithmic_reduction"))
        memory = peak_megabytes(f"from bench.core import many_servers; many_servers({servers})")
        yardstick = f"150 products of order {phases}"
        name, remark = f"H2/Erlang-3/{servers}", f"{memory:.0f} MB"
        yield Row(name, ours, 150 * product, yardstick, target, difference, remark=remark)


def importing() -> Iterator[Row]:
    def seconds(modules: str) -> float:
        clock = "time.perf_counter()"
        code = f"import time; start = {clock}; import {modules}; print({clock} - start)"
        return float(in_new_process(code))

    turns = [(seconds("qbdcore"), seconds("scipy.linalg, scipy.sparse")) for _ in range(15)]
    ours, peer = np.min(turns, axis=0)
    yield Row("import qbdcore", ours, peer, "scipy.linalg and scipy.sparse", 1 / 1.3)


WORKLOADS = {
    "core-blocks": dense_blocks,
    "core-slow": slow_blocks,
    "core-erlang": erlang_queue,
    "core-small": small_queue,
    "core-servers": multi_server_queue,
    "core-import": importing,
}
