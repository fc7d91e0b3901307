"""`distbab compile`."""

from __future__ import annotations

from argparse import Namespace

from distbab.cli.output import tell
from distbab.native.cache import CACHE_FOLDER, writable_folder
from distbab.plan.warm_up import compile_kernels
from distbab.problem.errors import InputError


def compile(_: Namespace) -> int:
    compile_kernels()
    if not (folder := writable_folder()):
        raise InputError(f"{CACHE_FOLDER} cannot be written: name another folder in DISTBAB_CACHE")
    tell(f"The kernels are compiled, in {folder}.")
    return 0
