"""Python ends a daemon thread that returns from a solver during the exit in a way that aborts the process."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from distbab.problem.deadline import Deadline

MAX_WAIT_SECONDS = 300.0  # a solver looks at the clock only between its steps

_changed, _busy = threading.Condition(), 0


@contextmanager
def finished_before_exit() -> Iterator[None]:
    """For work on a daemon thread that ends once its deadline has passed."""
    global _busy
    with _changed:
        _busy += 1
    try:
        yield
    finally:
        with _changed:
            _busy -= 1
            _changed.notify_all()


@atexit.register
def _wait_for_threads() -> None:
    with _changed:
        Deadline.all_expired = True
        _changed.wait_for(lambda: not _busy, MAX_WAIT_SECONDS)
        Deadline.all_expired = False  # the program's own exit handlers may still verify
