import ast
import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from processes import output_of
from public_names import RECORD, public_lines

import qbdcore as qc

ONE = qc.Exponential(rate=1)
QUEUE = qc.Queue(arrivals=qc.IPP(3, 1, 2), service=qc.Erlang(2, mean=1), servers=np.int8(2))
CHAIN = qc.QBD(down=[[2]], local=[[-3]], up=[[1]], bottom=[qc.Level(local=[[-4]], up=[[4]])])
VALUES = [
    QUEUE,
    CHAIN,
    qc.Exponential(mean=3),
    qc.Erlang(3, rate=2),
    qc.HypoExponential([1, 2]),
    qc.HyperExponential([0.5, 0.5], [1, 2]),
    qc.Coxian([1, 2], [0.5]),
    qc.PhaseType([0.5], [[-1]]),
    qc.DiscretePhaseType([1], [[0.5]]),
    qc.Poisson(2),
    qc.Renewal(qc.Erlang(2, rate=1)),
    qc.MMPP([[-1, 1], [2, -2]], [1, 3]),
    qc.MAP([[-3]], [[3]]),
    qc.BMAP([[-3]], [[[1]], [[2]]]),
    qc.BatchPoisson([1, 3]),
    qc.Queue(arrivals=qc.Poisson(1), service=qc.Deterministic(0.5)),
    qc.Queue(arrivals=qc.Poisson(1), service=ONE, capacity=4, patience=ONE, admission=[1, 0.5]),
    qc.FiniteQBD(down=[[2]], local=[[-3]], up=[[1]], levels=9),
    qc.MG1Type(down=[[4]], local=[[-6]], up=[[[1]], [[1]]]),
    qc.TransferLine(first=ONE, second=ONE, capacity=2),
    qc.ClosedTandem(first=ONE, second=ONE, population=2),
    qc.PairedQueue(first=ONE, second=ONE, max_excess=(1, 2)),
    qc.ProductFormQueue(arrival_rate=0.5, service=ONE),
]


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_prints_pickles_and_compares(value):
    printed = eval(repr(value), {name: getattr(qc, name) for name in qc.__all__})
    for twin in (printed, pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
        assert (twin, hash(twin), type(twin)) == (value, hash(value), type(value))
    assert VALUES.count(value) == 1
    assert b"qbdcore." not in pickle.dumps(value)


def test_values_are_immutable_and_own_their_arrays():
    rates = np.array([1.0, 2.0])
    duration = qc.HypoExponential(rates)
    rates[0] = 5
    assert duration.rates[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        duration.rates[0] = 5
    with pytest.raises(AttributeError, match="immutable"):
        QUEUE.servers = 3


def test_solutions_pickle_after_use():
    queue, chain = QUEUE.solve(), CHAIN.solve()
    before = queue.wait.sf(1), queue.customers.pmf(9), chain.level.var()
    queue, chain = pickle.loads(pickle.dumps((queue, chain)))
    assert (queue.wait.sf(1), queue.customers.pmf(9), chain.level.var()) == before


def test_errors_pickle_with_their_numbers():
    assert pickle.loads(pickle.dumps(qc.UnstableError("too much", 1.5))).load == 1.5
    assert pickle.loads(pickle.dumps(qc.ConvergenceError("too slow", 0.1))).residual == 0.1


def test_type_checkers_see_every_public_name():
    stub = ast.parse(Path(qc.__file__).with_suffix(".pyi").read_text())
    names = [a.name for node in stub.body if isinstance(node, ast.ImportFrom) for a in node.names]
    assert sorted(names) == qc.__all__


def test_solving_loads_none_of_the_heavy_libraries():
    code = """
import sys, qbdcore as qc
qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(2, mean=1), servers=2).solve().wait.ppf(0.9)
print(sorted({"pandas", "rich", "scipy.stats", "scipy.optimize"} & set(sys.modules)))
"""
    assert output_of(code) == "[]"


def test_a_solution_prints_as_a_table_and_gives_plain_data():
    solution = qc.Queue(arrivals=qc.Poisson(0.5), service=ONE).solve()
    assert ["customers", "1", "1.41421", "0", "4", "6"] in map(str.split, str(solution).split("\n"))
    assert "utilization</td><td>0.5</td>" in solution._repr_html_()
    assert json.loads(json.dumps(solution.to_dict()))["measures"]["throughput"] == 0.5


def test_a_measure_that_is_refused_leaves_the_others():
    full = qc.Queue(arrivals=qc.Poisson(2), service=qc.Erlang(2, mean=1), capacity=10**12).solve()
    data = full.to_dict()
    assert (data["measures"]["wait"], list(data["refused"])) == (None, ["wait", "sojourn"])
    assert "wait: this queue, with 2.00e+12 states, would need" in repr(full)


def test_the_public_names_and_signatures_are_those_on_record():
    """Running public_names.py renews the record, which may only ever grow."""
    assert public_lines() == RECORD.read_text("utf-8").splitlines()
