"""What proofs cost: each instance of a list verified without and with `--proof`, and then checked.

    python benchmarks/proofs.py INSTANCES.csv [TIMEOUT]

The times are of whole processes. The exit status is 1 if the proof of any `unsat` is rejected.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distbab.formats.instances import read_instances


def timed(*words: object) -> tuple[float, str, str]:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "distbab", *map(str, words)], capture_output=True, text=True, check=False
    )
    return time.perf_counter() - start, done.stdout.strip(), done.stderr.strip()


def main() -> int:
    options = "--no-track", "--timeout", sys.argv[2] if sys.argv[2:] else "60"
    rows, rejected = [], 0
    print(f"{'search':>7} {'+proof':>7} {'check':>7} {'MB':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for instance in read_instances(Path(sys.argv[1])):
            files, proof = (instance.network_argument, instance.prop), Path(folder, "proof")
            plain, verdict, _ = timed("verify", *files, *options)
            if verdict != "unsat":
                continue
            proving, verdict, _ = timed("verify", *files, *options, "--proof", proof)
            checking, answer, reason = timed("check", *files, proof)
            is_valid = verdict == "unsat" and answer == "valid"
            rejected += not is_valid
            rows.append((plain, proving, checking, proof.stat().st_size / 1e6))
            print(
                "{:7.2f} {:7.2f} {:7.2f} {:7.1f}".format(*rows[-1]),
                *instance.names,
                "" if is_valid else reason,
                flush=True,
            )
    plain, proving, checking, size = map(sum, zip(*rows, strict=True))
    print(
        f"{len(rows) - rejected} of {len(rows)} proofs check. "
        f"Search {plain:.1f} s; writing adds {proving / plain - 1:.0%};"
    )
    print(
        f"checking takes {checking / plain:.2f} times the search; "
        f"{size:.0f} MB in all, {max(r[3] for r in rows):.0f} MB at most"
    )
    return int(rejected > 0)


if __name__ == "__main__":
    sys.exit(main())
