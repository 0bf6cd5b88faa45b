"""python -m bench [WORD ...]: run the workloads whose names hold any of the words."""

import os
import sys

# One thread on both sides, unless more are asked for us. The libraries read this at import.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ.setdefault("QBDCORE_THREADS", "1")

from bench import chains, core, levels
from bench.harness import run

sys.exit(run(core.WORKLOADS | chains.WORKLOADS | levels.WORKLOADS, sys.argv[1:]))
