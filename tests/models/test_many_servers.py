"""What all the many-server models have in common."""

import json
import pickle

import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main

POISSON, ERLANG = {"type": "poisson", "rate": 1.0}, {"type": "erlang", "stages": 2, "mean": 1.0}
MACHINE = {"type": "server_phases", "switch_rates": [2, 1], "down": [[0, 0], [0, 3]]}
RATES = {"service_rate": 1, "failure_rate": 0.1, "repair_rate": 1}
SLOWDOWN = {"arrival_rate": 2, "servers": 3, "fast_rate": 2, "slow_rate": 1}
FILES = {
    "slowdown_queue": SLOWDOWN,
    "setup_queue": {"arrival_rate": 2, "servers": 3, "service_rate": 1, "setup_rate": 4},
    "heterogeneous_queue": {"arrivals": POISSON, "services": [ERLANG, ERLANG | {"mean": 2}]},
    "breakdown_queue": {"arrivals": POISSON, "servers": 2, **RATES},
    "on_off_queue": {
        "sources": [{"type": "ipp", "rate": 1, "on_rate": 1, "off_rate": 2}],
        "counts": [3],
        "service_rate": 2,
    },
    "separable_queue": {"arrivals": POISSON, "servers": [MACHINE]},
}


def written(folder, kind, arguments):
    path = folder / "model.json"
    path.write_text(json.dumps({"type": kind, **arguments}))
    return path


def printed(path, capsys):
    assert main(["solve", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["measures"]


@pytest.mark.parametrize("kind", FILES)
def test_a_model_file_prints_the_means_that_a_long_run_tends_to(kind, tmp_path, capsys):
    path = written(tmp_path, kind, FILES[kind])
    measures, late = printed(path, capsys), qc.read_model(path).transient(600)
    for name in late._measures:
        close(measures[name]["mean"], getattr(late, name).mean(), 1e-8)


@pytest.mark.parametrize("kind", FILES)
def test_a_model_prints_pickles_and_is_rebuilt_from_its_arguments(kind, tmp_path):
    model = qc.read_model(written(tmp_path, kind, FILES[kind]))
    shown = eval(repr(model), {name: getattr(qc, name) for name in qc.__all__})
    for twin in (shown, pickle.loads(pickle.dumps(model)), type(model)(**model._arguments())):
        assert (twin, hash(twin)) == (model, hash(model))
    assert b"qbdcore." not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("kind", "parameter", "value"),
    [("heterogeneous_queue", "arrivals.rate", 1.4), ("on_off_queue", "counts.0", 4)],
)
def test_a_part_of_a_model_can_be_sized(kind, parameter, value, tmp_path):
    model = qc.read_model(written(tmp_path, kind, FILES[kind]))
    found = qc.largest(model, parameter, until="throughput <= 1.4")
    close(found.value, value, 1e-8)


def test_breakdowns_too_slow_to_follow_print_the_mean_sojourn(tmp_path, capsys):
    arrivals = POISSON | {"rate": 50 / 1.1 * (1 - 1e-7)}
    path = written(tmp_path, "breakdown_queue", {"arrivals": arrivals, "servers": 50, **RATES})
    close(printed(path, capsys)["mean_sojourn"], qc.read_model(path).solve().sojourn.mean(), 1e-7)


def test_a_line_too_long_for_its_wait_prints_the_mean_sojourn(tmp_path, capsys):
    arguments = SLOWDOWN | {"arrival_rate": 6, "capacity": 10**9}
    measures = printed(written(tmp_path, "slowdown_queue", arguments), capsys)
    close(measures["mean_sojourn"], (10**9 - 1) / 3)
