"""Sweeps on a real Dask scheduler with two worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import qbdcore as qc
from qbdcore.cli import main

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
MODEL = """type = "queue"
arrivals = { type = "poisson", rate = 1.5 }
service = { type = "erlang", stages = 2, mean = 1 }
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "m.toml").write_text(MODEL)
    return str(tmp_path / "m.toml")


@pytest.fixture
def client(tmp_path, monkeypatch):
    # Or a dead worker is asked for its results for half a minute.
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")

    def start(role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *options]
        command += ["--scheduler-file", str(tmp_path / "scheduler.json")]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with Client(address_in(tmp_path / "scheduler.json"), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=100)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def address_in(path):
    for _ in range(1000):
        try:
            return json.loads(path.read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    raise TimeoutError("the scheduler did not start")


def test_a_cluster_that_loses_a_worker_gives_the_local_table(client, model, tmp_path, capsys):
    victim, solved = min(client.run(os.getpid).values()), tmp_path / "solved"

    def delay(solution):
        if os.getpid() == victim:
            with solved.open("a") as file:
                file.write(".")
            if solved.stat().st_size == 5:
                os._exit(1)
        time.sleep(0.005)
        return solution.delay_probability

    desk, grid = qc.read_model(model), {"arrivals.rate": np.linspace(0.1, 1.1, 150)}
    table = qc.sweep(desk, grid, {"delay": delay}, client)
    assert (solved.read_text(), len(client.nthreads())) == (".....", 1)
    pd.testing.assert_frame_equal(table, qc.sweep(desk, grid, {"delay": delay}), check_exact=True)

    command = ["sweep", model, "--vary", "servers=1:4", "--json"]
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    remote = capsys.readouterr().out
    main(command)
    assert remote == capsys.readouterr().out


def test_an_unreachable_scheduler_is_bad_input(model, capsys, monkeypatch):
    monkeypatch.setattr("qbdcore.cli._workers._CONNECTING", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        assert main(["sweep", model, "--vary", "servers=2,3", "--scheduler", address]) == 2
    assert f"cannot reach a scheduler at {address}" in capsys.readouterr().err
