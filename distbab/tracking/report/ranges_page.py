"""The page about the outputs' ranges."""

from __future__ import annotations

import math
from collections.abc import Mapping

from distbab.problem.result import Ranges
from distbab.tracking.report.drawing import page, paragraph, section, table

MAX_ROWS = 2000


def ranges_page(names: Mapping[str, str], found: Ranges) -> str:
    facts = [(key.capitalize(), name) for key, name in names.items()]
    facts += [("Time", f"{found.seconds:.2f} s"), ("Nodes", f"{found.nodes:,}")]
    ends = zip(found.names[:MAX_ROWS], found.lower, found.least, found.greatest, found.upper, strict=False)
    rows = [(name, *(f"{v:.7g}" if math.isfinite(v) else "none" for v in values)) for name, *values in ends]
    return page(
        f"{found.verdict}: the outputs' ranges",
        paragraph(found.reason),
        paragraph(found.warning) if found.warning else "",
        table(facts),
        section(
            "Ranges",
            "No input goes beyond the bounds. ranges.csv has all their digits, and witnesses.npz the inputs.",
            table(rows, ("output", "lower bound", "least reached", "greatest reached", "upper bound")),
        ),
    )
