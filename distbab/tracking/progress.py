"""The live line on standard error. It is drawn only on a terminal or in a notebook."""

from __future__ import annotations

import shutil
import sys
import time

from distbab.plan.statistics import Statistics

RATE_SAMPLES = 20
BAR_WIDTH = 30


class ProgressLine:
    def __init__(self) -> None:
        self._is_live, self._width = sys.stderr.isatty() or "ipykernel" in sys.modules, 0
        self.sign = 1  # a search for a minimum bounds the negative

    def show(self, statistics: Statistics) -> None:
        now, before = statistics.latest, (statistics.history[-RATE_SAMPLES:] or [statistics.latest])[0]
        if now.detail:
            self.write(f"{statistics.seconds:5.1f}s {now.phase}: {now.detail}")
            return
        rate = (now.nodes - before.nodes) / max(now.seconds - before.seconds, 1e-9)
        self.write(
            f"{statistics.seconds:5.1f}s bound {self.sign * now.bound:+.4g} | {now.open_nodes:,} open"
            f" | {rate:,.0f} nodes/s | {now.settled:.1%} settled | {now.phase}"
        )

    def write(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 1]
        if self._is_live and (line or self._width):
            print(f"\r{line:{self._width}}", end="" if line else "\r", file=sys.stderr, flush=True)
            self._width = len(line)

    def clear(self) -> None:
        self.write("")


class ProgressBar(ProgressLine):
    def __init__(self, total: int) -> None:
        super().__init__()
        self._total, self._done, self._start = total, 0, time.monotonic()

    def __enter__(self) -> ProgressBar:
        self.write(f"[{'':{BAR_WIDTH}}] 0 of {self._total:,}")
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def advance(self) -> None:
        self._done += 1
        left = (time.monotonic() - self._start) * (self._total - self._done) / self._done
        filled = "#" * (BAR_WIDTH * self._done // self._total)
        self.write(f"[{filled:{BAR_WIDTH}}] {self._done:,} of {self._total:,}, about {left:.0f} s left")
