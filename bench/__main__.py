"""python -m bench [WORD ...]: run the workloads whose names hold any of the words."""

import os
import sys
from importlib import import_module
from pathlib import Path

# One thread on both sides, unless more are asked for us. The libraries read this at import.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ.setdefault("QBDCORE_THREADS", "1")

from bench.harness import run

workloads = {}
for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    workloads |= getattr(import_module(f"bench.{path.stem}"), "WORKLOADS", {})
sys.exit(run(workloads, sys.argv[1:]))
