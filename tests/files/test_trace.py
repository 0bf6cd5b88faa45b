import numpy as np
import pytest
from oracles import close

import qbdcore as qc

MODEL = """type = "queue"
arrivals = { type = "trace", file = "log.csv", column = "time" }
service = { type = "trace", file = "log.csv", column = "tokens", scale = 0.25 }
"""
LOG = """time,tokens
2024-03-31 23:59:58.5000000,1
2024-03-31 23:59:59.5000000,1
2024-04-01 00:00:00.5000000,1
2024-04-01 00:00:10.5000000,5
"""


def read(folder, log):
    (folder / "m.toml").write_text(MODEL)
    (folder / "log.csv").write_text(log)
    return qc.read_model(folder / "m.toml")


@pytest.mark.parametrize(
    "log",
    [
        LOG,
        LOG.replace(",", ";"),
        LOG.replace("2024-03-31", "31/03/2024"),
        LOG.replace(",", "\t").replace("\n", "\n\n"),
        LOG.replace("time,tokens", ' Time , "TOKENS"'),
        "time,tokens\n" + "".join(f"17{t:08}{0:09},{1 + 4 * (t > 2)}\n" for t in (0, 1, 2, 12)),
        "time,tokens\n20240331235958,1\n20240331235959,1\n20240401000000,1\n20240401000010,5",
        "time,tokens\n112,5\n102,1\n101,1\n100,1",
        LOG.replace("000,", "+02:00,").replace(
            "2024-04-01 00:00:10.5000+02:00", "2024-03-31T22:00:10.5Z"
        ),
    ],
)
def test_a_trace_is_fitted_to_the_moments_of_its_gaps_and_values(log, tmp_path):
    queue = read(tmp_path, log)
    gap = queue.arrivals.interarrival
    close([gap.mean(), gap.var(), queue.service.mean(), queue.service.var()], [4, 18, 0.5, 3 / 16])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.replace("tokens", "token"), "no column 'tokens'.*time, token"),
        (LOG.replace("time,tokens", "time,time"), "2 columns named"),
        (LOG.replace(",5", ",five"), "line 5 .*tokens is 'five'"),
        (LOG.replace(",5", ",-5"), "line 5 .*negative"),
        (LOG.replace(",5", ",5,5"), "line 5 .*3 cells"),
        (LOG.replace(",5", ',"5'), "line 5 .*quotes"),
        (LOG.replace(",5", ",1"), "in service: every value is 0.25"),
        (LOG.replace("04-01 00:00:10", "04-31 00:00:10"), "line 5 .*must be a time"),
        (LOG.replace("10.5000000", "10.5Z"), "line 5 .*zone"),
        ("time,tokens\n" + "1,1\n3,2\n" * 4, "like gaps"),
        ("time,tokens\n1,1\n", "at least 3"),
        ("\n", "empty"),
    ],
)
def test_a_fault_is_named_by_its_line(log, message, tmp_path):
    with pytest.raises(qc.ModelError, match=message):
        read(tmp_path, log)


def test_a_fit_of_two_moments_warns_of_runs_of_short_gaps(tmp_path):
    gaps = np.tile([0.001] * 30 + [1] * 60, 30)
    rows = "".join(f"{time},{1 + i % 2}\n" for i, time in enumerate(gaps.cumsum()))
    with pytest.warns(UserWarning, match="come in runs|drifts") as caught:
        read(tmp_path, f"time,tokens\n{rows}")
    assert "come in runs" in str(caught[0].message)
