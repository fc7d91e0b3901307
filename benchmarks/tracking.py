"""What tracking costs, what a killed run leaves, how long a silent server holds a command up, and a large report.

python benchmarks/tracking.py [cost|killed|silent_server|report]
"""

from __future__ import annotations

from instances import random_instance  # isort: skip

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from distbab.problem.settings import Settings
from distbab.session.session import Session
from distbab.tracking.report.run_page import run_page
from distbab.tracking.upload import Store

EXAMPLE = [str(Path(__file__).parent.parent / f"examples/wisconsin.{suffix}") for suffix in ("onnx", "vnnlib")]
SECONDS, PAIRS = 60, int(os.environ.get("PAIRS", "3"))


def search(track: bool) -> None:
    """Prints its nodes a second, and the CPU seconds that the uploader has taken by the verdict."""
    with Session(Settings(timeout=SECONDS, relaxation="lp", track=track)) as session:
        result, record = session.verify(*random_instance([100, 200], 1.0, 10.0))
        uploader = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
        start = time.perf_counter()
        session.log(result, record)
    print(result.nodes / result.search_seconds, uploader, time.perf_counter() - start)


def search_command(track: bool) -> list[str]:
    """A process of its own, so that each pays for MLflow's start."""
    return [sys.executable, __file__, "tracked" if track else "untracked"]


def cost() -> None:
    """On every core, and into a store that exists. The pairs take turns to go first."""
    Store()
    losses, cores = [], Settings().local_workers
    for pair in range(PAIRS):
        order = (False, True) if pair % 2 else (True, False)
        found = {track: [*map(float, subprocess.check_output(search_command(track)).split())] for track in order}
        (rate, uploader, wait), plain_rate = found[True], found[False][0]
        losses.append(1 - rate / plain_rate)
        print(f"{rate:,.0f} nodes/s against {plain_rate:,.0f}, then {wait:.1f} s to log", end="; ")
        print(f"the uploader took {uploader:.2f} CPU s, {uploader / SECONDS / cores:.1%} of {cores} cores", flush=True)
    print(f"tracking costs {statistics.median(losses):.1%} of the nodes a second, as the median of {PAIRS}")


def killed() -> None:
    store = Store()
    with subprocess.Popen(search_command(True)) as driver:
        time.sleep(30)
        driver.kill()
        killed_at = time.time()
    while not (runs := store.client.search_runs([store.experiment_id("distbab")], "attributes.status = 'KILLED'")):
        assert time.time() < killed_at + 120
        time.sleep(0.2)
    points = store.client.get_metric_history(runs[0].info.run_id, "open_nodes")
    last = max(point.timestamp for point in points) / 1000
    print(f"kill -9 after 30 s: {len(points)} samples, the last from {killed_at - last:.1f} s before it", end="; ")
    print(f"marked as killed within {time.time() - killed_at:.1f} s")


def report() -> None:
    with Session(Settings(timeout=SECONDS, relaxation="lp", track=False)) as session:
        result, record = session.verify(*random_instance([100, 200], 1.0, 10.0))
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
    if sys.argv[1:] in (["tracked"], ["untracked"]):
        search(sys.argv[1] == "tracked")
        sys.exit()
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as os.environ["DISTBAB_HOME"]:
        for part in cost, killed, silent_server, report:
            if sys.argv[1:] in ([], [part.__name__]):
                part()
