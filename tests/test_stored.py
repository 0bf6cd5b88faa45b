"""What users stored in version 1 of each format still opens. The samples are never renewed."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main

STORED = Path(__file__).with_name("stored")
FILES = json.loads((STORED / "model_files_1.json").read_text())


@pytest.fixture(scope="module")
def values():
    return pickle.loads((STORED / "values_1.pickle").read_bytes())


def figures(data):
    if isinstance(data, dict | list):
        parts = data.items() if isinstance(data, dict) else enumerate(data)
        return {f"{key}.{name}": x for key, part in parts for name, x in figures(part).items()}
    return {"": data}


@pytest.mark.parametrize("kind", FILES)
def test_a_pickled_model_is_that_of_its_file_and_keeps_its_answers(kind, values, tmp_path):
    (tmp_path / "model.toml").write_text(FILES[kind])
    model = values["models"][kind]
    assert qc.read_model(tmp_path / "model.toml") == model
    found, stored = figures(model.solve().to_dict()["measures"]), figures(values["measures"][kind])
    assert list(found) == list(stored)
    close(list(found.values()), list(stored.values()), 1e-9)


def test_pickled_parts_and_fits_print_as_they_did(values):
    assert list(map(repr, values["others"])) == values["reprs"]


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_a_journal_with_bare_infinities_is_resumed_and_rewritten(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))
    monkeypatch.setattr("qbdcore.files._journal.Journal.clear", lambda self: None)
    command = "sweep sweep_1.toml --vary capacity=2,inf,1 --measure customers.p100"
    for done in (2, 3):
        assert main(f"{command} --measure throughput --out sweep_1.csv --json".split()) == 0
        printed = capsys.readouterr()
        assert f"with {done} of 3 rows done" in printed.err
        assert [row["capacity"] for row in strict(printed.out)] == [2, "Infinity", 1]
        assert pd.read_csv("sweep_1.csv")["customers.p100"].tolist() == [2, float("inf"), 1]
        lines = Path("sweep_1.csv.partial").read_text().splitlines()
        assert strict(lines[2])["figures"]["customers.p100"] == "Infinity"
