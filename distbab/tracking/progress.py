"""The live line on a terminal."""

from __future__ import annotations

import shutil
from typing import TextIO

from distbab.search.ledger import Ledger

RATE_SAMPLES = 20


class ProgressLine:
    """Draws nothing unless the stream is a terminal."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream if stream.isatty() else None

    def show(self, ledger: Ledger) -> None:
        if self._stream is None:
            return
        now, before = ledger.latest, (ledger.history[-RATE_SAMPLES:] or [ledger.latest])[0]
        rate = (now.nodes - before.nodes) / max(now.seconds - before.seconds, 1e-9)
        line = (
            f"{ledger.seconds:5.1f}s bound {now.bound:+.4g} | {now.open_nodes:,} open"
            f" | {rate:,.0f} nodes/s | {now.settled:.1%} settled | {now.phase}"
        )
        self._write(line[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        self._write("")

    def _write(self, line: str) -> None:
        if self._stream:
            print(f"\r\x1b[K{line}", end="", file=self._stream, flush=True)
