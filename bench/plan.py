"""From a log to a plan: the replay's speed, the fidelity of the fits, and the command's time.

In the rows on fidelity the answers differ by the larger factor, less 1, between the model's and
the replay's mean wait or 95th percentile. The other traces are looked for beside that of --azure.
"""

import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import qbdcore as qc
from bench.fitting import replayed_wait
from bench.harness import TRACES, Row, race
from bench.synthetic_logs import LOGS


def beside_azure(name):
    path = Path(TRACES.get("azure", "")).with_name(name) if "azure" in TRACES else None
    return path if path and path.exists() else None


def replays():
    random = np.random.default_rng(0)
    times, work = random.exponential(1 / 95, 10**6).cumsum(), random.exponential(1, 10**6)
    (ours, found), (peer, expected) = race(
        lambda: qc.replay(times, work, servers=100).wait.mean(),
        lambda: replayed_wait(times, work, 100),
    )
    yield Row("replay 1e6 rows, 100 servers", ours, peer, "heapq", 10, abs(found / expected - 1))


def fidelity(name, times, work, delayed, allowed):
    """With the most servers at which each share of the customers still wait."""
    tick = np.diff(np.unique(times)).min()
    spread = np.sort(times + tick * np.random.default_rng(1).random(len(times)))
    shares = [1.0]
    while shares[-1] >= min(delayed):
        shares.append(qc.replay(spread, work, servers=len(shares)).delay_probability)
    for servers in sorted({int(np.sum(np.array(shares[1:]) >= share)) for share in delayed} - {0}):
        began = time.perf_counter()
        model = qc.fit.queue(times, work, servers=servers)
        fitted, wait = time.perf_counter(), model.solve().wait
        predicted, solved = np.array([wait.mean(), wait.ppf(0.95)]), time.perf_counter()
        replayed = qc.replay(spread, work, servers=servers).wait
        ratios = predicted / [replayed.mean(), replayed.ppf(0.95)]
        yield Row(
            f"{name}, {servers} servers, {shares[servers]:.0%} wait",
            fitted - began,
            solved - fitted,
            f"solving that {type(model).__name__}",
            None,
            max(*ratios, *1 / ratios) - 1,
            allowed,
            "mean {:.2f} and p95 {:.2f} of the replay".format(*ratios),
        )


def azure():
    for kind in ("code", "conv"):
        if path := beside_azure(f"AzureLLMInferenceTrace_{kind}.csv"):
            for seconds in (0.01, 0.03, 0.06):
                log = qc.read_log(path, "TIMESTAMP", "GeneratedTokens", scale=seconds)
                name = f"Azure {kind}, {seconds} s a token"
                yield from fidelity(name, log.times, log.durations, (0.1, 0.3, 0.7), 0.35)


def synthetic():
    for make in LOGS:
        name = f"synthetic: {make.__name__.replace('_', ' ')}"
        yield from fidelity(name, *make(np.random.default_rng(0)), (0.1, 0.5), 0.5)


def bank():
    """Calls of 4 minutes and a patience of 10, by the half hour, staffed for 80% within 20 s."""
    if not (path := beside_azure("bank_calls.csv")):
        return
    counts = pd.read_csv(path).Calls.to_numpy().reshape(-1, 169)[:, :168]
    earlier, later = np.array_split(counts, 2)
    service, patience = qc.Exponential(mean=4), qc.Exponential(mean=10)
    desk = qc.Queue(arrivals=qc.Poisson(1), service=service, patience=patience)
    halves = earlier.reshape(len(earlier), 28, 6).sum(axis=2)
    mean_day = qc.fit.counts(desk, halves.mean(axis=0), lengths=30)
    servers = qc.staff(mean_day, "80% within 0.3333333333").servers
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        day = qc.fit.counts(desk, halves, lengths=30, servers=servers)
    predicted, solved = day.solve().service_level(1 / 3), time.perf_counter()
    random, levels = np.random.default_rng(0), []
    for row in later:
        times = 5 * (np.arange(168).repeat(row) + random.random(row.sum()))
        work, limits = (random.exponential(mean, len(times)) for mean in (4, 10))
        found = qc.replay(times, work, servers=servers, lengths=30, patience=limits)
        levels.append(found.service_level(1 / 3))
    real = np.average(levels, weights=later.sum(axis=1))
    yield Row(
        "the bank's later days, from its earlier ones",
        solved - began,
        time.perf_counter() - solved,
        f"replay: service level {real:.3f}",
        None,
        abs(predicted - real),
        0.07,
        f"service level {predicted:.3f}",
    )


def command():
    calls = runpy.run_path(str(Path(__file__).parents[1] / "examples/synthetic_calls.py"))["calls"]
    matrix = np.random.default_rng(0).random((1000, 1000))
    for size, products in ((2.05, 125), (51, 750)):
        with tempfile.TemporaryDirectory() as folder:
            (log := calls(40, size)).to_csv(path := Path(folder, "calls.csv"), index=False)
            words = [sys.executable, "-m", "qbdcore", "plan", path, "--target", "80% within 20s"]
            words += ["--period", "day", "--interval", "1h"]
            (ours, _), (product, _) = race(
                lambda words=words: subprocess.run(words, check=True, capture_output=True),
                lambda: matrix @ matrix,
            )
        name = f"qbdcore plan, {len(log):,} calls over 40 days"
        yield Row(name, ours, products * product, f"{products} products of order 1,000", 1)


WORKLOADS = {
    "plan-replay": replays,
    "plan-command": command,
    "plan-azure": azure,
    "plan-synthetic": synthetic,
    "plan-bank": bank,
}
