"""The process: its clock, its exit status and its messages."""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from distbab.cli.arguments import build_parser
from distbab.problem.errors import InputError, InputWarning
from distbab.tracking import links


class Terminated(BaseException):
    """SIGTERM, which ends a run as tidily as Ctrl-C does."""


def run(
    parser: argparse.ArgumentParser | None = None, command: Callable[[argparse.Namespace], int] | None = None
) -> NoReturn:
    """The whole process. A script can bring its own parser and command."""
    if "numpy" not in sys.modules:  # quicker than `one_blas_thread`
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, _terminate)
    links.is_command = True
    warnings.simplefilter("always", InputWarning)
    warnings.showwarning = lambda message, *_, **__: print(f"distbab: warning: {message}", file=sys.stderr)
    try:
        arguments = (parser or build_parser()).parse_args(namespace=argparse.Namespace(started=_process_start()))
        sys.stdout = sys.stderr  # Ray, for one, prints its troubles there
        status = (command or _handler(arguments))(arguments)
    except SystemExit as stop:
        status = int(stop.code or 0)
    except (InputError, MemoryError) as error:  # a run gives `unknown` for the latter, but a data set's has not begun
        print(f"distbab: error: {str(error) or 'there is not enough memory'}", file=sys.stderr)
        status = 2
    except (KeyboardInterrupt, Terminated) as stop:
        print("distbab: interrupted", file=sys.stderr)
        status = 143 if isinstance(stop, Terminated) else 130
    except BrokenPipeError:
        status = 141
    except Exception:
        import traceback

        traceback.print_exc()
        print("distbab: this is a fault in distbab, not in your input", file=sys.stderr)
        status = 1
    for stream in filter(None, (sys.__stdout__, sys.stderr)):
        with suppress(OSError):
            stream.flush()
    # A thread that a timeout left inside a solver must not delay the exit.
    os._exit(status)


def _handler(arguments: argparse.Namespace) -> Callable[[argparse.Namespace], int]:
    gc.disable()  # imports make many objects and no garbage
    module = importlib.import_module(f"distbab.cli.{arguments.handler}")
    gc.freeze()
    gc.enable()
    return getattr(module, arguments.command)


def _terminate(*_: object) -> NoReturn:
    raise Terminated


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
