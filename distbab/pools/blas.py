"""The workers are the parallelism: BLAS's own threads would only spin against them."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The last user to leave gives the program its own setting back. OPENBLAS_NUM_THREADS overrides it."""
    global _users
    with _lock:
        if not _users and "OPENBLAS_NUM_THREADS" not in os.environ:
            from threadpoolctl import threadpool_limits

            import_module("scipy.linalg")  # it brings a second BLAS
            _limits.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
