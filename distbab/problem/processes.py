"""Starts one of the package's modules as a process."""

from __future__ import annotations

import os
import subprocess
import sys
from typing import Any


def start_module(name: str, *words: str, **options: Any) -> subprocess.Popen[bytes]:
    """It imports from where we do, and nothing from the current folder."""
    package_parent = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    search_path = os.pathsep.join([*(os.path.abspath(folder) for folder in sys.path if folder), package_parent])
    environment = os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, "-P", "-m", name, *words], env=environment, **options)
