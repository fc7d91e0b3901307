"""Compiles on spare cores. Numba holds the GIL, so each core needs a process: this module, run as a script."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from contextlib import suppress

from distbab.native import cache, loader
from distbab.native.kernel import rehearse
from distbab.problem import memory
from distbab.problem.network import Network
from distbab.problem.processes import start_module

BYTES_PER_HELPER = 2**29
MOST_FOR_A_RUN = 3  # it has no more long kernels than that

_begun: set[str] = set()
_helpers: set[subprocess.Popen[bytes]] = set()


def expect(network: Network, splits_inputs: bool, cores: int) -> None:
    """If the cache lacks a kernel, helpers start on those that such a run will need next."""

    def start() -> None:
        from distbab.plan.warm_up import steps_for

        if not _begun.issuperset(steps := steps_for(network, splits_inputs)):
            _begun.update(steps)
            start_helpers(steps, min(cores - 1, MOST_FOR_A_RUN))

    loader.before_compiling = start


def start_helpers(steps: list[str], count: int) -> None:
    """They end with this process. If they fail, it compiles what it needs itself."""
    count = min(count, memory.available() // BYTES_PER_HELPER - 1) if cache.writable_folder() else 0
    for index in range(count):
        with suppress(OSError):
            helper = start_module(
                __name__, str(index / count), *steps,
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            _helpers.add(helper)
            threading.Thread(target=_see_out, args=(helper,), daemon=True).start()


def _see_out(helper: subprocess.Popen[bytes]) -> None:
    with helper:
        helper.wait()
    _helpers.discard(helper)


def is_under_way() -> bool:
    return bool(_helpers)


def compile_backwards(steps: list[str], start: float = 0.0) -> None:
    """The run goes forwards. `start` is how far from the end to begin, as neighbours share much of their code."""
    from distbab.plan.warm_up import STEPS

    recipes = list({recipe.symbol: recipe for step in steps for recipe in rehearse(STEPS[step])}.values())[::-1]
    first = int(start * len(recipes))
    for recipe in recipes[first:] + recipes[:first]:
        loader.compile_unless_claimed(recipe)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    compile_backwards(sys.argv[2:], float(sys.argv[1]))
    os._exit(0)
