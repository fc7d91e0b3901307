"""`distbab compile`."""

from __future__ import annotations

from argparse import Namespace

from distbab.cli.output import tell
from distbab.native.cache import CACHE_FOLDER, writable_folder
from distbab.plan.warm_up import STEPS, compile_kernels
from distbab.problem.errors import InputError
from distbab.problem.settings import Settings
from distbab.session.compiling import start_helpers


def compile(_: Namespace) -> int:
    if not (folder := writable_folder()):
        raise InputError(f"{CACHE_FOLDER} cannot be written: name another folder in DISTBAB_CACHE")
    start_helpers(list(STEPS), min(Settings().local_workers - 1, len(STEPS)))
    compile_kernels()
    tell(f"The kernels are compiled, in {folder}.")
    return 0
