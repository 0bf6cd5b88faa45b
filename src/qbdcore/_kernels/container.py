"""The limits that Linux control groups, and so containers, put on this process."""

from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def words(path: Path) -> list[str]:
    """The words of a system file; none where the system has no such file."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def named_number(path: Path, name: str) -> int | None:
    """The number that follows a name in a system file."""
    found = words(path)
    return int(found[found.index(name) + 1]) if name in found else None


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and their ancestors, in both versions of cgroups."""
    for line in words(_MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_ROOT / controllers / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    # An absent limit reads "max" or "-1".
    return [int(word) for name in names for word in words(folder / name) if word.isdigit()]


def processor_quotas() -> Iterator[float]:
    """How many processors each group allows."""
    for folder in _groups("cpu"):
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                yield quota / period


def memory_headrooms() -> Iterator[int]:
    """How many more bytes each group allows."""
    files = ("memory.max", "memory.current", "memory.limit_in_bytes", "memory.usage_in_bytes")
    for folder in _groups("memory"):
        match _numbers(folder, *files):
            case [limit, used]:
                # Cached files count as used, but give way.
                statistics = folder / "memory.stat"
                cached = named_number(statistics, "total_inactive_file") or named_number(
                    statistics, "inactive_file"
                )
                yield limit - used + (cached or 0)
