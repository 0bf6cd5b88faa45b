"""Fitting real traces, whose paths are given, and reading a long made-up one."""

import heapq
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import qbdcore as qc
from bench.harness import TRACES, Row, in_new_process, race

SECONDS_A_TOKEN = 0.03


def replayed_wait(times, work, servers):
    free, total = [0.0] * servers, 0.0
    for arrival, amount in zip(times.tolist(), work.tolist(), strict=True):
        start = max(arrival, free[0])
        total += start - arrival
        heapq.heapreplace(free, start + amount)
    return total / len(times)


def requests():
    if "azure" not in TRACES:
        return
    times = qc.read_trace(TRACES["azure"], "TIMESTAMP")
    work = qc.read_trace(TRACES["azure"], "GeneratedTokens", scale=SECONDS_A_TOKEN)
    service = qc.fit.samples(work, 2)
    for phases in (8, 16):
        began = time.perf_counter()
        arrivals = qc.fit.arrivals(times, phases)
        fitting = time.perf_counter() - began
        for servers in (4, 6, 8, 12):
            queue = qc.Queue(arrivals=arrivals, service=service, servers=servers)
            (ours, wait), (peer, replay) = race(
                lambda queue=queue: queue.solve().wait.mean(),
                lambda servers=servers: replayed_wait(times, work, servers),
                seconds=0.2,
            )
            yield Row(
                f"Azure, {phases} phases fitted in {fitting:.1f} s, {servers} servers",
                ours,
                peer,
                f"replay: wait {replay:.3g} s",
                None,
                abs(wait / replay - 1),
                allowed=0.25,
                remark=f"wait {wait:.3g} s",
            )


def run_times():
    if "philly" not in TRACES:
        return
    from line_solver.lib.thirdparty.butools.fitting.gfit import PHFromTrace

    x = qc.read_trace(TRACES["philly"])
    x = x[x > 0] / x[x > 0].mean()
    (ours, fitted), (peer, (initial, generator, *_)) = race(
        lambda: qc.fit.samples(x, 5), lambda: PHFromTrace(x, 5)
    )
    theirs = qc.PhaseType(np.ravel(initial), generator)
    found, rival = (np.log(duration.pdf(x)).mean() for duration in (fitted, theirs))
    yield Row(
        "Philly, 5 phases",
        ours,
        peer,
        f"BuTools: log-likelihood {rival:.4f}",
        10,
        max(rival - found, 0),
        remark=f"log-likelihood {found:.4f}",
    )


def long_logs():
    def timed(rows, path):
        random = np.random.default_rng(0)
        means = np.resize([0.1, 3.0], rows // 50).repeat(50)
        times = np.datetime64("2024-01-01") + (np.cumsum(random.exponential(means)) * 1e6).astype(
            "m8[us]"
        )
        pd.DataFrame({"time": times, "work": random.lognormal(size=rows).round(4)}).to_csv(path)
        code = f"""
import time, qbdcore as qc
began = time.perf_counter()
qc.fit.arrivals(qc.read_trace({str(path)!r}, "time"), 8)
qc.fit.samples(qc.read_trace({str(path)!r}, "work"), 4)
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1])
"""
        seconds, kilobytes = map(float, in_new_process(code).split()[:2])
        return seconds, f"{kilobytes * 1024 / 1e6:.0f} MB"

    with tempfile.TemporaryDirectory() as folder:
        short, long = (timed(rows, Path(folder, "log.csv")) for rows in (10**6, 10**7))
    name = "read and fit two columns of 1e7 rows"
    yield Row(name, long[0], short[0], f"{short[1]}, at 1e6 rows", 0.1, remark=long[1])


WORKLOADS = {"fitting-azure": requests, "fitting-philly": run_times, "fitting-long-logs": long_logs}
