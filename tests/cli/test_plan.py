import json
import math
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qbdcore as qc
from qbdcore.cli import main
from qbdcore.fit import _candidate

TARGET = "80% within 20s"
CALLS = np.array([30, 90, 60])  # in the hours from 09:00
HOSTILE = "<img src=x onerror=alert(1)></li><script>document.title='run'</script>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(autouse=True)
def _short_simulations(monkeypatch):
    monkeypatch.setattr(_candidate, "_CUSTOMERS", 50_000)


def calls(days=30, spread=0.0, seed=0):
    random = np.random.default_rng(seed)
    counts = random.poisson(np.outer(1 + spread * np.resize([1, -1, 0], days), CALLS)).ravel()
    hours = (24 * np.arange(days)[:, None] + [9, 10, 11]).ravel().repeat(counts)
    start = pd.Timestamp("2024-03-04") + pd.to_timedelta(hours + random.random(len(hours)), "h")
    return pd.DataFrame({"Start": start, "Talk (s)": random.exponential(240, len(hours))})


def true_plan(factors=(1,), **options):
    desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=240), **options)
    days = [{"arrivals.rate": CALLS * factor / 3600} for factor in factors]
    return qc.staff(qc.Timeline(desk, {}, lengths=3600, scenarios=days), "80% within 20").servers


def erlang_c(load, within):
    """The fewest servers that answer 80% within so many handle times."""
    blocking = 1
    for servers in range(1, 999):
        blocking = load * blocking / (servers + load * blocking)
        delay = servers * blocking / (servers - load * (1 - blocking))
        if servers > load and delay * math.exp((load - servers) * within) <= 0.2:
            return servers
    raise AssertionError


def test_the_command_plans_as_the_truth_would_and_writes_its_files(tmp_path, capsys):
    calls().to_csv(log := tmp_path / "calls.csv", index=False)
    out, saved = tmp_path / "plan.csv", tmp_path / "model.toml"
    options = f"--period day --interval 1h --shrinkage 30% --shift 2h --out {out} --save {saved}"
    assert main(["plan", str(log), "--target", TARGET, "--json", *options.split()]) == 0
    data = json.loads(capsys.readouterr().out)
    rows = pd.DataFrame(data["intervals"])
    assert rows.label.tolist() == ["09:00", "10:00", "11:00"]
    assert rows.servers.tolist() == pd.read_csv(out).servers.tolist() == true_plan()
    assert rows.erlang_c.tolist() == [
        erlang_c(x.load, 20 / x.handle_time) for x in rows.itertuples()
    ]
    assert (rows.on_duty >= rows.people).all()
    assert rows.people.tolist() == np.ceil(rows.servers / 0.7 - 1e-9).tolist()
    check = data["checks"]["plan"]
    close(check["predicted"]["measure"], check["replayed"]["measure"], 0.04)
    close(qc.read_model(saved).solve().service_level(20), check["solved"], 1e-9)


def test_days_that_differ_and_growth_get_the_plan_of_their_truth():
    found = qc.plan(calls(60, 0.4), TARGET, period="day", interval="1h", growth=0.5)
    expected = true_plan([2.1, 0.9, 1.5])
    assert np.abs(np.subtract(found.servers, expected)).max() <= 1
    assert sum(found.servers) > sum(true_plan([1.5])) + 2
    assert "50% more arrive" in str(found)


def test_counts_by_interval_need_a_handle_time_and_take_a_patience():
    start = calls().Start.dt.floor("30min").value_counts().sort_index()
    report = pd.DataFrame({"Interval": start.index, "Calls": start.to_numpy()})
    with pytest.raises(qc.ModelError, match="handle_time"):
        qc.plan(report, TARGET, period="day")
    with pytest.raises(qc.ModelError, match="no multiple of the log's own step of 30 min"):
        qc.plan(report, TARGET, period="day", interval="20min", handle_time=240)
    found = qc.plan(
        report, TARGET, period="day", interval="1h", handle_time="4min", patience="1min"
    )
    assert found.servers == true_plan(patience=qc.Exponential(mean=60))


