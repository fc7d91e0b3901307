"""The process's memory budget, which whoever is about to allocate much consults first."""

from __future__ import annotations

import math
import mmap
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

MIB = 2**20
DEFAULT_SHARE = 0.75  # of the memory that is free when the process first asks
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_SMALL = MIB  # a smaller request is not worth a look at the process's size
_WORTH_ADVICE = 128 * MIB  # a smaller array is cheaper to keep than to fault in again
_SECONDS_BETWEEN_TRIMS = 0.25
_HEADROOM = 1.5  # in the figure that a message gives, as later steps need memory too

_given: list[int] = []  # in MiB, by each session that is open
_claims: dict[int, float] = {}  # the latest request of each thread that is on a task, which may not be resident yet
_next_trim = 0.0


class OverBudget(MemoryError):
    """The text names what does not fit, and the budget that would do."""

    what, total_bytes = "", 0.0


def require(count_of_bytes: float, what: str, in_all: float = 0) -> None:
    """Raises `OverBudget` unless so many more bytes fit. `in_all` is what the whole of `what` may come to."""
    if count_of_bytes < _SMALL:
        return
    thread = threading.get_ident()
    claimed = sum(claim for other, claim in _claims.copy().items() if other != thread) if thread in _claims else 0
    if not fits(count_of_bytes + claimed):
        raise over_budget(resident() + max(count_of_bytes, in_all), what)
    if thread in _claims:
        _claims[thread] = count_of_bytes


def fits(count_of_bytes: float) -> bool:
    if resident() + count_of_bytes > budget():
        trim()
    return resident() + count_of_bytes <= budget()


def available() -> int:
    """The bytes that are left, or for a thread on a task, its share of those."""
    if is_tight() and time.monotonic() > _next_trim:
        trim()
    return max(budget() - resident(), 0) // (len(_claims) if threading.get_ident() in _claims else 1)


def is_tight() -> bool:
    """Whether half the budget is used, so that what can be made again should not be kept."""
    return 2 * resident() > budget()


def over_budget(total_bytes: float, what: str) -> OverBudget:
    enough = 64 * math.ceil(_HEADROOM * max(total_bytes, budget()) / MIB / 64)
    error = OverBudget(f"the memory budget of {budget() // MIB} MiB is too small for {what}: try --memory-mib {enough}")
    error.what, error.total_bytes = what, total_bytes
    return error


@contextmanager
def expecting(more_bytes: Callable[[], float]) -> Iterator[None]:
    """Adds what the later steps will need to the figure of an `OverBudget`."""
    try:
        yield
    except OverBudget as error:
        raise over_budget(error.total_bytes + more_bytes(), error.what) from None


@contextmanager
def on_a_task() -> Iterator[None]:
    """For one of several threads that share what is left."""
    _claims[threading.get_ident()] = 0
    try:
        yield
    finally:
        del _claims[threading.get_ident()]


def trim() -> None:
    """Hands back what has been freed. The GNU C library would keep much of it resident."""
    global _next_trim
    if malloc_trim := _from_libc("malloc_trim"):
        malloc_trim(0)
    _next_trim = time.monotonic() + _SECONDS_BETWEEN_TRIMS


def keep_what_is_freed() -> None:
    """For a short-lived process, in which fresh pages for each array would take a quarter of the time."""
    if mallopt := _from_libc("mallopt"):
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


def release(array: np.ndarray) -> None:
    """Hands back the pages of a contiguous array, if it is large. Afterwards each number is as it was, or 0."""
    _advise(array, "MADV_DONTNEED")


def expect_scattered_writes(array: np.ndarray) -> None:
    """NumPy asks for huge pages, so that one write to a large array would make 2 MiB resident."""
    _advise(array, "MADV_NOHUGEPAGE")


def _advise(array: np.ndarray, advice: str) -> None:
    if array.nbytes >= _WORTH_ADVICE and hasattr(mmap, advice):
        import ctypes

        start, end = array.ctypes.data, array.ctypes.data + array.nbytes
        start, end = start + -start % mmap.PAGESIZE, end - end % mmap.PAGESIZE
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), getattr(mmap, advice))


@cache
def _from_libc(name: str) -> Callable[..., int] | None:
    import ctypes

    return getattr(ctypes.CDLL(None), name, None)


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
            free.append(int((group / limit).read_text()) - int((group / usage).read_text()))
            free[-1] += _table(group / "memory.stat").get(cached, 0)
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
