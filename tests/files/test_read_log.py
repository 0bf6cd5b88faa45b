import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from oracles import close

import qbdcore as qc

HOUR, DAY = 3600, 86400


def read(text, *columns, **options):
    return qc.read_log(io.StringIO(text.replace(" | ", "\n")), *columns, **options)


@pytest.mark.parametrize(
    ("name", "cell", "seconds"),
    [
        ("Talk (min)", "1.5", 90),
        ("los_days", "2", 2 * DAY),
        ("latencyMs", "250", 0.25),
        ("Talk (mm:ss)", "3:25", 205),
        ("Talk (hours)", "3:25", 12300),
        ("Talk (min)", "0:03:25", 205),
        *(("Talk", cell, 205) for cell in ("205 s", "3m25s", "PT3M25S", "3 min 25 sec")),
        ("Talk", "1,5 min", 90),
        ("Talk", "P1DT1H", DAY + HOUR),
    ],
)
def test_a_unit_comes_from_the_header_or_the_cell(name, cell, seconds):
    log = read(f"Start;{name} | 2024-03-04 09:00;{cell} | 2024-03-04 09:30;{cell}", time_unit="h")
    close([*log.durations, log.times[1]], [seconds / HOUR, seconds / HOUR, 0.5])


def test_bare_numbers_beside_dates_are_never_seconds_in_silence():
    with pytest.warns(UserWarning, match="Talk has no unit"):
        read("Start,Talk | 2024-03-04 09:00,4")
    with pytest.raises(qc.ModelError, match="stay has no unit.*Set unit"):
        read("in,stay | 2024-03-04,4")
    close(read("in,stay | 2024-03-04,4", unit="days").durations, [4 * DAY])


@pytest.mark.parametrize(
    "text",
    [
        "Start,End | 2024-03-13 23:58:00,2024-03-14 00:01:00 | 2024-03-14 00:00,2024-03-14 00:01",
        "Date,Start,End | 13/03/2024,23:58,00:01 | 14/03/2024,00:00,00:01",
        "Date,Time,Talk | 3/13/2024,11:58 PM,3m | 3/14/2024,12:00 AM,1m",
        "ts,end | 1710374280000,1710374460000 | 1710374400000,1710374460000",
        "Start date,dur_s | 45364.998611111111,180 | 45365,60",
        "Start Date,Start Time,End Date,End Time | 2024-03-13,23:58:00,2024-03-14,00:01:00 | "
        "2024-03-14,00:00:00,2024-03-14,00:01:00",
    ],
)
def test_each_shape_gives_the_same_log(text):
    log = read(text)
    assert (log.times.tolist(), log.durations.tolist()) == ([0, 120], [180, 60])
    assert log.origin.replace(tzinfo=None) == datetime.datetime(2024, 3, 13, 23, 58)


def test_a_report_by_interval_has_counts():
    rows = (
        f"2024-03-0{d},{h:02}:00-{h + 1:02}:00,{10 * h},4" for d in (4, 5) for h in range(8, 12)
    )
    log = read("Date,Interval,Calls Offered,AHT (min) | " + " | ".join(rows))
    assert (log.interval, log.counts.sum(), log.durations[0]) == (HOUR, 760, 240)
    assert log.open_periods.tolist() == [[0, 4 * HOUR], [DAY, DAY + 4 * HOUR]]