def test_the_patience_comes_from_the_waits_of_all():
    log, random = calls(), np.random.default_rng(1)
    offered, patience = random.exponential(30, len(log)), random.exponential(90, len(log))
    log["Wait (s)"], log["Result"] = np.minimum(offered, patience), "Answered"
    log.loc[offered > patience, ["Result", "Talk (s)"]] = "Abandoned", np.nan
    found = qc.plan(log, TARGET, period="day", interval="1h")
    close(found.model.model.patience.mean(), 90, 0.1)
    close(found.to_frame().arrivals.sum(), len(log) / 30, 1e-9)


def test_without_a_period_a_steady_log_gets_the_one_number_of_erlang_c():
    random = np.random.default_rng(0)
    log = {"time": random.exponential(20, 20_000).cumsum(), "talk": random.exponential(180, 20_000)}
    found = qc.plan(log, [TARGET, "occupancy <= 90%"], unit="s")
    mean = log["talk"].mean()
    assert found.servers == erlang_c(log["talk"].sum() / log["time"][-1], 20 / mean)
    assert f"Use {found.servers} servers" in found.to_html()
    assert qc.plan(log, "occupancy <= 52%", unit="s").servers == 18
    with pytest.raises(qc.ModelError, match="Set unit"):
        qc.plan(log, TARGET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--period day --interval 1min", "Use an interval of 15 min"),
        ("--period week", "shorter than its period"),
        ("--interval 1h", "Set period"),
        ("--growth 20", "Write 20%"),
        ("--report nowhere/plan.html --time absent", "cannot write nowhere/plan.html"),
        ("--out calls.csv", "an input of this command"),
    ],
)
def test_bad_input_is_refused_with_its_mend(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    calls(3).to_csv("calls.csv", index=False)
    assert main(["plan", "calls.csv", "--target", TARGET, *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def page():
    log = calls(6, 0.3).rename(columns={"Start": HOSTILE})
    return qc.plan(log, TARGET, time=HOSTILE, period="day", interval="30min").to_html()


def test_the_report_refers_to_nothing_outside_itself(page):
    assert not re.search(r"<(script|img|link|iframe)|https?:|url\(|@import", page)
    assert HOSTILE in unescape(page)


# It measures the report in frames of two widths, since a headless window is never that narrow.
PROBE = """<body><script>
for (const width of [360, 1000]) {
  const frame = document.createElement("iframe");
  Object.assign(frame, {width, height: 5000, srcdoc: PAGE});
  frame.onload = () => {
    const page = frame.contentDocument, all = x => [...page.querySelectorAll(x)];
    const box = x => x.getBoundingClientRect();
    document.body.append("@" + JSON.stringify({
      title: page.title,
      first: all("h1, h2, li, table")[0].textContent,
      text: page.body.innerText.includes("<img src=x"),
      overflow: all("main, li, td, text, circle").map(box)
        .filter(x => x.left < 0 || x.right > width).length,
      lines: all("path.line").map(x => box(x).width / box(all("main")[0]).width),
      letters: Math.min(...all("text, td").map(x => parseFloat(getComputedStyle(x).fontSize))),
    }) + "@");
  };
  document.body.append(frame);
}
</script>"""


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_report_fits_a_phone_and_a_desk_in_a_real_browser(page, tmp_path):
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.replace("PAGE", json.dumps(page).replace("<", "\\u003c")), "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    narrow, wide = (json.loads(unescape(x)) for x in re.findall(r'@({"title.*?})@', shown))
    for seen in (narrow, wide):
        assert (seen["title"], seen["text"], seen["overflow"]) == ("Staffing plan", True, 0)
        assert seen["first"].startswith("Use ")
        assert len(seen["lines"]) == 2
        assert min(seen["lines"]) > 0.75
        assert seen["letters"] >= 11


def test_on_days_that_differ_each_server_more_does_better_in_the_comparison():
    random = np.random.default_rng(0)
    counts = random.poisson(np.outer(random.lognormal(0, 0.15, 30), np.full(12, 400)))
    starts = np.datetime64("2024-03-04T08") + np.add.outer(24 * np.arange(30), np.arange(12))
    log = {"start": starts.ravel().astype("M8[s]"), "calls": counts.ravel()}
    options = {"period": "day", "interval": "1h", "handle_time": "4min", "patience": "10min"}
    found = qc.plan(log, "80% within 20s", count="calls", **options).to_dict()
    levels = [found["checks"][x]["predicted"]["measure"] for x in ("fewer", "plan", "more")]
    assert levels == [found["choices"][x]["measure"] for x in ("fewer", "plan", "more")]
    assert levels[0] < levels[1] < levels[2]
