"""Questions as a group of MLflow runs, with a table of their answers."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from distbab.formats.instances import read_instances
from distbab.formats.tables import csv_text
from distbab.formats.witness import result_text
from distbab.problem.settings import Settings
from distbab.session.question import Question
from distbab.session.session import Answered, Session
from distbab.tracking.report.group_pages import list_page
from distbab.tracking.spool import Entry

COLUMNS = ("onnx", "vnnlib", "verdict", "seconds", "nodes", "reason")

Row = dict[str, Any]


@dataclass(frozen=True)
class BatchResult:
    rows: list[Row]  # in the order of the questions
    counts: Counter[str]  # of each verdict
    seconds: float
    run_id: str | None


def listed_questions(path: Path, settings: Settings) -> list[Question]:
    """A timeout in the settings overrides the list's own."""
    return [
        Question(row.network, row.prop, replace(settings, timeout=settings.timeout or row.timeout), names=row.names)
        for row in read_instances(path)
    ]


def run_batch(
    session: Session, name: str, questions: Sequence[Question], on_row: Callable[[Row], None] = lambda _: None,
    params: Mapping[str, object] | None = None, parent: Entry | None = None,
) -> BatchResult:  # fmt: skip
    """A question that cannot be read gets the verdict `error`, and the others go on."""
    start, settings = time.monotonic(), questions[0].settings if questions else session.settings
    params = asdict(settings) | dict(params or {})
    group = session.tracker.start_group("bench", name, params, parent) if settings.track else None
    rows: dict[int, Row] = {}
    entries = {}
    for answered in session.ask_all(questions, group):
        rows[answered.position] = _row(answered)
        on_row(rows[answered.position])
        if group and answered.record:
            entries[answered.position] = session.tracker.log_later(answered.record, group)
    ordered, seconds = [rows[k] for k in sorted(rows)], time.monotonic() - start
    counts = Counter(row["verdict"] for row in ordered)
    if group is None:
        return BatchResult(ordered, counts, seconds, None)
    totals = {**counts, "decided": counts["sat"] + counts["unsat"], "seconds": seconds, "workers": session.pool.size}
    files = {"results.csv": csv_text(ordered, COLUMNS), "report.html": list_page(name, ordered)}
    run_id = session.tracker.log_group(group, totals, files)
    for position, entry in entries.items():
        rows[position]["run_id"] = session.tracker.run_ids.get(entry.key)
    return BatchResult(ordered, counts, seconds, run_id)


def _row(answered: Answered) -> Row:
    question, result = answered.question, answered.outcome
    row: Row = {
        "row": answered.position + 1,
        "onnx": question.network_name,
        "vnnlib": question.property_name,
        "run_id": None,
    }
    if answered.record is None:
        return row | {"verdict": "error", "seconds": 0.0, "nodes": 0, "resumed_nodes": 0, "reason": str(result)}
    row |= {name: getattr(result, name) for name in ("verdict", "nodes", "resumed_nodes", "reason")}
    row["reason"] += f" {result.warning}" * bool(result.warning)
    return row | {"seconds": round(result.seconds, 3), "result": result_text(result, answered.record.prop)}
