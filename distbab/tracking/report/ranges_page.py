"""The page about the outputs' ranges."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context

from distbab.problem.result import Ranges
from distbab.tracking.report.drawing import page, paragraph, section, table

MAX_ROWS = 2000
_DIRECTIONS = ROUND_FLOOR, ROUND_HALF_EVEN, ROUND_HALF_EVEN, ROUND_CEILING  # so that a bound stays one


def ranges_page(names: Mapping[str, str], found: Ranges) -> str:
    facts = [(key.capitalize(), name) for key, name in names.items()]
    facts += [("Time", f"{found.seconds:.2f} s"), ("Nodes", f"{found.nodes:,}")]
    ends = zip(found.names[:MAX_ROWS], found.lower, found.least, found.greatest, found.upper, strict=False)
    rows = [(name, *map(_rounded, values, _DIRECTIONS)) for name, *values in ends]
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


def _rounded(value: float, direction: str) -> str:
    return f"{float(Context(7, direction).create_decimal(float(value))):.7g}" if math.isfinite(value) else "none"
