"""Running code in a new interpreter, for what is settled at import."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# AddressSanitizer, which is preloaded, reserves terabytes of addresses.
caps_memory = pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="needs a cap on the address space"
)


def run_python(code, **environment):
    settings = os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | environment
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=settings, capture_output=True, text=True, timeout=120)


def output_of(code, **environment):
    finished = run_python(code, **environment)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.strip()
