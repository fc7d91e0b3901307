"""Checks that change nothing, spread over the cores: long products on threads, and many short ones in processes."""

from __future__ import annotations

import os
import signal
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

import numpy as np

from distbab.problem import memory

Item = TypeVar("Item")
Check = Callable[[], object]

MOST_CORES = 8  # each holds a batch in memory
SECONDS_PER_PROCESS = 0.25
CONFIRMED = 79  # a child's exit status once all its checks have passed. No accident gives it.


class cached(Generic[Item]):
    """Like `cached_property`, which in Python 3.11 takes a lock. A child forked while that is held would never get it.

    Two threads may both make the value.
    """

    def __init__(self, make: Callable[[Any], Item]) -> None:
        self._make = make

    def __get__(self, instance: object, _: type | None = None) -> Item:
        if instance is None:
            return self  # type: ignore[return-value]
        value: Item = vars(instance).setdefault(self._make.__name__, self._make(instance))
        return value


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1, MOST_CORES)


def on_threads(check: Callable[[Item], None], items: Iterable[Item], is_worth_it: bool) -> None:
    def quietly(item: Item) -> None:
        with np.errstate(all="ignore"):  # each thread has its own setting
            check(item)

    if len(items := list(items)) > 1 and is_worth_it:
        with ThreadPoolExecutor(_cores()) as pool:
            list(pool.map(quietly, items))
    else:
        list(map(check, items))


class Backlog:
    """Checks that run while later records are read. Nothing that rests on them is shown until `finish` returns.

    A check may run at any time until then, and twice. So it must change nothing, and nothing that it reads may change.
    A forked child needs nothing sent to it. Unless it confirms its checks they are made again here, to say what failed.
    """

    def __init__(self) -> None:
        self._waiting: list[Check] = []
        self._children: deque[tuple[int, list[Check]]] = deque()
        self._timed, self._seconds = 0, 0.0  # the first checks are made here, and show how many are worth a process

    def add(self, check: Check) -> None:
        if self._seconds < SECONDS_PER_PROCESS or _cores() == 1:
            start = time.perf_counter()
            check()
            self._timed, self._seconds = self._timed + 1, self._seconds + time.perf_counter() - start
            return
        self._waiting.append(check)
        if len(self._waiting) * self._seconds / self._timed > SECONDS_PER_PROCESS:
            self._hand_over()

    def finish(self) -> None:
        """Raises what a check that fails has raised."""
        self._do_waiting()
        while self._children:
            self._collect()

    def close(self) -> None:
        for process, _ in self._children:
            with suppress(OSError):
                if os.waitpid(process, os.WNOHANG)[0] == 0:  # if the program has reaped it, its id may be another's
                    os.kill(process, signal.SIGKILL)
                    os.waitpid(process, 0)

    def _hand_over(self) -> None:
        if len(self._children) >= _cores():
            self._collect()
        try:
            self._children.append((_forked(self._waiting), self._waiting))
            self._waiting = []
        except OSError:
            self._do_waiting()

    def _do_waiting(self) -> None:
        while self._waiting:
            self._waiting.pop(0)()

    def _collect(self) -> None:
        status = None
        with suppress(ChildProcessError):
            status = os.waitstatus_to_exitcode(os.waitpid(self._children[0][0], 0)[1])
        _, checks = self._children.popleft()
        if status != CONFIRMED:
            for check in checks:
                check()


def _forked(checks: list[Check]) -> int:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # the child takes no thread's lock
        if process := os.fork():
            return process
    try:
        memory.keep_what_is_freed()
        for check in checks:
            check()
        os._exit(CONFIRMED)
    finally:
        os._exit(1)
