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
    assert list(output["accuracy"]) == ["method", "residual", "truncated_mass", "exact", "note"]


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
        ("--set servers=1e15 --method low_rank", 2, "of memory"),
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


ONE, HALF = '{type = "exponential", rate = 1}', '{type = "exponential", rate = 0.5}'
SCALAR = "down = [[2]]\nlocal = [[-3]]"
PAIR = f"first = {ONE}\nsecond = {ONE}"
FULL = '{type = "level", down = [[2]], local = [[-2]]}'
EMPTY = '{type = "level", local = [[-1]], up = [[1]]}'


@pytest.mark.parametrize(
    ("text", "keys", "value"),
    [
        (
            f'"queue"\narrivals = {ONE}\nservice = {ONE}\ncapacity = 3\nadmission = [1, 0.5]',
            "blocking_probability",
            4 / 11,
        ),
        (f'"queue"\narrivals = {ONE}\nservice = {ONE}\npatience = {ONE}', "customers mean", 1),
        (
            f'"queue"\narrivals = {{type = "batch_poisson", rates = [0, 0.25]}}\nservice = {ONE}',
            "customers mean",
            1.5,
        ),
        (
            f'"queue"\narrivals = {HALF}\nservice = {{type = "deterministic", value = 1}}',
            "wait mean",
            0.5,
        ),
        (f'"transfer_line"\n{PAIR}\ncapacity = 3', "throughput", 0.75),
        (
            f'"closed_tandem"\n{PAIR}\npopulation = 4\ncapacities = [inf, 2]',
            "queues 0 customers mean",
            3,
        ),
        (f'"paired_queue"\n{PAIR}\nmax_excess = [1, 5]', "excess mean", -2),
        (f'"product_form_queue"\narrival_rate = 0.5\nservice = {ONE}', "customers mean", 1),
        (f'"finite_qbd"\n{SCALAR}\nup = [[1]]\nlevels = 2', "level mean", 1 / 3),
        (
            f'"level_dependent_qbd"\nlevel = [{EMPTY}, {FULL}]',
            "level mean",
            1 / 3,
        ),
        (f'"mg1_type"\n{SCALAR}\nup = [[[1]]]', "level mean", 1),
        ('"gim1_type"\ndown = [[[2]]]\nlocal = [[-3]]\nup = [[1]]', "level mean", 1),
    ],
    ids=lambda case: case.split('"')[1] if '"' in str(case) else "",
)
def test_every_model_is_solved_from_a_file(text, keys, value, tmp_path, capsys):
    (tmp_path / "m.toml").write_text(f"type = {text}")
    assert main(["solve", str(tmp_path / "m.toml"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["measures"]
    for key in keys.split():
        found = found[int(key) if key.isdigit() else key]
    close(found, value)
    assert main(["solve", str(tmp_path / "m.toml")]) == 0
