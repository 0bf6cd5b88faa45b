import pytest
from processes import caps_memory, output_of

import qbdcore as qc
from qbdcore._numerics.memory import available_memory

LARGE = "qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(4, mean=1), servers=32).solve('exact')"


@pytest.mark.parametrize(
    ("setting", "size"), [("4096", 4096), ("2GB", 2e9), ("1.5 MiB", 1.5 * 2**20), ("3e9", 3e9)]
)
def test_the_limit_can_be_set_in_the_usual_units(setting, size, monkeypatch):
    monkeypatch.setenv("QBDCORE_MAX_MEMORY", setting)
    assert available_memory() == size


def test_an_unreadable_limit_is_refused(monkeypatch):
    monkeypatch.setenv("QBDCORE_MAX_MEMORY", "lots")
    with pytest.raises(qc.ModelError, match="'lots'"):
        qc.Erlang(2, mean=1)


def test_a_model_beyond_the_limit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("QBDCORE_MAX_MEMORY", "100MB")
    with pytest.raises(qc.TooLargeError, match=r"6,545.*GB.*100 MB.*fewer service phases"):
        eval(LARGE)


@caps_memory
def test_a_limit_on_the_process_counts():
    code = f"""
import resource, qbdcore as qc
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
try: {LARGE}
except qc.TooLargeError: print("refused")
"""
    assert output_of(code, OPENBLAS_NUM_THREADS="1") == "refused"
