"""The pages about many runs: a data set, or an instance list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from distbab.tracking.report.drawing import (
    BLUE,
    GREEN,
    ORANGE,
    grid,
    legend,
    line_chart,
    page,
    paragraph,
    section,
    table,
)

MAX_ROWS = 2000


def accuracy_page(
    title: str, facts: Mapping[str, object], clean: float, curve: Sequence[tuple[float, float, float]]
) -> str:
    """`curve` has a radius, the share certified, and the share that no attack has broken."""
    lines = {colour: [(0.0, clean), *((row[0], row[k]) for row in curve)] for colour, k in ((ORANGE, 2), (GREEN, 1))}
    chart = legend({"certified": GREEN, "under attack": ORANGE}) + line_chart(lines, "radius", percent=True)
    shown = curve[:: max(len(curve) // 12, 1)]
    rows = [(f"{radius:.4g}", f"{low:.1%}", f"{high:.1%}", f"{high - low:.1%}") for radius, low, high in shown]
    return page(
        title,
        paragraph(f"With no perturbation, {clean:.1%} of the samples are classified correctly."),
        table(list(facts.items())),
        grid(
            section("Accuracy against radius", "The true robust accuracy lies between the two lines.", chart),
            section(
                "Figures",
                "Open samples were neither certified nor attacked.",
                table(rows, ("radius", "certified", "under attack", "open")),
            ),
        ),
    )


def table_page(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(rows[0]) if rows else []
    return page(title, table([[row[column] for column in columns] for row in rows[:MAX_ROWS]], columns))


def list_page(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    times = sorted(row["seconds"] for row in rows if row["verdict"] in ("sat", "unsat"))
    steps = [(seconds, count + up) for count, seconds in enumerate(times) for up in (0, 1)]
    columns = "onnx", "vnnlib", "verdict", "seconds", "nodes"
    return page(
        title,
        paragraph(f"{len(times)} of {len(rows)} instances were decided."),
        grid(
            section("Instances decided", "Against the time allowed for each.", line_chart({BLUE: steps})), "<div></div>"
        ),
        section(
            "Instances",
            "In the order of the list.",
            table([[row[c] for c in columns] for row in rows[:MAX_ROWS]], columns),
        ),
    )
