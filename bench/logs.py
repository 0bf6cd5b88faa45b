"""Reading two columns of a made-up log with ISO times."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import qbdcore as qc
from bench.harness import Row, in_new_process, race, relative_difference


def write_log(path, rows, other_columns=1):
    random = np.random.default_rng(0)
    offsets = np.cumsum(1 + random.exponential(1e6, rows)).astype("m8[us]")
    times, work = np.datetime64("2024-01-01") + offsets, 0.001 + random.lognormal(size=rows)
    others = {f"id{n}": np.arange(rows) for n in range(other_columns)}
    pyarrow.csv.write_csv(pa.table({**others, "time": times, "work_s": work.round(4)}), path)


def against_pandas():
    def ours():
        log = qc.read_log(path, "time", "work_s")
        return log.times[1:], log.durations[1:]

    def theirs():
        frame = pd.read_csv(path, usecols=["time", "work_s"], parse_dates=["time"])
        return (frame["time"] - frame["time"][0]).dt.total_seconds()[1:], frame["work_s"][1:]

    with tempfile.TemporaryDirectory() as folder:
        write_log(path := Path(folder, "log.csv"), 10**6)
        (own, found), (peer, expected) = race(ours, theirs)
    difference = relative_difference(found, expected)
    yield Row("read two columns of 1e6 rows", own, peer, "pandas.read_csv", 1.5, difference)


def growth():
    def timed(path, rows, other_columns):
        write_log(path, rows, other_columns)
        code = f"""
import time, pandas, qbdcore as qc
read_log, began = qc.read_log, time.perf_counter()
rows = len(read_log({str(path)!r}, "time", "work_s"))
print(time.perf_counter() - began, rows, open("/proc/self/status").read().split("VmHWM:")[1])
"""
        seconds, found, kilobytes = map(float, in_new_process(code).split()[:3])
        return seconds, abs(found / rows - 1), f"{kilobytes * 1024 / 1e6:.0f} MB"

    with tempfile.TemporaryDirectory() as folder:
        sizes = ((10**6, 1), (10**7, 1), (10**6, 30))
        short, long, wide = (timed(Path(folder, "log.csv"), *size) for size in sizes)
    base = f"{short[2]}, at 1e6 rows of 3 columns"
    yield Row("read two columns of 1e7 rows", long[0], short[0], base, 0.1, long[1], remark=long[2])
    yield Row("read two of 32 columns", wide[0], short[0], base, None, wide[1], remark=wide[2])


WORKLOADS = {"logs-pandas": against_pandas, "logs-growth": growth}