def test_rows_are_chosen_by_value_date_weekday_and_hour():
    hourly = pd.date_range("2024-03-01 00:30", "2024-03-12", freq="h").repeat(2)  # from a Friday
    frame = pd.DataFrame({"at": hourly, "status": [200, 500] * (len(hourly) // 2)})
    log = qc.read_log(
        frame, "at", where={"status": "200"}, before="2024-03-06", days="mon-fri", hours="9-11"
    )
    assert (log.times / HOUR).tolist() == [0, 1, 72, 73, 96, 97]
    assert (log.open_times / HOUR).tolist() == [0, 1, 2, 3, 4, 5]
    assert sum(log.left_out.values()) == len(frame) - 6


def test_closed_hours_are_inferred_unless_the_work_goes_on_through_them():
    days = pd.bdate_range("2024-01-08", periods=10).repeat(300)
    at = days + pd.to_timedelta(np.random.default_rng(0).uniform(8, 17, len(days)), "h")
    assert np.diff(qc.read_log({"at": at, "talk_s": 60}).open_periods).sum() == 90 * HOUR
    assert qc.read_log({"at": at, "los_days": 3}).open_periods is None


@pytest.mark.parametrize("night", ["2024-03-30 21:00", "2024-10-26 21:00"])
def test_summer_time_is_right_with_a_zone_and_noticed_without(night):
    true = pd.date_range(night, periods=100, freq="5min", tz="UTC").tz_convert("Europe/Berlin")
    local = {
        "start": true.tz_localize(None),
        "end": (true + pd.Timedelta("7min")).tz_localize(None),
    }
    log = qc.read_log(local, zone="Europe/Berlin")
    assert (log.times.tolist(), set(log.durations)) == (list(range(0, 30000, 300)), {420})
    with pytest.warns(UserWarning, match="summer time"):
        qc.read_log(local, "start")


@pytest.mark.parametrize(
    "row",
    [
        *(f"x,{x},9" for x in ("1970-01-01 01:00:00", "1900-01-01", "9999-12-31 23:59:59", "-")),
        *(f"x,{x},9" for x in ("0000-00-00 00:00:00", "2000-01-01 00:00:00")),
        *(f"x,2024-03-04 09:30:00,{x}" for x in ("NA", "", "-", "#N/A")),
        *("Subtotal,,9", "Billing Total,,9", ",Total,9", "Average,,9"),
    ],
)
def test_dirt_is_left_out_and_counted(row):
    rows = [f"Total knee,2024-03-04 09:{n:02}:00,{n}" for n in range(12)]
    with pytest.warns(UserWarning, match="Left out 1 row .*line 7 of"):
        log = read(" | ".join(["kind,start,talk_s", *rows[:5], row, *rows[5:]]))
    assert (log.durations.tolist(), sum(log.left_out.values())) == (list(range(12)), 1)
    assert "line 7 of" in log.account


def test_a_stay_with_no_end_is_censored_at_the_end_of_the_log():
    log = read(
        "admitted,discharged | 2024-03-01,2024-03-06 | 2024-03-03, | 2024-03-05,9999-12-31",
        time_unit="d",
    )
    assert (log.durations.tolist(), log.censored.tolist()) == ([5, 3, 1], [False, True, True])


def test_those_who_gave_up_keep_their_row_without_a_duration():
    log = read("t,wait_s,talk_s,result,q | 0,5,60,Answered,a | 9,30,,Abandoned,b", unit="s")
    assert (log.abandoned.tolist(), log.waits.tolist()) == ([False, True], [5, 30])
    assert np.isnan(log.durations).tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("82,41 | 96,343", {"decimal": ","}, [82.41, 96.343]),
        ("82,41 | 96,343", {"column": "col2"}, [41, 343]),
        ("Dec 31 23:00:00 | Jan  1 01:00:00", {"year": 2023}, [0, 2 * HOUR]),
        ("Feb 28 10:00:00 | Mar  1 10:00:00", {"year": 2023}, [0, DAY]),
        ("Feb 28 10:00:00 | Mar  1 10:00:00", {"year": 2024}, [0, 2 * DAY]),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_option(text, option, expected):
    text = text.replace(" | ", "\n")
    with pytest.raises(qc.ModelError, match=f"ambiguous.* {min(option)} to"):
        qc.read_trace(io.StringIO(text))
    close(qc.read_trace(io.StringIO(text), **option), expected)


def test_files_are_joined_and_a_bad_cell_names_its_own(tmp_path, monkeypatch):
    (tmp_path / "a2.csv").write_text("id,x\n1,5\n")
    (tmp_path / "a10.csv").write_bytes(gzip.compress(b'x;note\n6;"a\nb"\n7;c\n'))
    assert qc.read_trace(tmp_path / "a*.csv", "x").tolist() == [5, 6, 7]
    monkeypatch.setattr("sys.stdin", io.StringIO('x,note\n6,"a\nb"\nseven,c\n'))
    with pytest.raises(qc.ModelError, match="line 4 of standard input: x is 'seven'"):
        qc.read_trace([tmp_path / "a2.csv", "-"], "x")


@pytest.mark.parametrize("mac", [False, True])
def test_a_workbook_keeps_long_durations_and_drops_filtered_rows(mac, tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 3, 4, 9)
    book.epoch = CALENDAR_MAC_1904 if mac else book.epoch
    book.active.append(["start", "stay"])
    for days in (0.5, 59.5, 1, 60.5, 400):
        book.active.append([start, days])
        book.active.cell(book.active.max_row, 2).number_format = "h:mm"
    book.active.row_dimensions[4].hidden = True
    book.save(tmp_path / "log.xlsx")
    with pytest.warns(UserWarning, match="1 row hidden"):
        log = qc.read_log(tmp_path / "log.xlsx", time_unit="d")
    assert (log.durations.tolist(), log.origin) == ([0.5, 59.5, 60.5, 400], start)
    book.active["B3"] = "=1+1"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(qc.ModelError, match="row 3 .*formula with no saved value"):
        qc.read_log(tmp_path / "log.xlsx")


def test_what_is_beyond_the_limits_is_refused(monkeypatch):
    monkeypatch.setattr("qbdcore.files._sources._ALWAYS_UNPACKED", 1e6)
    ones, zipped = b"1\n" * 2_000_000, io.BytesIO()
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", ones)
    for content, message in (
        (gzip.compress(ones), "unpacks to more"),
        (zipped.getvalue(), "unpacks to more"),
        (b"x\n1\n" + b"1" * 5_000_000, "line 3 .*longer than"),
        (b'{"a":' * 150 + b"1" + b"}" * 150, "nested"),
        (b'[{"a":' * 9999, "nested"),
    ):
        with pytest.raises(qc.TooLargeError, match=message):
            qc.read_trace(io.BytesIO(content))
