"""A small model of every type, from the files that the command offers."""

import re
import tomllib
from pathlib import Path

from qbdcore.cli._models import _starter
from qbdcore.files._model_file import model_call

# The models without a `transient`.
ONLY_STEADY = ("fluid_queue", "closed_network")


def with_options(kind):
    return re.sub(r"(?m)^# (?=\w+ = )", "", _starter(kind))


def starter(kind, **changes):
    return model_call(Path(kind), tomllib.loads(_starter(kind)) | changes).made({})
