"""What holds for every model: as a value, among threads and forks, and when it is too much."""

import gc
import os
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from effort import LONG
from processes import caps_memory, output_of
from starters import starter

import qbdcore as qc
from qbdcore._solution import usual_measures
from qbdcore.files._model_file import MODELS

every_model = pytest.mark.parametrize("kind", MODELS)


def means(model):
    measures = usual_measures(model.solve())
    return [x.mean() if hasattr(x, "ppf") else x for _, x in measures]


@every_model
def test_a_model_and_its_solution_survive_a_pickle(kind):
    model = starter(kind)
    solution = model.solve()
    table = repr(solution)
    twin, solved = pickle.loads(pickle.dumps((model, solution)))
    assert (twin, hash(twin), repr(solved)) == (model, hash(model), table)


@every_model
def test_threads_get_the_answers_of_one_thread(kind):
    model = starter(kind)
    shared, alone = model.solve(), model.solve().to_dict()
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda x: (x or model.solve()).to_dict(), [None, shared, shared])
    assert list(found) == [alone] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_gets_its_parents_answers():
    code = """
import os, threadpoolctl
from test_every_model import MODELS, means, starter
threadpoolctl.threadpool_limits(2)
first = [means(starter(kind)) for kind in MODELS]
if os.fork() == 0:
    os._exit([means(starter(kind)) for kind in MODELS] != first)
print(os.wait()[1])
"""
    assert output_of(code, QBDCORE_THREADS="2") == "0"


@every_model
def test_solves_leak_nothing(kind):
    """The kernels allocate through NumPy alone, which reports to tracemalloc."""

    def held_after(solves):
        for _ in range(solves):
            means(starter(kind))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    solves = 250 if LONG else 4
    held_after(2)
    tracemalloc.start()
    try:
        before = held_after(solves)
        # NumPy keeps a few small buffers for later.
        assert held_after(solves) - before < 30_000
    finally:
        tracemalloc.stop()


def stages(count):
    return {"type": "erlang", "stages": count, "mean": 0.1}


OVERSIZED = [
    ("queue", {"servers": 500}),
    ("queue", {"servers": 10**12, "service": stages(1)}),
    ("queue", {"servers": 1, "service": stages(10**10)}),
    ("queue", {"servers": 500, "capacity": 10**6, "patience": stages(1)}),
    ("priority_queue", {"servers": 3, "arrival_rates": [0.29] * 10, "service_rates": [1] * 10}),
    ("priority_queue", {"servers": 10**6, "arrival_rates": [4e5] * 2, "service_rates": [1, 1]}),
    ("parallel_queues", {"arrival_rate": 1e7, "service_rates": [1, 1e7]}),
    ("slowdown_queue", {"servers": 10**5}),
    ("setup_queue", {"servers": 10**10}),
    ("heterogeneous_queue", {"services": [stages(k) for k in range(2, 30)]}),
    ("breakdown_queue", {"servers": 10**5}),
    ("on_off_queue", {"counts": [10**6], "service_rate": 1e7}),
    ("separable_queue", {"counts": [10**6]}),
    ("transfer_line", {"first": stages(400), "second": stages(400)}),
    ("closed_tandem", {"first": stages(400), "second": stages(400)}),
    ("paired_queue", {"first": stages(400), "second": stages(400)}),
    (
        "network",
        {
            "stations": {
                x: {"service": stages(9), "servers": 99, "capacity": 100} for x in ("front", "back")
            }
        },
    ),
]


@caps_memory
def test_oversized_models_and_files_are_refused_under_a_cap_of_2_gb(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.write(b"1.5\n" * 10**6)
        file.truncate(10**10)
    code = f"""
import resource, pytest, qbdcore as qc
from test_every_model import OVERSIZED, starter
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
for kind, changes in OVERSIZED:
    with pytest.raises(qc.TooLargeError):
        print(kind, starter(kind, **changes).solve().accuracy)
for read in (qc.read_model, qc.read_trace):
    with pytest.raises(qc.TooLargeError):
        read({str(tmp_path / "huge")!r})
"""
    assert output_of(code) == ""


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "timeline"])
def test_a_model_starts_at_rest(kind):
    model = starter(kind)
    counts = [x for _, x in usual_measures(model.transient(0)) if hasattr(x, "pmf")]
    assert {count.var() for count in counts} == {0}
    assert "uniformisation" in repr(model.transient([1.0])[0])


def test_a_sweep_reaches_into_any_model():
    table = qc.sweep(
        starter("network"), {"stations.front.capacity": [1]}, ["stations.front.throughput"]
    )
    assert table.iloc[0, 1] == pytest.approx(1.5 / 2.5, rel=1e-12)
    fleet = qc.smallest(starter("spare_parts"), "parts.1.stock", "availability > 0")
    assert fleet.value == 0


@every_model
def test_whatever_has_a_wait_has_a_service_level(kind):
    solution = starter(kind).solve()
    for part in [
        solution,
        *getattr(solution, "classes", ()),
        *getattr(solution, "stations", {}).values(),
    ]:
        if hasattr(part, "wait"):
            served = 1 - getattr(part, "blocking_probability", 0)
            assert part.service_level([-1, 0.5]) == pytest.approx([0, served * part.wait.cdf(0.5)])
