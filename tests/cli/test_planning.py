import csv
import json
import subprocess
import sys

import pytest
from oracles import close
from starters import with_options

import qbdcore as qc
from qbdcore.cli import main
from qbdcore.files._model_file import MODELS
from qbdcore.planning._points import Job

MODEL = """type = "queue"
arrivals = { type = "poisson", rate = 1.5 }
service = { type = "moments", mean = 1, scv = 1 }
"""
SWEEP = "sweep m.toml --vary servers=1:4 --measure utilization --out t.csv"
# As format 1 was first written. Its figure is not the model's, to show that it is read.
JOURNAL = """\
{"format": 1, "question": "3d618ec771265e1916428c870d69075d13b2551a16e5bf7af98b583366040534"}
{"point": [2], "figures": {"utilization": 0.125}, "reason": ""}
{"point": [3], "figu"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "m.toml").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def answer(capsys, command, *more):
    assert main([*command.split(), *more, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def column(folder, name):
    return [row[name] for row in csv.DictReader((folder / "t.csv").read_text().splitlines())]


def test_the_fewest_servers_meet_every_target(capsys):
    # Erlang C at 1.5 erlangs: 9/38 with three servers, and 27/362 with four.
    size = "size m.toml --vary servers --target"
    assert answer(capsys, size, "75% within 0")["value"] == 3
    found = answer(capsys, size, "75% within 0", "--target", "delay_probability<0.2")
    close([found["value"], *found["targets"].values()], [4, 335 / 362, 27 / 362])


@pytest.mark.parametrize("vary", ["arrivals.rate", "arrivals.rate=0.1:5"])
def test_a_rate_is_sized_at_the_end_where_the_target_binds(vary, capsys):
    found = answer(capsys, f"size m.toml --vary {vary} --target mean_sojourn<=3")
    assert found["end"] == "largest"
    close(found["value"], 2 / 3, 2e-6)


@pytest.mark.parametrize("start", [1, 2, 20])
def test_the_end_does_not_depend_on_the_start(start, capsys):
    size = f"size m.toml --set servers={start} --vary servers --target"
    assert answer(capsys, size, "utilization>=0.35")["value"] == 4
    assert answer(capsys, size, "wait.mean<=99")["value"] == 2


def test_the_keys_of_a_file_are_varied(capsys):
    command = "sweep m.toml --set arrivals.rate=0.5 --vary service.scv=0.1:0.3:0.1"
    rows = answer(capsys, command, "--measure", "wait.mean")
    assert [row["service.scv"] for row in rows] == [0.1, 0.2, 0.3]
    close([row["wait.mean"] for row in rows], [0.55, 0.6, 0.65])


def test_processes_write_the_same_table(folder):
    command = [sys.executable, "-m", "qbdcore", *SWEEP.split(), "--jobs", "2"]
    subprocess.run(command, check=True, capture_output=True)
    close(list(map(float, column(folder, "utilization")[1:])), [0.75, 0.5, 0.375])
    assert column(folder, "utilization")[0] == "NaN"
    assert sorted(path.name for path in folder.iterdir()) == ["m.toml", "t.csv"]


def test_an_interrupted_sweep_spares_the_old_table_and_resumes(folder, monkeypatch, capsys):
    (folder / "t.csv").write_text("old")
    solved, row = [], Job.row

    def interrupted_once(job, point):
        solved.append(*point)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return row(job, point)

    monkeypatch.setattr(Job, "row", interrupted_once)
    assert main(SWEEP.split()) == 1
    assert "2 rows are kept" in capsys.readouterr().err
    assert main([*SWEEP.split(), "--set", "arrivals.rate=1"]) == 2
    assert (folder / "t.csv").read_text() == "old"
    assert main(SWEEP.split()) == 0
    assert (solved, column(folder, "servers")) == ([1, 2, 3, 3, 4], list("1234"))


def test_a_journal_of_format_1_is_resumed(folder):
    (folder / "t.csv.partial").write_text(JOURNAL)
    assert main(SWEEP.split()) == 0
    assert column(folder, "utilization")[1] == "0.125"


def test_text_like_a_formula_stays_text(folder):
    main(["sweep", "m.toml", "--vary", 'servers="=1+1","@x",-2', "--out", "t.csv"])
    assert column(folder, "servers") == ["'=1+1", "'@x", "-2"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("size m.toml --vary server --target utilization<1", "Did you mean 'servers'"),
        ("size m.toml --vary servers=1:5 --target utilization<0.1", "Tried: 1, 2, 3, 4, 5."),
        ("size m.toml --vary servers=3 --target utilization<0.1", "LOW:HIGH"),
        ("sweep m.toml --vary servers", "no values"),
        ("sweep m.toml --vary servers=5:1", "a step that leads there"),
        ("sweep m.toml --vary servers=1:x", "finite number"),
        ("sweep m.toml --vary servers=1:1e18", "Take longer steps"),
        ("sweep m.toml --vary servers=2,3 --measure utilisation", "Did you mean 'utilization'"),
        ("sweep m.toml --vary servers=2,3 --method fast", "unknown method"),
        ("sweep m.toml --vary servers=2,3 --out absent/t.csv", "cannot write"),
        ("sweep m.toml --vary servers=2,3 --out m.toml", "an input"),
        ("sweep m.toml --vary servers=2,3 --out .", "not a plain file"),
        ("solve m.toml --plot p.doc", "picture format"),
        ("models kueue", "Did you mean 'queue'"),
    ],
)
def test_bad_input_is_one_message_and_leaves_no_file(command, message, folder, capsys):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n"), len(list(folder.iterdir()))) == ("", 1, 1)
    assert message in output.err


@pytest.mark.parametrize(
    "command",
    [
        "solve m.toml --set servers=2",
        "size m.toml --vary servers --target wait.p95<1",
        "sweep m.toml --vary servers=1:3 --vary service.scv=1,2 --measure wait.mean",
        "fit log",
    ],
)
def test_a_command_draws_its_picture(command, folder):
    (folder / "log").write_text("1\n2\n7\n")
    assert main([*command.split(), "--plot", "p.png"]) == 0
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", MODELS)
def test_a_starter_file_is_solved_with_and_without_its_options(kind, folder, capsys):
    main(["models", kind])
    for text in {capsys.readouterr().out, with_options(kind) + "\n"}:
        (folder / "m.toml").write_text(text)
        assert list(answer(capsys, "solve m.toml")) == ["measures", "accuracy"]


def test_the_models_are_listed_with_their_parameters(capsys):
    main(["models"])
    assert "arrivals, service, [servers], [capacity]" in capsys.readouterr().out


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"qbdcore {qc.__version__}\n"
