"""The kernels as guests in someone's process: threads, forks, signals and limits."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from oracles import random_blocks
from processes import output_of

import qbdcore as qc
from qbdcore._kernels import container
from qbdcore._kernels.threads import serial_blas

SOLVE = """
import hashlib, os, qbdcore as qc, threadpoolctl
threadpoolctl.threadpool_limits(5)
from oracles import random_blocks
def digest():
    found = [qc.fundamental_matrices(**random_blocks(0, m)) for m in (203, 301, 650)]
    return hashlib.sha256(b"".join(f.G.tobytes() + f.R.tobytes() for f in found)).hexdigest()
"""


def test_any_number_of_threads_gives_the_same_bits():
    digests = {output_of(SOLVE + "print(digest())", QBDCORE_THREADS=n) for n in ("1", "2", "5")}
    assert len(digests) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_solves_as_its_parent_did():
    code = "first = digest()\nif os.fork() == 0: os._exit(digest() != first)\nprint(os.wait()[1])"
    assert output_of(SOLVE + code, QBDCORE_THREADS="2") == "0"


def test_threads_that_share_a_distribution_get_the_answers_of_one_thread():
    times = np.geomspace(0.1, 1e7, 64)
    shared, alone = (qc.HypoExponential([1e-6, 1, 3]) for _ in range(2))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(shared.sf, times)) == alone.sf(times).tolist()


def test_the_limit_on_blas_lasts_until_the_last_caller_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    with threadpoolctl.threadpool_limits(2):
        with serial_blas:
            with serial_blas:
                assert threads() == {1}
            assert threads() == {1}
        assert threads() == {2}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_a_signal_stops_a_long_kernel_and_subnormal_numbers_survive():
    blocks, running = random_blocks(0, 1200), []

    def interrupt(number, frame):
        running.append(frame.f_code.co_name)
        if running[-3:] == ["by_cyclic_reduction"] * 3:  # so the kernel lets signals in
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt):
            qc.fundamental_matrices(**blocks)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert sys.float_info.min / len(running) > 0


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/pod/app",
            "pod/cpu.max": "150000 100000",
            "pod/app/cpu.max": "max 100000",
            "pod/memory.max": "1000",
            "pod/memory.current": "700",
            "pod/memory.stat": "anon 5\ninactive_file 200",
            "pod/app/memory.max": "max",
            "pod/app/memory.current": "600",
        },
        {
            "self": "4:memory:/app\n2:cpu,cpuacct:/hidden/by/the/container",
            "cpu,cpuacct/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/app/memory.limit_in_bytes": "1000",
            "memory/app/memory.usage_in_bytes": "500",
        },
    ],
)
def test_limits_are_read_from_both_versions_of_control_groups(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(container, "_ROOT", tmp_path)
    monkeypatch.setattr(container, "_MEMBERSHIP", tmp_path / "self")
    assert list(container.processor_quotas()) == [1.5]
    assert list(container.memory_headrooms()) == [500]
