"""Refuse, before allocating, what would not fit in the memory that is really available."""

import math
import os
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._kernels.container import memory_headrooms, named_number

# Asking the system takes longer than a solve of this size.
_ALWAYS_AVAILABLE = 32 * 2**20
_UNITS = "kmgt"


def require_memory(size: float, what: str, mend: str) -> None:
    """Raise TooLargeError unless `size` more bytes can be had for `what`."""
    if not fits(size):
        raise TooLargeError(
            f"{what} would need about {_in_units(size)} of memory, "
            f"but {_in_units(available_memory())} is available. {mend}"
        )


def fits(size: float) -> bool:
    if size <= _ALWAYS_AVAILABLE and "QBDCORE_MAX_MEMORY" not in os.environ:
        return True
    return size <= available_memory()


def available_memory() -> float:
    setting = os.environ.get("QBDCORE_MAX_MEMORY", "").strip()
    return _in_bytes(setting) if setting else max(0, min(_headrooms(), default=sys.maxsize))


def _headrooms() -> Iterator[int]:
    yield from memory_headrooms()
    if (free := named_number(Path("/proc/meminfo"), "MemAvailable:")) is not None:
        yield 1024 * free
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if sys.platform != "win32":
        import resource

        for kind, counter in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - 1024 * (named_number(Path("/proc/self/status"), counter) or 0)


def _in_bytes(setting: str) -> float:
    parts = re.fullmatch(rf"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([{_UNITS}])(i?))?b?", setting.lower())
    if parts is None:
        raise ModelError(
            f"QBDCORE_MAX_MEMORY is {setting!r}. Use a number of bytes or a size such as 2GB."
        )
    amount, unit, binary = parts.groups()
    return float(amount) * math.pow(1024 if binary else 1000, _UNITS.index(unit) + 1 if unit else 0)


def _in_units(size: float) -> str:
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB")):
        if size < 999.5 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"{counted(size)} bytes"


def counted(count: float) -> str:
    """A count for a message, even one too large for a double."""
    return f"{count:,.0f}" if count < 1e12 else f"{Decimal(int(count)):.2e}"
