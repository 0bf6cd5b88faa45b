import json
import tomllib

import numpy as np
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main

RANDOM = np.random.default_rng(0)
TIMES, WORK = np.cumsum(RANDOM.lognormal(0, 1, 300)), RANDOM.lognormal(0, 0.5, 300)
MODEL = """type = "queue"
arrivals = { type = "trace", file = "log.csv", column = "time", phases = 3 }
service = { type = "trace", file = "log.csv", column = "work", phases = 5, scale = 0.5 }
"""


@pytest.fixture
def log(tmp_path):
    rows = np.column_stack([TIMES, WORK])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,work", comments="")
    (tmp_path / "m.toml").write_text(MODEL)
    return tmp_path / "log.csv"


def test_the_printed_blocks_are_the_fitted_model(log, capsys):
    assert main(["fit", str(log.with_name("m.toml"))]) == 0
    printed = capsys.readouterr().out
    assert "# mean log-likelihood" in printed
    log.with_name("pasted.toml").write_text(f'type = "queue"\n{printed}')
    pasted, fitted = (qc.read_model(log.with_name(name)) for name in ("pasted.toml", "m.toml"))
    close(pasted.arrivals.D1, fitted.arrivals.D1)
    close(pasted.solve().utilization, WORK.mean() / 2 / np.diff(TIMES).mean())


def test_a_column_is_fitted_as_what_it_looks_like(log, capsys):
    main(["fit", str(log), "--column", "work", "--json"])
    close(json.loads(capsys.readouterr().out)["service"]["quality"]["fit"]["mean"], WORK.mean())
    main(["fit", str(log), "--column", "time", "--phases", "1", "--json"])
    close(json.loads(capsys.readouterr().out)["arrivals"]["fit"]["D1"], [[299 / np.ptp(TIMES)]])


def test_a_drift_is_one_warning(tmp_path, capsys):
    np.savetxt(tmp_path / "log", np.sqrt(np.sort(RANDOM.random(3000))))
    assert main(["fit", str(tmp_path / "log"), "--kind", "times", "--phases", "1"]) == 0
    assert capsys.readouterr().err.startswith("qbdcore: warning: The rate drifts")


def test_a_log_of_several_columns_lists_them(log, capsys):
    assert main(["fit", str(log)]) == 2
    assert "one of: time, work" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["front desk", "a.b", 'é"', "plain"])
def test_a_printed_key_is_quoted_where_toml_needs_it(name, log, capsys):
    trace = {"type": "trace", "file": "log.csv", "phases": 1}
    model = {
        "type": "network",
        "sources": {f"{name} calls": trace | {"column": "time"}},
        "stations": {name: {"service": trace | {"column": "work"}}},
        "routes": [{"source": f"{name} calls", "target": name}],
    }
    log.with_name("m.json").write_text(json.dumps(model))
    assert main(["fit", str(log.with_name("m.json"))]) == 0
    blocks = tomllib.loads(capsys.readouterr().out)
    assert list(blocks["sources"]) == [f"{name} calls"]
    close(blocks["stations"][name]["service"]["generator"], [[-1 / WORK.mean()]])
