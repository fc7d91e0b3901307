"""The params, tags, metrics and artifacts of a run. Their names are public: see docs/tracking.md."""

from __future__ import annotations

import math
import os
import platform
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

from distbab.formats.network_lists import without_folders
from distbab.formats.witness import result_text
from distbab.plan import statistics
from distbab.plan.fingerprint import network_digest, property_digest
from distbab.problem.result import Bracket, Result
from distbab.problem.settings import Settings
from distbab.tracking.record import Asked, RunRecord
from distbab.tracking.report.run_page import run_page
from distbab.tracking.spool import Entry, Sample

MAX_SAMPLES = 200  # of each metric, from the part of a run that was not logged as it went
# These say where a run works and when it stops. The other options say how it searches, and so go into its name.
_NOT_IN_NAMES = "timeout", "gap", "address", "memory_mib", "checkpoint", "proof", "output", "track", "experiment"


def group_entry(experiment: str, command: str, name: str, params: Mapping[str, object], parent: Entry | None) -> Entry:
    has_one_method = "branching" in params and command not in ("sweep", "experiment")
    is_named_by_its_sweep = command == "bench" and parent is not None
    if has_one_method and not is_named_by_its_sweep:
        name = f"{_method(params)}: {name}"
    return Entry(
        _text(experiment), _text(name), time.time(),
        tags={"command": command, "host": _text(os.uname().nodename), **_versions()},
        params={key: _text(value) for key, value in params.items()}, parent_key=parent.key if parent else None,
    )  # fmt: skip


def question_entry(experiment: str, asked: Asked, parent: Entry | None) -> Entry:
    """All that is known before the answer."""
    names = {"network": asked.network_name, "property": asked.property_name}
    goal = {"objective": asked.objective, "sense": asked.sense} if asked.objective else {}
    params = asdict(asked.settings) | names | goal
    files = [asked.comparison[key] for key in ("network", "other")] if asked.comparison else [asked.network_name]
    name = " ".join(without_folders(str(text)) for text in (*files, asked.property_name))
    command = "compare" if asked.comparison else "bound" if asked.objective else "verify"
    entry = group_entry(experiment, command, name, params | asked.comparison, parent)
    entry.key, entry.resumed_key, entry.started_at = asked.key, asked.resumed_key, asked.started_at
    entry.tags["verdict"] = "running"
    return entry


def answered_entry(begun: Entry, record: RunRecord, logged_seconds: float = -math.inf) -> Entry:
    """The samples up to `logged_seconds` are in the run's journal."""
    outcome = record.outcome
    tags = begun.tags | {"verdict": outcome.verdict, "reason": _text(outcome.reason)}
    if record.model and record.prop:
        tags |= {"network.hash": network_digest(record.model.network), "property.hash": property_digest(record.prop)}

    totals = {"seconds": outcome.seconds, "search_seconds": outcome.search_seconds, "nodes": outcome.nodes}
    totals |= {"workers": len(outcome.workers), "decided": outcome.verdict not in ("timeout", "unknown")}
    if outcome.search_seconds:
        totals["nodes_per_second"] = (outcome.nodes - outcome.resumed_nodes) / outcome.search_seconds
    if isinstance(outcome, Bracket):
        totals |= {"lower": outcome.lower, "upper": outcome.upper}
    # The last point is moved to the end, as MLflow's table shows each metric's latest value.
    history = [point for point in record.history[:-1] if point.seconds > logged_seconds]
    history += [replace(point, seconds=outcome.seconds, nodes=outcome.nodes) for point in record.history[-1:]]
    metrics = history_metrics(history, begun.started_at)
    ended_at = begun.started_at + outcome.seconds
    metrics += finite_metrics(totals, ended_at, outcome.nodes)
    return replace(begun, ended_at=ended_at, tags=tags, metrics=metrics, resumed_key=record.resumed_key)


def history_metrics(history: Sequence[statistics.Sample], started_at: float) -> list[Sample]:
    """The step is the number of nodes, so that the UI can chart against either that or time."""
    metrics = []
    for p in history[::-1][:: max(-(-len(history) // MAX_SAMPLES), 1)][::-1]:
        values = {"global_bound": p.bound, "open_nodes": p.open_nodes, "nodes": p.nodes, "settled": p.settled}
        metrics += finite_metrics(values, started_at + p.seconds, p.nodes)
    return metrics


def finite_metrics(values: Mapping[str, float], at: float, step: int) -> list[Sample]:
    """MLflow stores an infinity as 1.8e308, which ruins its charts."""
    return [(name, float(value), at, int(step)) for name, value in values.items() if math.isfinite(value)]


def _method(params: Mapping[str, object]) -> str:
    """The rule, and each option of the search that is not its default."""
    words = [str(params["branching"])]
    for name, default in asdict(Settings()).items():
        if name not in (*_NOT_IN_NAMES, "branching") and params.get(name, default) != default:
            words.append(str(params[name]) if name in ("relaxation", "solver") else f"{name}={params[name]}")
    return " ".join(words)


def write_artifacts(record: RunRecord, folder: Path) -> None:
    from distbab.tracking.node_table import write_node_table

    write_node_table(record.nodes, record.prop, folder / "nodes.parquet")
    (folder / "report.html").write_text(run_page(record), encoding="utf-8", errors="replace")
    if isinstance(record.outcome, Result) and record.outcome.witness:
        (folder / "witness.txt").write_text(result_text(record.outcome, record.prop))
    is_proved = record.outcome.proved if isinstance(record.outcome, Bracket) else record.outcome.verdict == "unsat"
    if record.settings.proof is not None and is_proved:
        shutil.copyfile(record.settings.proof, folder / "proof.bin")


@cache
def _versions() -> dict[str, str]:
    packages = "distbab", "numpy", "onnxruntime", "highspy", "ray"
    return {f"version.{name}": version(name) for name in packages} | {"version.python": platform.python_version()}


def _text(value: object) -> str:
    return str(value).encode(errors="replace").decode()  # a file name need not be Unicode
