"""The same questions under several settings, as nested MLflow runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from distbab.formats.tables import csv_text
from distbab.plan.method import Method
from distbab.session.batch import Row, run_batch
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.report.group_pages import table_page


@dataclass(frozen=True)
class Cell:
    changes: Mapping[str, Any]  # to the settings
    questions: Sequence[Question]
    about: Mapping[str, Any]  # what else tells it from the others, such as a radius


def run_sweep(
    session: Session, name: str, cells: Sequence[Cell], on_cell: Callable[[Row], None]
) -> tuple[list[Row], str | None]:
    """A row for each cell, and the id of the run above them."""
    for cell in cells:
        Method.of(replace(session.settings, **cell.changes))  # so that a bad cell shows before any has run
    parent = session.tracker.start_group("sweep", name, asdict(session.settings)) if session.settings.track else None
    rows = []
    for cell in cells:
        labels = {**cell.changes, **cell.about}
        questions = [replace(q, settings=replace(q.settings, **cell.changes)) for q in cell.questions]
        title = ", ".join(f"{key} {value}" for key, value in labels.items())
        done = run_batch(session, title, questions, params=cell.about, parent=parent)
        verdicts = {verdict: done.counts[verdict] for verdict in ("unsat", "sat", "timeout", "unknown", "error")}
        seconds, nodes = (sum(row[column] for row in done.rows) for column in ("seconds", "nodes"))
        rows.append(labels | verdicts | {"mean seconds": round(seconds / len(questions), 2), "nodes": nodes})
        on_cell(rows[-1])
    if parent is None:
        return rows, None
    files = {"table.csv": csv_text(rows), "report.html": table_page(name, rows)}
    return rows, session.tracker.log_group(parent, {}, files)
