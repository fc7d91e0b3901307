"""The peak memory of `distbab verify` on each row of an instance list.

python benchmarks/memory.py INSTANCES.csv [TIMEOUT]
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

from distbab.formats.instances import read_instances


def main() -> None:
    timeout, peaks = sys.argv[2] if sys.argv[2:] else "60", []
    for instance in read_instances(Path(sys.argv[1])):
        words = ["verify", instance.network_argument, str(instance.prop), "--no-track", "--timeout", timeout]
        process = subprocess.Popen(
            [sys.executable, "-m", "distbab", *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"distbab failed on {instance.names}")
        peaks.append(usage.ru_maxrss / 1024)
        print(f"{peaks[-1]:7.0f} MiB  {' '.join(instance.names)}", flush=True)
    print(f"highest: {max(peaks):.0f} MiB")


if __name__ == "__main__":
    main()
