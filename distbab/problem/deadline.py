"""The clock that every long loop looks at."""

from __future__ import annotations

import math
import time


class Expired(Exception):
    """The time is up, or the answer is no longer wanted."""


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def cancel(self) -> None:
        self._end = -math.inf

    def check(self) -> None:
        if not self.remaining:
            raise Expired

    def __reduce__(self) -> tuple[type[Deadline], tuple[float]]:
        # Another machine has another clock.
        return Deadline, (self.remaining,)
