from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from oracles import close

import qbdcore as qc

MM1 = qc.Queue(arrivals=qc.Poisson(1.5), service=qc.Exponential(rate=1))


def test_a_grid_keeps_its_unstable_points_with_the_reason():
    grid = {"arrivals.rate": [0.5, 3], "service.mean": np.array([0.25, 1])}
    table = qc.sweep(MM1, grid, {"present": lambda s: s.customers.mean(), "late": "sojourn.sf(1)"})
    assert list(table) == ["arrivals.rate", "service.mean", "present", "late", "reason"]
    close(table["present"][:3], [1 / 7, 1, 3])
    close(table["late"][:3], np.exp([-3.5, -0.5, -1]))
    assert table.iloc[3, 2:4].isna().all()
    assert [reason[:6] for reason in table["reason"]] == ["", "", "", "load 3"]


def test_the_usual_measures_need_no_naming():
    table = qc.sweep(MM1, {"servers": range(3)})
    close(table.loc[2, ["utilization", "wait.mean"]].astype(float), [0.75, 9 / 7])
    assert "servers is 0" in table["reason"][0]


def test_a_failing_measure_spoils_only_its_own_cell():
    measures = {"odd": lambda s: 1 / s.blocking_probability, "flow": "throughput"}
    row = qc.sweep(MM1, {"servers": [2]}, measures).iloc[0]
    assert (np.isnan(row["odd"]), row["reason"][:22]) == (True, "odd: ZeroDivisionError")
    close(row["flow"], 1.5)


@pytest.mark.parametrize(
    "arrivals",
    [
        qc.MMPP([[-1, 1], [2, -2]], [1, 4]),
        qc.Erlang(2, mean=1),
        qc.BatchPoisson([1, 1]),
        qc.fit.samples([1, 2, 7], 2),
    ],
    ids=lambda arrivals: type(arrivals).__name__,
)
def test_any_stream_has_a_rate_and_any_duration_a_mean(arrivals):
    desk = qc.Queue(arrivals=arrivals, service=qc.fit.moments(3, 2))
    table = qc.sweep(desk, {"arrivals.rate": [2], "service.mean": [0.2]}, ["utilization"])
    close(table["utilization"], [0.4])


def test_an_item_of_a_list_is_varied_by_its_number():
    desk = qc.Queue(arrivals=qc.MMPP([[-1, 1], [1, -1]], [0.2, 0.4]), service=MM1.service)
    close(qc.sweep(desk, {"arrivals.rates[1]": [0, 1]}, "throughput")["throughput"], [0.1, 0.6])


@pytest.mark.parametrize(
    "pool",
    [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(2, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_local_table_on_one_thread_each(pool):
    def threads(solution):
        from qbdcore._kernels.threads import serial_blas

        with serial_blas as allowed:
            return allowed

    grid = {"servers": [1, 2], "arrivals.rate": np.linspace(0.1, 1.9, 300)}
    measures = {"delay": lambda s: s.delay_probability, "threads": threads}
    with pool() as executor:
        table = qc.sweep(MM1, grid, measures, executor)
    assert table.pop("threads").max() == 1
    local = qc.sweep(MM1, grid, measures).drop(columns="threads")
    pd.testing.assert_frame_equal(table, local, check_exact=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"server": [2]},), "Did you mean 'servers'"),
        (({"servers": 2},), "in a list"),
        (({"servers": []},), "no values"),
        (({"service": [1], "service.rate": [1]},), "overlap"),
        (({"servers": [2]}, ["wait.p101"]), "unknown measure"),
        (({"servers": [2]}, {"x": lambda s: s.thruput}), "Did you mean 'throughput'"),
        (({"servers": [2]}, {"servers": "throughput"}), "Rename"),
        (({"servers": [2]}, None, 4), "executor is 4"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.sweep(MM1, *arguments)


def test_an_oversized_grid_is_refused():
    with pytest.raises(qc.TooLargeError, match="points"):
        qc.sweep(MM1, {"servers": range(10**9), "capacity": range(10**9)})


def test_a_grid_of_functions_reaches_other_processes():
    grid = {"speed": [lambda n: 2.0, lambda n: 3.0]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        close(qc.sweep(MM1, grid, "customers.mean", pool)["customers.mean"], [3, 1])
