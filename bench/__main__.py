"""python -m bench [WORD ...]: run the workloads whose names hold any of the words."""

import os
import sys

# One thread on both sides. The libraries read this when they are first imported.
os.environ["QBDCORE_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from bench import core
from bench.harness import run

sys.exit(run(core.WORKLOADS, sys.argv[1:]))
