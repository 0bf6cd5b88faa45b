"""Whatever a file or a target holds, only our own errors come out."""

import contextlib
import copy
import json
import tomllib

import pytest
from effort import cases
from hypothesis import HealthCheck, given, settings, strategies as st
from starters import with_options

import qbdcore as qc
from qbdcore.cli._settings import apply_setting, bounds_of, values_of
from qbdcore.files._model_file import MODELS
from qbdcore.planning._measures import Target

fuzzed = settings(
    max_examples=len(cases(150)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
DOCUMENTS = [tomllib.loads(with_options(kind)) for kind in MODELS]
SOLUTION = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(rate=2), capacity=3).solve()


def made_of(words, most=12):
    pieces = st.sampled_from(words.split("|")) | st.text(max_size=2)
    return st.lists(pieces, max_size=most).map("".join)


SCALARS = st.one_of(
    st.sampled_from([None, True, 0, -1, 1, 2, 0.5, 10**30, 10**400, 1e-320, "", "trace", "level"]),
    st.floats(),
    st.text(max_size=3),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["type", "rate", "file", "0"]), inner, max_size=3)
    ),
    max_leaves=5,
)
CELLS = made_of(
    '0|1|12|.|,|:|-|+|e|e999|2024-03-31|31/03/2024| |T|14:05:09|Z|+01:00|PM|Mar|nan|"|²|1700000000',
    4,
)


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setenv("QBDCORE_MAX_MEMORY", "100MB")


def answers(call):
    """Whether it gives an answer rather than one of our errors."""
    try:
        call()
    except qc.QbdError:
        return False
    return True


def share_answered(strategy, call, examples=150):
    verdicts = []

    @settings(fuzzed, max_examples=len(cases(examples)))
    @given(strategy)
    def attempt(arguments):
        verdicts.append(answers(lambda: call(*arguments)))

    attempt()
    return sum(verdicts) / len(verdicts)


def places(part):
    for key in part if isinstance(part, dict) else range(len(part)):
        yield part, key
        if isinstance(part[key], dict | list):
            yield from places(part[key])


def test_a_model_file_with_any_value_anywhere(tmp_path):
    def read(document, place, value):
        document = copy.deepcopy(document)
        holder, key = (found := list(places(document)))[place % len(found)]
        holder[key] = value
        (tmp_path / "m.json").write_text(json.dumps(document))
        assert hasattr(qc.read_model(tmp_path / "m.json"), "solve")

    changes = st.tuples(st.sampled_from(DOCUMENTS), st.integers(0, 1000), VALUES | st.just(2))
    assert share_answered(changes, read, 250) > 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
@fuzzed
@given(st.binary(max_size=40), st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04", b"{", b"type="]))
def test_any_bytes_as_a_model_file_or_a_log(tmp_path, content, start):
    (tmp_path / "file").write_bytes(start + content)
    with pytest.raises(qc.QbdError):
        qc.read_model(tmp_path / "file")
    with contextlib.suppress(qc.QbdError):
        assert qc.read_trace(tmp_path / "file").min() >= 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_log_of_any_cells(tmp_path):
    def read(cells, row, options):
        head = "" if row.startswith("{{") else row.format("time", "other")
        (tmp_path / "log").write_text(head + "".join(row.format(x, x) for x in cells), "utf-8")
        assert 0 <= qc.read_trace(tmp_path / "log", **options).min() < float("inf")

    options = {
        "column": st.sampled_from(["time", ""]),
        "kind": st.sampled_from(["times", "gaps", "durations"]),
        "decimal": st.sampled_from([",", ".", ""]),
        "format": st.sampled_from(["h:mm", "%H", "%", "%d%d"]),
        "encoding": st.sampled_from(["utf-16", "hex", "idna", ""]),
    }
    logs = st.tuples(
        st.lists(CELLS | st.integers(0, 99), min_size=1, max_size=4),
        st.sampled_from(["{}\n", "{};1\n", "{},{}\n", '{{"time": "{}"}}\n']),
        st.just({"column": "time"}) | st.fixed_dictionaries({}, optional=options),
    )
    assert share_answered(logs, read, 200) > 0.05


def test_any_target():
    def judge(*pieces):
        assert Target.parsed("".join(pieces))(SOLUTION) in (True, False)

    steps = made_of(".|.|mean|p|95|sf|moment|(|)|[|]|0|-1|1e999", 5)
    targets = st.tuples(
        st.sampled_from(["wait", "customers", "accuracy", "overflow", "service_level", ""]),
        steps | st.sampled_from([".mean", ".p95", ".sf(1e999)", ".moment(95)"]),
        made_of("<=|>|%| within |:|1|.5|e9| ", 4) | st.just("<1"),
    )
    assert share_answered(targets, judge) > 0.02


@pytest.mark.parametrize(
    "read", [values_of, bounds_of, lambda text: apply_setting(copy.deepcopy(DOCUMENTS[0]), text)]
)
def test_any_setting_or_range(read):
    pieces = made_of('servers|arrivals|.|=|=|:|:|,|0|1|-|e|1e308|inf|nan|[|]|{|"|true', 6)
    texts = st.tuples(st.sampled_from(["", "servers=", "servers=1:"]), pieces)
    assert share_answered(texts, lambda *parts: read("".join(parts))) > 0.05
