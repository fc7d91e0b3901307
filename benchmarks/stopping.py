"""What stopping a search on Ray costs: the wait after Ctrl-C, and the work lost to `kill -9` of the driver.

python benchmarks/stopping.py
"""

from __future__ import annotations

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import distbab
from distbab.formats.onnx.dense import dense_onnx
from distbab.plan.checkpoint import FILE_NAME

SAVES = 2  # to wait for, before the signal


def endless_search(folder: Path) -> subprocess.Popen[bytes]:
    rng, files = np.random.default_rng(0), (folder / "net.onnx", folder / "prop.vnnlib")
    layers = [(rng.normal(size=(m, n)) / np.sqrt(n), np.zeros(m)) for n, m in ((60, 300), (300, 1))]
    files[0].write_bytes(dense_onnx(layers))
    files[1].write_text(distbab.to_vnnlib(distbab.Property.ball(np.zeros(60), 1.0).outputs_satisfy([[1]], [7.0])))
    options = "--address", "local", "--workers", "2", "--no-track", "--checkpoint", folder
    return subprocess.Popen([sys.executable, "-m", "distbab", "verify", *files, *options], stdout=subprocess.DEVNULL)


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would pass on "ignore"
    with tempfile.TemporaryDirectory() as folder, endless_search(Path(folder)) as process:
        saved = Path(folder, FILE_NAME)
        times: set[float] = set()
        while len(times) < SAVES and process.poll() is None:
            times |= {saved.stat().st_mtime} if saved.exists() else set()
            time.sleep(0.1)
        print(f"a killed driver loses at most the {np.diff(sorted(times)).max():.1f} s between two checkpoints")
        family, start = psutil.Process(process.pid).children(recursive=True), time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.wait()
        seconds, alive = time.perf_counter() - start, psutil.wait_procs(family, timeout=1)[1]
        left = sum(child.status() != psutil.STATUS_ZOMBIE for child in alive)
        print(f"Ctrl-C returns after {seconds:.1f} s, and leaves {left} of {len(family)} processes")


if __name__ == "__main__":
    main()
