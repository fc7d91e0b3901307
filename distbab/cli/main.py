"""The process: its clock, its exit status and its messages."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from distbab.cli.arguments import build_parser
from distbab.problem.errors import InputError, InputWarning


def run() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers are the parallelism
    try:
        status = main(sys.argv[1:], _process_start())
    except SystemExit as stop:
        status = int(stop.code or 0)
    except Exception:
        import traceback

        traceback.print_exc()
        print("distbab: this is a fault in distbab, not in your input", file=sys.stderr)
        status = 1
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError):
            stream.flush()
    # A thread that a timeout left inside a solver must not delay the exit.
    os._exit(status)


def main(words: Sequence[str], started: float | None = None) -> int:
    arguments = build_parser().parse_args(words)
    arguments.started = time.monotonic() if started is None else started
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"distbab: warning: {message}", file=sys.stderr)
        try:
            from distbab.cli.commands import COMMANDS

            return COMMANDS[arguments.command](arguments)
        except InputError as error:
            print(f"distbab: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("\ndistbab: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            return 0


def _process_start() -> float:
    """When this process began, on the clock of `time.monotonic`."""
    try:
        with open("/proc/self/stat") as file:
            ticks = int(file.read().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError):
        age = time.process_time()
    # After an `exec`, the process is older than this program.
    return time.monotonic() - min(max(age, 0), time.process_time() + 1)
