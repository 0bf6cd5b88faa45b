"""Model files with units and with logs of each shape, through to the answer."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main

DESK = """Type = "Queue"
Time_Unit = "minutes"
Arrivals = { type = "poisson", Rate = "600/h" }
service = { type = "exponential", mean = "180 s" }
"""
START = pd.Timestamp("2024-01-08")


def model(folder, log, head='time_unit = "s"', **traces):
    pd.DataFrame(log).to_csv(folder / "log.csv", index=False)
    tables = (f'{key} = {{ type = "trace", file = "log.csv", {x} }}' for key, x in traces.items())
    (folder / "m.toml").write_text("\n".join(['type = "queue"', head, *tables]))
    return qc.read_model(folder / "m.toml")


def test_durations_rates_and_targets_carry_units(tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text(DESK)
    plain = qc.Queue(arrivals=qc.Poisson(10), service=qc.Exponential(mean=3))
    assert (desk := qc.read_model(path)) == plain
    for timed, bare in (("80% within 30s", "80% within 0.5"), ("wait.p99 < 6 s", "wait.p99 < .1")):
        assert (
            qc.smallest(desk, "servers", timed).value == qc.smallest(plain, "servers", bare).value
        )
    assert main(["size", str(path), "--vary", "servers", "--target", "wait.sf(30s) < 20%"]) == 0
    assert "Times are in minutes." in capsys.readouterr().out
    main(f"sweep {path} --set SERVERS=40 --vary service.mean=2min --json".split())
    close(json.loads(capsys.readouterr().out)[0]["utilization"], 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Queue"', "\u201cQueue\u201d", "curly quote"),
        ('"180 s"', "3,5", "decimal comma"),
        ('"180 s"', '"3,5"', "decimal comma"),
        ('Time_Unit = "minutes"', "", "State it in the model file"),
        ("600/h", "6 s", "must be a rate"),
    ],
)
def test_a_slip_in_a_model_file_is_named(old, new, message, tmp_path):
    (tmp_path / "m.toml").write_text(DESK.replace(old, new), "utf-8")
    with pytest.raises(qc.ModelError, match=message):
        qc.read_model(tmp_path / "m.toml")


def test_a_share_above_one_is_refused_with_the_mend():
    desk = qc.Queue(arrivals=qc.Poisson(10), service=qc.Exponential(mean=3))
    with pytest.raises(qc.ModelError, match="Write 85% or 0.85"):
        qc.smallest(desk, "servers", "utilization <= 85")


def test_dates_beside_days_give_the_load_in_a_model_and_when_pasted(tmp_path, capsys):
    random = np.random.default_rng(0)
    days, stays = np.sort(random.integers(400, size=1600)), random.exponential(5, 1600)
    log = {"in": START + pd.to_timedelta(days, "D"), "los_days": stays}
    ward = model(tmp_path, log, 'time_unit = "d"', arrivals='column="in"', service='column="los"')
    close([ward.arrivals.rate, ward.service.mean()], [4, stays.mean()], 0.01)
    close(ward.arrivals.interarrival.scv(), 1, 0.15)
    for column in log:
        main(["fit", str(tmp_path / "log.csv"), "--column", column, "--phases", "1"])
    (tmp_path / "m.toml").write_text(f'type = "queue"\n{capsys.readouterr().out}')
    with pytest.warns(UserWarning, match="all became seconds"):
        pasted = qc.read_model(tmp_path / "m.toml")
    close(pasted.arrivals.rate * pasted.service.mean(), 4 * stays.mean(), 0.01)


def test_counts_by_interval_give_the_rate_and_the_weighted_handle_time(tmp_path):
    starts = pd.date_range(START, periods=8, freq="30min")
    log = {"Interval": starts, "Calls": [80, 100] * 4, "Handle (s)": [90, 180] * 4}
    with pytest.warns(UserWarning, match="average by interval"):
        desk = model(tmp_path, log, arrivals='column="Interval"', service='column="Handle"')
    close([desk.arrivals.rate, desk.service.mean()], [0.05, 140])


def test_patience_counts_the_waits_of_those_who_were_served(tmp_path):
    patience, offered = np.random.default_rng(0).exponential([[180], [40]], (2, 20000))
    outcomes = np.where(patience < offered, "Abandoned", "Answered")
    log = {"wait_s": np.minimum(patience, offered), "result": outcomes}
    head = DESK.partition("\n")[2]
    close(model(tmp_path, log, head, patience='column="wait_s"').patience.mean(), 3, 0.05)


def test_a_scale_that_leaves_two_units_is_warned_of(tmp_path):
    log = {"in": START + pd.to_timedelta([0, 1, 5], "h"), "los_days": [1, 2, 6]}
    ward = model(tmp_path, log, "", arrivals='column="in"', service='column="los", scale=86400')
    close(ward.service.mean(), 3 * 86400)
    with pytest.warns(UserWarning, match="different units"):
        model(tmp_path, log, "", arrivals='column="in"', service='column="los", scale=1.2')


def test_the_command_chooses_rows_and_cuts_out_the_closed_hours(tmp_path, capsys):
    days = pd.bdate_range(START, periods=10).repeat(400)
    at = days + pd.to_timedelta(np.random.default_rng(0).uniform(9, 11, len(days)), "h")
    pd.DataFrame({"at": at, "queue": ["a", "b"] * 2000}).to_csv(tmp_path / "log.csv")
    flags = "--column at --where queue=a --time-unit h --phases 1 --json"
    main(["fit", str(tmp_path / "log.csv"), *flags.split()])
    printed = capsys.readouterr()
    close(json.loads(printed.out)["arrivals"]["fit"]["D1"], [[100]], 0.01)
    assert "open 09:00-11:00 on 10 days" in printed.err


def test_counts_that_vary_beyond_chance_keep_their_mean_and_their_peaks(tmp_path):
    starts = pd.date_range(START, periods=8, freq="1000s")
    log = {"Interval": starts, "Calls": [100, 100, 300, 300] * 2}
    head = 'time_unit = "s"\nservice = { type = "exponential", mean = 1 }'
    with pytest.warns(UserWarning, match="1.5 times"):
        stream = model(tmp_path, log, head, arrivals='column="Interval"').arrivals
    close(stream.rate, 0.2)
    close(np.diag(stream.D1), [0.1, 0.3], 0.02)


def test_the_measures_of_a_sweep_take_the_unit_of_the_model_file(tmp_path):
    (tmp_path / "desk.toml").write_text("""type = "queue"
time_unit = "min"
arrivals = { type = "poisson", rate = "30/h" }
service = { type = "exponential", mean = "60 s" }""")
    table = qc.sweep(qc.read_model(tmp_path / "desk.toml"), {"servers": [1]}, ["wait.sf(30s)"])
    close(table["wait.sf(30s)"][0], 0.5 * np.exp(-0.25))
