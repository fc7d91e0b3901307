"""`distbab compile`."""

from __future__ import annotations

import os
from argparse import Namespace

from distbab.cli.output import tell
from distbab.native.kernel import CACHE_FOLDER
from distbab.problem.errors import InputError
from distbab.search.warm_up import compile_kernels


def compile(_: Namespace) -> int:
    compile_kernels()
    if not os.access(CACHE_FOLDER, os.W_OK):
        raise InputError(f"{CACHE_FOLDER} cannot be written: name another folder in DISTBAB_CACHE")
    tell(f"The kernels are compiled, in {CACHE_FOLDER}.")
    return 0
