"""Results to compare: MLflow runs, or CSV files from `distbab bench` or another tool's scorer."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from distbab.formats.files import read_text
from distbab.problem.errors import InputError
from distbab.tracking.upload import Store, open_store

SOURCE_HELP = "a run's id or name (a sweep stands for its cells), or a CSV file; NAME=SOURCE renames it"

Rows = list[dict[str, str]]


@dataclass(frozen=True)
class Results:
    name: str
    seconds: dict[str, float | None]  # by instance; None if it was not decided
    workers: int | None = None
    speed: float | None = None  # nodes a second for one run; instances a second for a list


def load_results(sources: list[str]) -> list[Results]:
    found = []
    for text in sources:
        name, equals, source = text.partition("=")
        name, source = (name, source) if equals and name and not os.path.isfile(text) else ("", text)
        if os.path.isfile(source):
            found.append(Results(name or Path(source).stem, _seconds(load_table(source), source)))
        elif source.endswith(".csv") and os.sep in source:
            raise InputError(f"{source}: no such file")
        else:
            with open_store() as store:
                found += _of_run(store, store.find_run(source), name)
    return found


def load_table(source: str) -> Rows:
    """An experiment's table, from its run or its CSV file."""
    if os.path.isfile(source):
        return _rows(read_text(Path(source)))
    with open_store() as store:
        return _rows(store.artifact(store.find_run(source), "table.csv").decode())


def _of_run(store: Store, run: Any, name: str) -> Iterator[Results]:
    command, params, metrics = run.data.tags.get("command"), run.data.params, run.data.metrics
    if run.info.status != "FINISHED":
        raise InputError(f"the run {run.info.run_id} is {run.info.status.lower()}, so it has no results to compare")
    if command == "sweep":
        for cell in store.children(run):
            yield from _of_run(store, cell, name and f"{name}: {cell.info.run_name}")
        return
    if command == "bench":
        seconds = _seconds(_rows(store.artifact(run, "results.csv").decode()), run.info.run_name)
        speed = len(seconds) / metrics["seconds"]
    elif command == "verify":
        seconds = {_instance(params["network"], params["property"]): metrics["seconds"] if metrics["decided"] else None}
        speed = metrics.get("nodes_per_second")
    else:
        raise InputError(f"the run {run.info.run_id} is of `{command}`, which has no instances to compare")
    yield Results(name or run.info.run_name, seconds, int(metrics.get("workers", 0)) or None, speed)


def _rows(text: str) -> Rows:
    return list(csv.DictReader(io.StringIO(text)))


def _seconds(rows: Rows, source: str) -> dict[str, float | None]:
    """A scorer's `outcome` has the last word: a wrong verdict is no solution."""
    try:
        names = [_instance(row["onnx"], row["vnnlib"]) for row in rows]
        if len(set(names)) < len(names):
            names = [f"{row['onnx']} {row['vnnlib']}" for row in rows]
        solved = [row.get("outcome", "solved") == "solved" and row["verdict"] in ("sat", "unsat") for row in rows]
        return {
            name: float(row["seconds"]) if good else None for name, row, good in zip(names, rows, solved, strict=True)
        }
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: expected the columns onnx, vnnlib, verdict and seconds ({error})") from None


def _instance(*paths: str) -> str:
    """Lists spell the same files with different folders, and packed or not."""
    return " ".join(PurePosixPath(path.removeprefix("'")).name.removesuffix(".gz") for path in paths)
