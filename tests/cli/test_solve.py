import json
import math
import subprocess
import sysconfig
from pathlib import Path

import pytest
from oracles import close

from qbdcore.cli import main


@pytest.fixture
def mm1(tmp_path):
    path = tmp_path / "mm1.toml"
    path.write_text("""type = "queue"
arrivals = { type = "poisson", rate = 0.75 }
service = { type = "exponential", rate = 1 }
""")
    return str(path)


def test_json_holds_the_measures_and_the_accuracy(mm1, capsys):
    assert main(["solve", mm1, "--json"]) == 0
    output = json.loads(capsys.readouterr().out)
    sojourn = output["measures"]["sojourn"]
    assert list(sojourn) == ["mean", "std", "p50", "p95", "p99"]
    close(list(sojourn.values()), [4, 4, 4 * math.log(2), 4 * math.log(20), 4 * math.log(100)])
    close(output["measures"]["delay_probability"], 0.75)
    assert list(output["accuracy"]) == ["method", "residual", "truncated_mass", "exact"]


def test_settings_change_the_model_at_any_depth(mm1, capsys):
    settings = ["--set", "servers=2", "--set", "arrivals.rate=.5"]
    main(["solve", mm1, *settings, "--set", 'service={type="erlang", stages=1, mean=2}', "--json"])
    close(json.loads(capsys.readouterr().out)["measures"]["delay_probability"], 1 / 3)


def test_a_chain_reports_its_level(tmp_path, capsys):
    (tmp_path / "m.toml").write_text('type = "qbd"\ndown = [[2]]\nlocal = [[-3]]\nup = [[1]]')
    main(["solve", str(tmp_path / "m.toml"), "--json"])
    measures = json.loads(capsys.readouterr().out)["measures"]
    close([measures["level"]["mean"], measures["decay_rate"]], [1, 0.5])


def test_the_installed_command_prints_a_table(mm1):
    command = [Path(sysconfig.get_path("scripts")) / "qbdcore", "solve", mm1]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["sojourn", "4", "4", "2.77259", "11.9829", "18.4207"] in map(str.split, lines)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--set arrivals.rate=2", 2, "at least 3 servers"),
        ("--set servers=0", 2, "servers is 0"),
        ("--set servers=many", 2, "servers is 'many'"),
        ("--set servers=1e15", 2, "of memory"),
        ("--set sevrers=2", 2, "Did you mean 'servers'"),
        ("--set arrival.rate=2", 2, "Did you mean 'arrivals'"),
        ("--set arrivals.rate.x=2", 2, "has no part"),
        ("--set servers", 2, "KEY=VALUE"),
        ("--set arrivals.rate=0.999999999 --method spectral_expansion", 1, "cannot solve"),
    ],
)
def test_a_failure_is_one_message_and_an_exit_status(arguments, status, message, mm1, capsys):
    assert main(["solve", mm1, *arguments.split()]) == status
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
