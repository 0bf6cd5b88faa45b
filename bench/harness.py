"""Timing, comparing and printing."""

import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qbdcore._kernels.dense import SIMD_LEVEL
from qbdcore._kernels.threads import THREADS

# The paths of the real traces that were given, by name.
TRACES: dict[str, str] = {}


@dataclass
class Row:
    name: str
    ours: float  # seconds
    peer: float
    peer_name: str
    target: float | None  # the least ratio of the peer's time to ours
    difference: float | None = None  # between the answers
    allowed: float = 1e-9
    remark: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference is None or self.difference <= self.allowed


def race(*calls: Callable, seconds: float = 2.0) -> list[tuple[float, object]]:
    """The best time and the answer of each call. They take turns, so noise hits all alike."""
    best, answers = [np.inf] * len(calls), [None] * len(calls)
    started, rounds = time.perf_counter(), 0
    while rounds < 2 or time.perf_counter() - started < seconds:
        for i, call in enumerate(calls):
            # A short call runs a few times in its turn, to time it with warm caches.
            turn = time.perf_counter()
            while True:
                before = time.perf_counter()
                answers[i] = call()
                after = time.perf_counter()
                best[i] = min(best[i], after - before)
                if after - turn > 0.02:
                    break
        rounds += 1
    return list(zip(best, answers, strict=True))


def relative_difference(ours: object, theirs: object) -> float:
    """The largest, entry by entry."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    return float(np.max(np.abs(ours - theirs) / np.abs(theirs)))


def in_new_process(code: str) -> str:
    root = Path(__file__).parents[1]
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, capture_output=True, text=True, cwd=root).stdout


def peak_megabytes(code: str) -> float:
    """The most memory that a new process holds while it runs the code. Linux only."""
    status = in_new_process(f"{code}\nprint(open('/proc/self/status').read())").split()
    return int(status[status.index("VmHWM:") + 1]) * 1024 / 1e6


def run(workloads: dict[str, Callable[[], Iterable[Row]]], words: list[str]) -> int:
    chosen = [w for name, w in workloads.items() if not words or name.startswith(tuple(words))]
    if not chosen:
        sys.exit(f"No workload matches. The names are: {', '.join(workloads)}.")
    print(f"{platform.machine()}, {SIMD_LEVEL} kernels, threads: {THREADS}\n")
    print("| workload | qbdcore | peer | ratio | target | answers differ by |")
    print("|---|---|---|---|---|---|")
    disagreements = 0
    for workload in chosen:
        for row in workload():
            print(_line(row), flush=True)
            disagreements += not row.agrees
    return 1 if disagreements else 0


def _line(row: Row) -> str:
    ratio = row.peer / row.ours
    target = "" if row.target is None else f"{row.target:.3g}"
    if row.target is not None and ratio < row.target:
        target += " MISSED"
    difference = "" if row.difference is None else f"{row.difference:.0e}"
    cells = (
        row.name,
        ", ".join(filter(None, [_duration(row.ours), row.remark])),
        f"{_duration(row.peer)}, {row.peer_name}",
        f"{ratio:.3g}" if ratio < 100 else f"{ratio:.0f}",
        target,
        difference + " DISAGREE" * (not row.agrees),
    )
    return f"| {' | '.join(cells)} |"


def _duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"
