"""Run the workloads whose names begin with any of the words."""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

# One thread on both sides, unless more are asked for us. The libraries read this at import.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ.setdefault("QBDCORE_THREADS", "1")

from bench.harness import TRACES, run

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("words", nargs="*")
parser.add_argument("--azure", metavar="PATH", help="of AzureLLMInferenceTrace_code.csv")
parser.add_argument("--philly", metavar="PATH", help="of philly_runtime.csv")
options = vars(parser.parse_args())
words = options.pop("words")
TRACES.update({name: path for name, path in options.items() if path})

workloads = {}
for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    workloads |= getattr(import_module(f"bench.{path.stem}"), "WORKLOADS", {})
sys.exit(run(workloads, words))
