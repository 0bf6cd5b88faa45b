import json

import pytest

import qbdcore as qc

TOML = """type = "queue"  # façade
servers = 2
arrivals = { type = "poisson", rate = 1.5 }
service = { type = "hyper_exponential", probabilities = [0.5, 0.5], rates = [1, 2] }
"""
QUEUE = qc.Queue(
    arrivals=qc.Poisson(1.5), service=qc.HyperExponential([0.5, 0.5], [1, 2]), servers=2
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_model_file_is_read_however_it_was_saved(encoding, newline, tmp_path):
    (tmp_path / "m.toml").write_text(TOML, encoding, newline=newline)
    assert qc.read_model(tmp_path / "m.toml") == QUEUE


def test_json_holds_lists_of_parts(tmp_path):
    blocks, empty = {"down": [[2]], "local": [[-3]], "up": [[1]]}, {"local": [[-4]], "up": [[4]]}
    document = {"type": "qbd", **blocks, "bottom": [{"type": "level", **empty}]}
    (tmp_path / "m.json").write_text(json.dumps(document))
    assert qc.read_model(str(tmp_path / "m.json")) == qc.QBD(**blocks, bottom=[qc.Level(**empty)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("servers", "server"), "unknown key 'server'.*Did you mean 'servers'"),
        (TOML.replace("rate =", "mean ="), "in arrivals: unknown key 'mean'"),
        (TOML.replace(", rate = 1.5", ""), "needs the key 'rate'"),
        (TOML.replace("1.5", "-1.5"), "m.toml, in arrivals: rate is -1.5"),
        (TOML.replace("poisson", "poison"), "Did you mean 'poisson'"),
        (TOML.replace('"queue"', '"erlang"'), "unknown type 'erlang'.*queue"),
        (TOML.replace('"queue"', "[1]"), r"unknown type \[1\]"),
        (TOML.replace("= 2", "= two"), "not valid TOML.*line 2"),
        (TOML.replace("= 2", "= 0x" + "f" * 5000), "servers is a number of 20,000 bits"),
        (TOML.replace('"queue"', "0x" + "f" * 5000), "unknown type a number of 20,000 bits"),
        ("", "'type' is missing"),
        ('{"type": "queue", "type": "qbd"}', "given twice"),
        ('{"a": ' * 100_000, "not valid JSON"),
        ("\0\1", "not a text file"),
    ],
    ids=range(14),
)
def test_a_fault_is_named_with_its_place(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text, "utf-8")
    with pytest.raises(qc.ModelError, match=message):
        qc.read_model(tmp_path / "m.toml")


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(qc.ModelError, match="cannot read .*absent.toml"):
        qc.read_model(tmp_path / "absent.toml")
