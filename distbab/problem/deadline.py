"""The clock that every long loop looks at."""

from __future__ import annotations

import math
import time


class Expired(Exception):
    """The time is up, or the answer is no longer wanted."""


class Deadline:
    all_expired = False  # the interpreter is about to exit

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds
        self._parent: Deadline | None = None

    @property
    def remaining(self) -> float:
        if Deadline.all_expired:
            return 0.0
        return max(min(self._end - time.monotonic(), self._parent.remaining if self._parent else math.inf), 0.0)

    def within(self, seconds: float) -> Deadline:
        """An earlier deadline, which is cancelled with this one."""
        earlier = Deadline(seconds)
        earlier._parent = self
        return earlier

    def cancel(self) -> None:
        self._end = -math.inf

    def check(self) -> None:
        if not self.remaining:
            raise Expired

    def __reduce__(self) -> tuple[type[Deadline], tuple[float]]:
        # Another machine has another clock.
        return Deadline, (self.remaining,)
