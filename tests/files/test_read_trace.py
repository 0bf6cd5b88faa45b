import datetime
import json

import openpyxl
import pytest
from oracles import close

import qbdcore as qc

START = datetime.datetime(2024, 3, 13, 23, 59, 58)
OFFSETS, LENGTHS = [0, 1, 4, 100, 3700], [0.5, 61, 2.25, 3725, 1250]
TIMES = [START + datetime.timedelta(seconds=offset) for offset in OFFSETS]
LOG = "time,durée\n" + "".join(f"{t},{x}\n" for t, x in zip(TIMES, LENGTHS, strict=True))


def read(folder, content, column=None, **options):
    path = folder / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return qc.read_trace(path, column, **options)


def lines(*cells):
    return "".join(f"{cell}\n" for cell in cells)


SAVED = {
    **{name: LOG.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")},
    "windows": LOG.replace("\n", "\r\n") + "\x1a",
    "old mac": LOG.replace("\n", "\r"),
    "tabs": LOG.replace(",", "\t"),
    "decimal commas": LOG.replace(",", ";").replace(".", ","),
    "declared": "sep=|\n" + LOG.replace(",", "|"),
    "title": 'Calls by time, in "March\n\n' + LOG,
    "empty rows": LOG.replace("\n", "\n,\n\n"),
    "spelling": LOG.replace("time,durée", ' Time , "DURÉE"'),
    "thousands": LOG.replace("3725", '"3,725"'),
    "joined": LOG.replace("61\n", "61\ntime,durée\n"),
    "clock": LOG.replace("3725", "1:02:05").replace(",61", ",0:01:01"),
    "json lines": lines(
        *(json.dumps({"time": str(t), "durée": x}) for t, x in zip(TIMES, LENGTHS, strict=True))
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_log_is_read_however_it_was_saved(name, tmp_path):
    close(read(tmp_path, SAVED[name], "time"), OFFSETS)
    close(read(tmp_path, SAVED[name], "durée"), LENGTHS)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S",
        "%d/%b/%Y:%H:%M:%S +0100",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d%H%M%S",
    ],
)
def test_dates_are_read_in_any_spelling_and_order(pattern, tmp_path):
    text = lines("at;n", *(f"{time.strftime(pattern)};1" for time in TIMES[::-1]))
    close(read(tmp_path, text, "at"), OFFSETS[::-1])


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_counts_since_1970_become_seconds(unit, tmp_path):
    close(read(tmp_path, lines(*((1_700_000_000 + x) * unit for x in OFFSETS))), OFFSETS)


def test_nanoseconds_keep_their_digits(tmp_path):
    close(read(tmp_path, lines(*(17 * 10**17 + x for x in OFFSETS)), scale=1), OFFSETS)


def test_zones_are_one_clock(tmp_path):
    close(read(tmp_path, lines("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00")), [0, 120])


def test_one_number_a_line_needs_no_header(tmp_path):
    close(read(tmp_path, lines(*LENGTHS)), LENGTHS)
    close(read(tmp_path, lines(1, 3, 96, 3600), kind="gaps"), OFFSETS)


def test_a_workbook_is_read_by_its_cells(tmp_path):
    book = openpyxl.Workbook()
    rows = [[t, datetime.timedelta(seconds=x)] for t, x in zip(TIMES, LENGTHS, strict=True)]
    for row in [["March"], [], ["Time", "Length"], *rows]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    close(qc.read_trace(tmp_path / "log.xlsx", "time"), OFFSETS)
    close(qc.read_trace(tmp_path / "log.xlsx", "length"), LENGTHS)


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        (lines("01/02/2024 10:00", "02/02/2024 10:00"), "day_first", True, [0, 86400]),
        (lines("01/02/2024 10:00", "02/02/2024 10:00"), "day_first", False, [0, 31 * 86400]),
        (lines("x", "1,250", "2,500"), "decimal", ",", [1.25, 2.5]),
        (lines("x", "1,250", "2,500"), "decimal", ".", [1250, 2500]),
        (lines("time", 45364.5, 45364.75), "scale", 86400, [0, 21600]),
        (lines("x", "1:30", "2:00"), "format", "h:mm", [5400, 7200]),
        (lines("x", "1:30", "2:00"), "format", "m:ss", [90, 120]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    text, option, value, expected, tmp_path
):
    with pytest.raises(qc.ModelError, match=f"ambiguous.*Set {option} "):
        read(tmp_path, text)
    close(read(tmp_path, text, **{option: value}), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG.replace("61", "inf"), "line 3 .*'inf'"),
        (LOG.replace("61", "6l"), "line 3 .*'6l'"),
        ("time,durée\n", "no rows"),
        ('{"durée": 1}\n[2]\n', "line 2 .*JSON object"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (b"PK\x03\x04broken", "not an xlsx workbook"),
        (b"", "empty"),
        ('[\n {"durée": 1},\n]', "not valid JSON.*line 3"),
        ("id,durée\n1,40\n2,50\ndurée,id\n60,3\n", "line 4 "),
    ],
    ids=range(9),
)
def test_a_fault_is_named(content, message, tmp_path):
    with pytest.raises(qc.ModelError, match=message):
        read(tmp_path, content, "durée")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines(*range(1_700_000_000, 1_700_000_009), 17), "line 10 .*unlike the other"),
        (lines(*[f"{9 + hour}:00:00" for hour in range(8)] * 3), "line 9 .*midnight"),
        (lines("24-01-31 23:00:00", "24-02-01 01:00:00"), "ambiguous"),
        (lines(".5x", 1.2, 2), "line 1 .*bad value"),
    ],
    ids=range(4),
)
def test_times_that_would_be_misread_are_refused(text, message, tmp_path):
    with pytest.raises(qc.ModelError, match=message):
        read(tmp_path, text, kind="times")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (lines("31/12/99 23:59", "01/01/00 00:00"), {}, [0, 60]),
        (lines(202403011059, 202403011100), {}, [0, 60]),
        (lines('{"d": 1.500}', '{"d": "2,5"}'), {"decimal": ","}, [1.5, 2.5]),
        (lines("latency_ns", 7e8, 3e9), {}, [7e8, 3e9]),
    ],
    ids=range(4),
)
def test_numbers_and_dates_are_told_apart(text, options, expected, tmp_path):
    close(read(tmp_path, text, **options), expected)
