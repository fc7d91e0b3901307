"""The MLflow run for the outputs' ranges."""

from __future__ import annotations

import io
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from distbab.formats.network_lists import without_folders
from distbab.formats.tables import csv_text
from distbab.problem.result import Ranges
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.report.ranges_page import ranges_page
from distbab.tracking.spool import Entry

CHARTED = ("lower", "least", "greatest", "upper")
MAX_CHARTED = 200  # outputs


def start_logging_ranges(session: Session, question: Question, splits: int | None) -> Entry | None:
    if not question.settings.track:
        return None
    names = _names(question)
    title = " ".join(map(without_folders, names.values()))
    return session.tracker.start_group("ranges", title, asdict(question.settings) | names | {"splits": splits})


def logged_ranges(session: Session, group: Entry | None, question: Question, found: Ranges) -> Ranges:
    """The step of the ranges' metrics is the output's position."""
    if group is None:
        return found
    settings, names, now = question.settings, _names(question), time.time()
    columns = {name: getattr(found, name).tolist() for name in CHARTED}
    rows = [{"output": output} | {name: columns[name][i] for name in CHARTED} for i, output in enumerate(found.names)]
    curves = [
        (name, v, now, i) for name in CHARTED for i, v in enumerate(columns[name][:MAX_CHARTED]) if np.isfinite(v)
    ]
    files: dict[str, str | bytes] = {"ranges.csv": csv_text(rows), "report.html": ranges_page(names, found)}
    if len(found.x):
        np.savez_compressed(archive := io.BytesIO(), x=found.x, least_at=found.least_at, greatest_at=found.greatest_at)
        files["witnesses.npz"] = archive.getvalue()
    if found.proved and settings.proof is not None:
        files["proof.bin"] = Path(settings.proof).read_bytes()
    totals = {"seconds": found.seconds, "nodes": found.nodes, "decided": found.verdict in ("optimal", "empty")}
    tags = group.tags | {"verdict": found.verdict, "reason": found.reason}
    return replace(found, run_id=session.tracker.log_group(replace(group, metrics=curves, tags=tags), totals, files))


def _names(question: Question) -> dict[str, str]:
    return {"network": question.network_name, "property": question.property_name}
