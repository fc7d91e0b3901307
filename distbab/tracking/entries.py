"""The params, tags, metrics and artifacts of a run. Their names are public: see docs/tracking.md."""

from __future__ import annotations

import math
import platform
import shutil
import time
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path

from distbab.formats.network_lists import without_folders
from distbab.formats.witness import result_text
from distbab.plan.fingerprint import network_digest, property_digest
from distbab.problem.result import Bracket, Result
from distbab.tracking.record import RunRecord
from distbab.tracking.report.run_page import run_page
from distbab.tracking.spool import Entry

MAX_SAMPLES = 200  # of each metric


def group_entry(experiment: str, command: str, name: str, params: Mapping[str, object], parent: Entry | None) -> Entry:
    return Entry(
        _text(experiment), _text(name), time.time(), tags={"command": command, **_versions()},
        params={key: _text(value) for key, value in params.items()}, parent_key=parent.key if parent else None,
    )  # fmt: skip


def run_entry(experiment: str, record: RunRecord, parent: Entry | None, name: str | None) -> Entry:
    outcome, names = record.outcome, {"network": record.network_name, "property": record.property_name}
    params = asdict(record.settings) | names | ({"objective": record.objective} if record.objective else {})
    name = name or " ".join(map(without_folders, names.values()))
    entry = group_entry(experiment, "bound" if record.objective else "verify", name, params, parent)
    entry.started_at, entry.ended_at = record.started_at, record.started_at + outcome.seconds
    entry.tags |= {"verdict": outcome.verdict, "reason": _text(outcome.reason)}
    if record.model and record.prop:
        entry.tags |= {
            "network.hash": network_digest(record.model.network),
            "property.hash": property_digest(record.prop),
        }

    thinned = record.history[::-1][:: max(-(-len(record.history) // MAX_SAMPLES), 1)][::-1]
    rows: list[tuple[float, int, dict[str, float]]] = [
        (
            p.seconds,
            p.nodes,
            {"global_bound": p.bound, "open_nodes": p.open_nodes, "nodes": p.nodes, "settled": p.settled},
        )
        for p in thinned
    ]
    totals = {"seconds": outcome.seconds, "search_seconds": outcome.search_seconds, "nodes": outcome.nodes}
    totals |= {"workers": len(outcome.workers), "decided": outcome.verdict not in ("timeout", "unknown")}
    if outcome.search_seconds:
        totals["nodes_per_second"] = (outcome.nodes - outcome.resumed_nodes) / outcome.search_seconds
    if isinstance(outcome, Bracket):
        totals |= {"lower": outcome.lower, "upper": outcome.upper}
    # The step is the number of nodes, so that the UI can chart against either that or time.
    for seconds, step, values in [*rows, (outcome.seconds, outcome.nodes, totals)]:
        # MLflow stores an infinity as 1.8e308, which ruins its charts.
        entry.metrics += [
            (k, float(v), record.started_at + seconds, step) for k, v in values.items() if math.isfinite(v)
        ]
    return entry


def write_artifacts(record: RunRecord, folder: Path) -> None:
    from distbab.tracking.node_table import write_node_table

    write_node_table(record.nodes, record.prop, folder / "nodes.parquet")
    (folder / "report.html").write_text(run_page(record), encoding="utf-8", errors="replace")
    if isinstance(record.outcome, Result) and record.outcome.witness:
        (folder / "witness.txt").write_text(result_text(record.outcome, record.prop))
    if record.settings.proof is not None and record.outcome.verdict == "unsat":
        shutil.copyfile(record.settings.proof, folder / "proof.bin")


@cache
def _versions() -> dict[str, str]:
    packages = "distbab", "numpy", "onnxruntime", "highspy", "ray"
    return {f"version.{name}": version(name) for name in packages} | {"version.python": platform.python_version()}


def _text(value: object) -> str:
    return str(value).encode(errors="replace").decode()  # a file name need not be Unicode
