"""A plan is checked by solving it afresh, and again without each one of its servers."""

import csv
import itertools
import json

import numpy as np
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main

DESK = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=1))
IMPATIENT = qc.Queue(arrivals=qc.Poisson(1), service=DESK.service, patience=DESK.service)
RATES = [2, 9, 0, 4]
DAYS = [{"arrivals.rate": [x * r for r in RATES]} for x in (0.7, 1, 1.6)]


def day(model=DESK, **options):
    return qc.Timeline(model, {"arrivals.rate": RATES}, **{"lengths": 2} | options)


def each_interval(s):
    return all(x.service_level(0.2) >= 0.8 for x in s.intervals)


def two_of_three(s):
    levels = [[x.service_level(0.2) for x in each.intervals] for each in s.scenarios]
    return (np.median(levels, axis=0) >= 0.8).all()


@pytest.mark.parametrize(
    ("timeline", "options", "meets"),
    [
        (day(), {}, each_interval),
        (day(lengths=0.15, start=6, shift_end="requeue"), {}, each_interval),
        (day(IMPATIENT, start="periodic", lengths=5), {}, each_interval),
        (day(start="steady"), {"between": (1, [9, 11, 9, 9])}, each_interval),
        (day(scenarios=DAYS), {}, each_interval),
        (day(scenarios=DAYS), {"share": 2 / 3}, two_of_three),
        (day(), {"over": "timeline"}, lambda s: s.service_level(0.2) >= 0.8),
        (
            day(IMPATIENT),
            {"until": ["occupancy <= 70%", "abandonment_probability < 5%"]},
            lambda s: all(
                x.utilization <= 0.7 and x.abandonment_probability < 0.05 for x in s.intervals
            ),
        ),
    ],
)
def test_a_plan_meets_its_targets_and_needs_every_server(timeline, options, meets):
    plan = qc.staff(timeline, **{"until": "80% within 0.2"} | options)
    assert meets(plan.model.solve())
    close(plan.solution.wait.mean(), plan.model.solve().wait.mean(), 1e-8)
    least = options.get("between", [0])[0]
    for i in (i for i, n in enumerate(plan.servers) if n > least):
        fewer = qc.sweep(plan.model, {f"changes.servers.{i}": [plan.servers[i] - 1]}, {"ok": meets})
        assert fewer["ok"][0] != 1


def test_long_intervals_need_what_erlang_c_says():
    plan = qc.staff(qc.Timeline(DESK, {"arrivals.rate": [10, 20]}, lengths=1e5), "80% within 0.1")
    queues = (qc.Queue(arrivals=qc.Poisson(x), service=DESK.service) for x in (10, 20))
    assert plan.servers == [qc.smallest(x, "servers", "80% within 0.1").value for x in queues]


def test_fourteen_serving_at_thirty_percent_shrinkage_are_twenty_people():
    plan = qc.staff(day(), "1% within 9", between=(14, None), shrinkage=0.3)
    assert (plan.servers, plan.people) == ([14] * 4, [20] * 4)


def test_the_roster_is_the_cheapest_of_all():
    shifts = [qc.Shift(4, cost=3), qc.Shift(8, breaks=[(4, 2)], cost=4)]
    plan = qc.staff(day(), "80% within 0.2", shrinkage=0.1, shifts=shifts)
    covers = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 0, 1]])
    people = np.array(list(itertools.product(range(max(plan.people) + 1), repeat=4)))
    costs = people[(people @ covers >= plan.people).all(axis=1)] @ [3, 3, 3, 4]
    roster = plan.roster
    assert roster.cost == costs.min()
    assert roster.servers == [int(0.9 * n + 1e-9) for n in roster.people]
    assert [x.servers for x in roster.solution.intervals] == roster.servers


def test_a_shift_runs_on_into_the_next_period():
    shifts = [qc.Shift(4, starts=[2, 6])]
    plan = qc.staff(day(IMPATIENT, start="periodic"), "80% within 0.2", shifts=shifts)
    a, b, c, d = plan.people
    assert plan.roster.people == [max(a, d), max(b, c), max(b, c), max(a, d)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": (0, 5)}, "no staffing meets .* in interval 1, from 2 to 4"),
        ({"until": "wait.mean < 0"}, "no staffing meets .* in interval 0"),
        ({"until": lambda s: False}, "no staffing meets a target in interval 0"),
        ({"between": (0, 2), "over": "timeline"}, "the timeline as a whole"),
        ({"between": (3, 2)}, "at least 3"),
        ({"shrinkage": 30}, "shrinkage is 30"),
        ({"shifts": [qc.Shift(4, starts=[0])]}, "no shift is at work .* interval"),
    ],
)
def test_what_cannot_be_staffed_is_named(options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.staff(day(), **{"until": "80% within 0.2"} | options)


FILE = """type = "timeline"
time_unit = "min"
lengths = "30 min"
model.arrivals = { type = "poisson", rate = 1 }
model.service = { type = "exponential", mean = 1 }
changes.arrivals.rate = { type = "column", file = "day.csv", column = "calls", per = "30 min" }
changes."service.mean" = { type = "column", file = "day.csv", column = "aht_s" }
changes.servers = [5, 9]
"""


@pytest.fixture
def model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text("from;calls;aht_s\n08:00;45;120\n08:30;67,5;180\n")
    (tmp_path / "day.toml").write_text(FILE)
    return "day.toml"


def test_a_model_file_takes_its_intervals_from_a_table(model_file):
    changes = {"arrivals.rate": [1.5, 2.25], "service.mean": [2, 3], "servers": [5, 9]}
    assert qc.read_model(model_file).changes == {key: tuple(x) for key, x in changes.items()}
    assert main(["solve", model_file, "--plot", "day.png"]) == 0
    assert main(["sweep", model_file, "--vary", "changes.servers.0=4,5"]) == 0


def test_the_command_prints_writes_and_draws_the_plan(model_file, capsys, tmp_path):
    command = ["staff", model_file, "--target", "80% within 20s", "--shrinkage", "30%"]
    command += ["--shift", "30min; cost=2", "--shift", "1h; starts=0; cost=3"]
    assert main([*command, "--json", "--out", "plan.csv", "--plot", "plan.png"]) == 0
    answer = json.loads(capsys.readouterr().out)
    plan = qc.staff(qc.read_model(model_file), "80% within 20s", shrinkage=0.3)
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    assert answer["servers"] == plan.servers == [int(row["servers"]) for row in rows]
    assert answer["roster"]["cost"] == min(plan.people) + 2 * max(plan.people)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--out", "day.csv"]) == main([*command, "--shift", "8h; lunch"]) == 2
