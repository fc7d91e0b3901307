"""Huge and hostile properties, each under a cap of 4 GiB of address space.

python benchmarks/hostile_files.py
"""

from __future__ import annotations

import gzip
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distbab.formats.vnnlib.reader import parse_property

EXAMPLES = Path(__file__).parent.parent / "examples"


def hostile_files() -> dict[str, bytes]:
    start = (EXAMPLES / "wisconsin.vnnlib").read_bytes()
    return {
        "200,000 nested parentheses": start + b"(assert " + b"(and " * 200_000 + b"(>= Y_0 0)" + b")" * 200_001,
        "60 two-way ors": start + "".join(f"(assert (or (> Y_0 {k}) (< Y_1 {k})))\n" for k in range(60)).encode(),
        "gzip of 6 GB": gzip.compress(b" " * 10**8) * 60,
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in hostile_files().items():
            (path := Path(folder, "hostile")).write_bytes(content)
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-m", "distbab", "verify", EXAMPLES / "wisconsin.onnx", path, "--no-track"],
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)),
                capture_output=True, text=True, check=False,
            )  # fmt: skip
            print(
                f"{name}: status {done.returncode} in {time.perf_counter() - start:.1f} s:"
                f"{done.stderr.partition(path.name)[2]}",
                end="",
            )
    for inputs in 15_000, 150_000, 1_500_000:
        lines = [
            f"(declare-const X_{i} Real)\n(assert (>= X_{i} 0.123456789))\n(assert (<= X_{i} 0.987654321))\n"
            for i in range(inputs)
        ]
        text, start = "".join(lines), time.perf_counter()
        parse_property(text)
        print(f"{inputs:,} inputs: parsed in {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
