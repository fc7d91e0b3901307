"""The process's memory budget, which whoever is about to allocate much consults first."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

MIB = 2**20
DEFAULT_SHARE = 0.75  # of the memory that is free when the process first asks
_SMALL = MIB  # a smaller request is not worth a look at the process's size

_given: list[int] = []  # in MiB, by each session that is open


class OverBudget(MemoryError):
    """The text names what does not fit, and the budget that would do."""


def require(count_of_bytes: float, what: str) -> None:
    """Raises `OverBudget` unless so many more bytes fit. `what` is the subject of the message."""
    if count_of_bytes >= _SMALL and count_of_bytes > available():
        raise over_budget(resident() + count_of_bytes, what)


def available() -> int:
    """The bytes that are left."""
    return max(budget() - resident(), 0)


def over_budget(total_bytes: float, what: str) -> OverBudget:
    enough = 64 * math.ceil(1.1 * total_bytes / MIB / 64)
    return OverBudget(f"the memory budget of {budget() // MIB} MiB is too small for {what}: try --memory-mib {enough}")


def budget() -> int:
    mib = given_mib()
    return _default_budget() if mib is None else mib * MIB


def given_mib() -> int | None:
    return min(_given, default=None)


@contextmanager
def limited_to(mib: int | None) -> Iterator[None]:
    """For all the process's threads. Where several limits are in force, the smallest holds."""
    if mib is not None:
        _given.append(mib)
    try:
        yield
    finally:
        if mib is not None:
            _given.remove(mib)


def resident() -> int:
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(128).split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cache
def _default_budget() -> int:
    return resident() + int(DEFAULT_SHARE * free_bytes(Path("/")))


def free_bytes(root: Path) -> int:
    """What the machine and every control group around the process still allow. `root` holds /proc and /sys."""
    free = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, KeyError):
        free.append(1024 * _table(root / "proc/meminfo")["MemAvailable:"])
    for group, limit, usage, cached in _control_groups(root):
        with suppress(OSError, ValueError):  # a limit may be "max"
            left = int((group / limit).read_text()) - int((group / usage).read_text())
            if left < min(free):
                free.append(left + _table(group / "memory.stat").get(cached, 0))
    return max(min(free), 0)


def _control_groups(root: Path) -> Iterator[tuple[Path, str, str, str]]:
    """Each folder, with the names of its limit, its usage, and the part of that which the kernel can drop."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for inner in (own := Path(path.lstrip("/")), *own.parents):
                if not controllers:
                    yield root / "sys/fs/cgroup" / inner, "memory.max", "memory.current", "inactive_file"
                elif "memory" in controllers.split(","):
                    names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
                    yield root / "sys/fs/cgroup/memory" / inner, *names


def _table(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}
