"""What tracking costs, how long a silent server holds a command up, and a million-node report.

python benchmarks/tracking.py
"""

from __future__ import annotations

from instances import random_instance  # isort: skip

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distbab.problem.settings import Settings
from distbab.session.session import Session
from distbab.tracking.report.run_page import run_page

EXAMPLE = [str(Path(__file__).parent.parent / f"examples/wisconsin.{suffix}") for suffix in ("onnx", "vnnlib")]


def search_and_report() -> None:
    rates = []
    for track in False, True:
        with Session(Settings(timeout=60, relaxation="lp", track=track)) as session:
            result, record = session.verify(*random_instance([100, 200], 1.0, 10.0))
            start = time.perf_counter()
            session.log(result, record)
        rates.append(result.nodes / result.search_seconds)
        print(f"track={track}: {rates[-1]:,.0f} nodes/s, then {time.perf_counter() - start:.1f} s to log", flush=True)
    print(f"tracking costs {1 - rates[1] / rates[0]:.1%}")
    start, page = time.perf_counter(), run_page(record)
    print(f"report of {result.nodes:,} nodes: {len(page) / 1e6:.1f} MB in {time.perf_counter() - start:.1f} s")


def silent_server() -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        environment = os.environ | {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{server.getsockname()[1]}"}
        command = [sys.executable, "-m", "distbab", "verify", *EXAMPLE]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout and process.stdout.readline()
            start = time.perf_counter()
    print(f"with a server that never answers, the command exits {time.perf_counter() - start:.1f} s after its verdict")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["DISTBAB_HOME"]:
        search_and_report()
        silent_server()
