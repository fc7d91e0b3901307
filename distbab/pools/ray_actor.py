"""The process that holds a worker."""

from __future__ import annotations

import functools
import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

from distbab.problem import memory

if TYPE_CHECKING:
    from distbab.pools.pool import Job, Reply, Task


@functools.cache
def installed_version() -> str:
    """A digest of the source: between releases, the version number alone says too little."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class Actor:
    def __init__(self, index: int) -> None:
        from threadpoolctl import threadpool_limits

        from distbab.pools.worker import Worker

        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        threadpool_limits(1)  # Ray has loaded NumPy already
        self._worker = Worker(index)
        self._jobs: dict[int, Job] = {}

    def identify(self) -> tuple[str, str]:
        """Other versions' drivers call this too, so it must never change."""
        return installed_version(), os.uname().nodename

    def run(self, key: int, job: Job | None, keep: list[int], task: Task) -> Reply:
        """`job` is None if an earlier call has given it under this key."""
        self._jobs = {k: (job if k == key and job else self._jobs[k]) for k in keep}
        with memory.limited_to(task.memory_mib):
            return self._worker.run(self._jobs[key], task)
