"""The limits that Linux control groups, and so containers, put on this process."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNTS = Path("/proc/self/mountinfo")


def _text(path: Path) -> str:
    """Of a system file; empty where the system has no such file."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def named_number(path: Path, name: str) -> int | None:
    """The number that follows a name in a system file."""
    found = _text(path).split()
    return int(found[found.index(name) + 1]) if name in found else None


@cache
def _mounts(table: Path) -> list[tuple[set[str], PurePosixPath, Path]]:
    """For each mounted hierarchy: its controllers, the group at its top, and its folder.

    Version 2 has one hierarchy, whose controller is named by the empty string.
    """
    found = []
    for line in _text(table).split("\n"):
        place, _, system = line.partition(" - ")
        if system.startswith(("cgroup ", "cgroup2 ")):
            # A space in a path is written as \040.
            top, folder = (
                re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
                for field in place.split(" ")[3:5]
            )
            kind, *_, options = system.split(" ")
            controllers = {""} if kind == "cgroup2" else set(options.split(","))
            found.append((controllers, PurePosixPath(top), Path(folder)))
    return found


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and their ancestors, in both versions of cgroups."""
    for line in filter(None, _text(_MEMBERSHIP).split("\n")):
        listed, _, name = line.partition(":")[2].partition(":")
        group, wanted = PurePosixPath(name), {"", controller} & set(listed.split(","))
        for controllers, top, folder in _mounts(_MOUNTS):
            if wanted & controllers:
                is_visible = group.is_relative_to(top) and ".." not in group.parts
                own = group.relative_to(top) if is_visible else PurePosixPath()
                yield from (folder / each for each in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    # An absent limit reads "max" or "-1".
    return [int(word) for name in names for word in _text(folder / name).split() if word.isdigit()]


def processor_quotas() -> Iterator[float]:
    """How many processors each group allows."""
    for folder in _groups("cpu"):
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                yield quota / period


def memory_headrooms() -> Iterator[int]:
    """How many more bytes each group allows. Past `memory.high`, the process would crawl."""
    for folder in _groups("memory"):
        limits = _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
        if limits and (used := _numbers(folder, "memory.current", "memory.usage_in_bytes")):
            yield min(limits) - used[0] + _cached_files(folder / "memory.stat")


def _cached_files(statistics: Path) -> int:
    """They count as used, but give way. Version 1 lists a group's descendants under "total_"."""
    return sum(
        named_number(statistics, f"total_{name}") or named_number(statistics, name) or 0
        for name in ("active_file", "inactive_file")
    )
