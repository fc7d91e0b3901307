"""A pool that starts when it is first needed, and serves any number of runs."""

from __future__ import annotations

import threading
from contextlib import ExitStack

from distbab.pools.pool import Pool
from distbab.pools.shared import SharedPool
from distbab.problem.deadline import Deadline
from distbab.problem.settings import Settings


class PoolHandle:
    """The pool is opened and closed on a thread of its own.

    So a slow start cannot hold up a timeout, and Ray's processes, which die with the thread that
    started them, outlive each run.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pool: SharedPool | None = None
        self._error: BaseException | None = None
        self._opened, self._closing = threading.Event(), threading.Event()
        self._starting = threading.Lock()
        self._owner = threading.Thread(target=self._own, name="distbab-pool", daemon=True)

    @property
    def size(self) -> int:
        """How many workers are ready, which is none before the first `open`."""
        return self._pool.pool.size if self._pool else 0

    def open(self, deadline: Deadline) -> Pool:
        """A lease, which the caller closes."""
        with self._starting:
            if self._owner.ident is None:
                self._owner.start()
        while not self._opened.wait(0.05):
            deadline.check()
        if self._pool is None:
            assert self._error
            raise self._error
        return self._pool.lease()

    def close(self, wait_seconds: float = 8.0) -> None:
        self._closing.set()
        if self._owner.ident is not None:
            self._owner.join(wait_seconds)

    def _own(self) -> None:
        with ExitStack() as stack:
            try:
                self._pool = SharedPool(self._start(stack))
                stack.callback(self._pool.pool.close)
            except BaseException as error:
                self._error = error
            self._opened.set()
            self._closing.wait()

    def _start(self, stack: ExitStack) -> Pool:
        settings = self._settings
        if settings.address is None:
            from distbab.pools.threads import ThreadPool

            return ThreadPool(settings.local_workers)
        from distbab.pools.ray_cluster import connected

        stack.enter_context(connected(settings.address, settings.local_workers))
        from distbab.pools.ray_pool import RayPool

        return RayPool(settings.workers)
