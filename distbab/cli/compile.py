"""`distbab compile`."""

from __future__ import annotations

from argparse import Namespace

from distbab.cli.output import tell
from distbab.native.cache import CACHE_FOLDER, writable_folder
from distbab.plan.warm_up import compile_into_cache
from distbab.problem.errors import InputError
from distbab.problem.settings import Settings


def compile(_: Namespace) -> int:
    if not (folder := writable_folder()):
        raise InputError(f"{CACHE_FOLDER} cannot be written: name another folder in DISTBAB_CACHE")
    compile_into_cache(Settings().local_workers)
    tell(f"The kernels are compiled, in {folder}.")
    return 0
