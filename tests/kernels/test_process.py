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


def test_the_limit_on_blas_is_lifted_by_a_thread_that_did_not_set_it():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        for first, last in ((a, b), (b, a)):
            first.submit(serial_blas.__enter__).result()
            last.submit(serial_blas.__enter__).result()
            first.submit(serial_blas.__exit__).result()
            assert last.submit(threads).result() == {1}
            last.submit(serial_blas.__exit__).result()
            assert threads() == {2}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_another_threads_solve_has_its_blas_threads():
    code = """
import os, warnings, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from qbdcore._kernels.threads import serial_blas
warnings.simplefilter("ignore")
threadpoolctl.threadpool_limits(2)
ThreadPoolExecutor(1).submit(serial_blas.__enter__).result()
if os.fork() == 0:
    os._exit(min(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert output_of(code) == "2"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_a_signal_stops_spectral_expansion_before_its_eigenvalues_are_found():
    code = """
import os, signal, threading, qbdcore as qc
from oracles import random_blocks
def interrupt(number, frame):
    if threading.active_count() > 1:
        print("stopped", flush=True)
        os._exit(0)
blocks = random_blocks(0, 400)
signal.signal(signal.SIGALRM, interrupt)
signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
qc.fundamental_matrices(**blocks, method="spectral_expansion")
"""
    assert output_of(code) == "stopped"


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
            qc.fundamental_matrices(**blocks, method="cyclic_reduction")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert sys.float_info.min / len(running) > 0


VERSION_2 = {
    "mounts": "30 1 0:26 / ROOT rw - cgroup2 cgroup2 rw",
    "self": "0::/my pod/app",
    "my pod/cpu.max": "150000 100000",
    "my pod/app/cpu.max": "max 100000",
    "my pod/memory.max": "4000",
    "my pod/memory.high": "1000",
    "my pod/memory.current": "700",
    "my pod/memory.stat": "anon 5\ninactive_file 150\nactive_file 50",
    "my pod/app/memory.max": "max",
    "my pod/app/memory.current": "600",
}
VERSION_1 = {
    "mounts": "31 1 0:27 /docker/a ROOT/cpu,cpuacct rw - cgroup cgroup rw,cpuacct,cpu\n"
    "32 1 0:28 / ROOT/all\\040memory rw - cgroup cgroup rw,memory",
    "self": "4:memory:/app\n2:cpuacct,cpu:/docker/a",
    "cpu,cpuacct/cpu.cfs_quota_us": "150000",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "all memory/app/memory.limit_in_bytes": "1000",
    "all memory/app/memory.usage_in_bytes": "500",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_limits_are_read_from_both_versions_of_control_groups(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.replace("ROOT", str(tmp_path)))
    monkeypatch.setattr(container, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(container, "_MEMBERSHIP", tmp_path / "self")
    assert list(container.processor_quotas()) == [1.5]
    assert list(container.memory_headrooms()) == [500]
