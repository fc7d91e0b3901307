"""`distbab bench`: an instance list on one pool."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distbab.cli.output import output_file, print_json, tell, write
from distbab.formats.instances import Instance, read_instances
from distbab.formats.tables import csv_line
from distbab.problem.errors import InputError
from distbab.session import Session
from distbab.tracking.progress import ProgressLine

COLUMNS = ("onnx", "vnnlib", "verdict", "seconds", "nodes", "run_id", "reason")


def run_list(session: Session, progress: ProgressLine, path: Path, out: Path | None, as_json: bool) -> int:
    """An instance that cannot be read is reported and passed over, and makes the status 2."""
    instances, settings, start = read_instances(path), session.settings, time.monotonic()
    rows = []
    with output_file(out, [path, *(file for i in instances for file in (i.network, i.prop))]) as table:
        write(table, csv_line(COLUMNS))
        parent = session.tracker.start_group(path.name, asdict(settings) | {"list": path}) if settings.track else None
        for instance in instances:
            row = _run_one(session, instance, parent)
            rows.append(row)
            progress.clear()
            write(table, csv_line(row[column] for column in COLUMNS))
            if row["verdict"] == "error":
                tell(f"distbab: error: {row['reason']}")
            if not as_json:
                print(
                    f"{row['verdict']:8}{row['seconds']:7.2f}s  {' '.join(instance.names)}",
                    flush=True,
                )
    counts, seconds = Counter(row["verdict"] for row in rows), time.monotonic() - start
    tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    tell(f"{counts['sat'] + counts['unsat']} of {len(rows)} decided in {seconds:.1f} s: {tally}")
    if parent:
        session.tracker.end_group(parent, {**counts, "seconds": seconds}, [out] if out and out.is_file() else [])
    if as_json:
        print_json({"instances": rows, "counts": counts, "seconds": seconds, "run_id": parent})
    return 2 if counts["error"] else 0


def _run_one(session: Session, instance: Instance, parent: str | None) -> dict[str, Any]:
    names = dict(zip(COLUMNS, instance.names, strict=False))
    try:
        answer = session.verify(instance.network, instance.prop, timeout=session.settings.timeout or instance.timeout)
    except InputError as error:
        return names | {
            "verdict": "error",
            "seconds": 0.0,
            "nodes": 0,
            "run_id": None,
            "reason": str(error),
        }
    result = session.log(*answer, parent)
    return names | {name: getattr(result, name) for name in COLUMNS[2:]} | {"seconds": round(result.seconds, 3)}
