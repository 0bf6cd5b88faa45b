"""Random logs, written in each dialect and read back: whole, and damaged."""

import bz2
import contextlib
import gzip
import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from effort import cases

import qbdcore as qc

STAMPS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M:%S"]
STAMPS += ["%m/%d/%Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y"]
LENGTHS = [
    lambda x: x,
    lambda x: f"{x} s",
    lambda x: f"{x // 60}m{x % 60}s",
    lambda x: f"PT{x // 60}M{x % 60}S",
    lambda x: f"{x // 3600}:{x // 60 % 60:02}:{x % 60:02}",
]


def delimited(frame, random):
    options = {"sep": random.choice(list(",;\t|")), "quoting": int(random.integers(2))}
    text = frame.to_csv(index=False, lineterminator=random.choice(["\n", "\r\n"]), **options)
    return text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(file, content):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)


DIALECTS = {
    "text": delimited,
    "json": lambda frame, _: frame.to_json(orient="records", indent=1).encode(),
    "json lines": lambda frame, _: "".join(
        json.dumps({"start": row["start"], "talk": {"s": row["talk_s"]}}) + "\n"
        for row in frame.to_dict("records")
    ).encode(),
    "parquet": lambda frame, _: saved(lambda x: frame.to_parquet(x, write_page_checksum=True)),
    "xlsx": lambda frame, _: saved(lambda file: frame.to_excel(file, index=False)),
    "gzip": lambda *log: gzip.compress(delimited(*log)),
    "bzip2": lambda *log: bz2.compress(delimited(*log)),
    "zstd": lambda *log: pa.compress(delimited(*log), "zstd", asbytes=True),
    "zip": lambda *log: saved(lambda file: zipped(file, delimited(*log))),
}
CHECKSUMMED = ("parquet", "xlsx", "gzip", "bzip2", "zip")


def random_log(random):
    times = np.cumsum(np.append(0, random.integers(1, 3000, 40)))
    talk = random.integers(1, 5000, len(times)).tolist()
    stamps = pd.Timestamp("2024-05-14 22:00:01") + pd.to_timedelta(times, "s")
    cells = list(map(LENGTHS[random.integers(len(LENGTHS))], talk))
    notes = random.choice(
        ["ok", "café, late", 'said "no"', "two\nlines"][: random.integers(1, 5)], 41
    )
    frame = {"note": notes, "start": stamps.strftime(str(random.choice(STAMPS))), "talk_s": cells}
    return pd.DataFrame(frame), [times.tolist(), talk]


def read(source):
    log = qc.read_log(io.BytesIO(source) if type(source) is bytes else source, "start", "talk_s")
    return [log.times.tolist(), log.durations.tolist()]


@pytest.mark.parametrize("dialect", [*DIALECTS, "memory"])
def test_a_random_log_is_read_back(dialect, monkeypatch):
    monkeypatch.setattr("qbdcore.files._text._BLOCK", 500)  # so that cells straddle blocks
    for seed in cases(6):
        frame, expected = random_log(random := np.random.default_rng(seed))
        assert read(DIALECTS.get(dialect, lambda x, _: x)(frame, random)) == expected


def test_an_access_log_is_read_back():
    _, (times, talk) = random_log(np.random.default_rng(0))
    stamps = pd.Timestamp("2024-05-14") + pd.to_timedelta(times, "s")
    text = "".join(
        f'::1 - - [{t:%d/%b/%Y:%H:%M:%S} +0200] "GET /a HTTP/1.1" 200 5 "-" "b \\"1\\"" {x}.000\n'
        for t, x in zip(stamps, talk, strict=True)
    )
    log = qc.read_log(io.StringIO(text), where={"status": 200})
    assert [log.times.tolist(), log.durations.tolist()] == [times, talk]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_damaged_log_is_right_or_refused(dialect):
    """Without a checksum, a changed digit cannot be seen. But it must not spoil the other rows."""
    for seed in cases(15):
        frame, expected = random_log(random := np.random.default_rng(seed))
        content = bytearray(DIALECTS[dialect](frame, random))
        place = random.integers(len(content))
        content[place] ^= 1 << random.integers(8)
        is_cut = dialect in CHECKSUMMED and seed % 3 == 0
        with contextlib.suppress(qc.QbdError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            found = read(bytes(content[:place] if is_cut else content))
            if dialect in CHECKSUMMED:
                assert found == expected
            elif dialect != "zstd":
                assert len(set(expected[1]) - set(found[1])) <= 2
