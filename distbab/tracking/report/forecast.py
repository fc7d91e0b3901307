"""A hedged answer to: would more time, or more machines, have finished it?"""

from __future__ import annotations

import math

from distbab.plan.statistics import Sample

HEDGE = "This only extends the recent trend, which tends to slow: the truth can be ten times more, or far worse."


def forecast(history: list[Sample], goal: float) -> str:
    """The gap to `goal` tends to fall by a fixed amount each time that a search's time doubles."""
    fresh = max((i for i, sample in enumerate(history) if sample.phase == "folding"), default=len(history))
    samples = [
        sample for sample in history[fresh:] if sample.phase in ("searching", "done") and math.isfinite(sample.bound)
    ]
    if len(samples) < 8 or not math.isfinite(goal):
        return "The last search was too short to estimate the work left."
    start, last = history[fresh].seconds, samples[-1]
    spent = last.seconds - start
    earlier = min(samples, key=lambda sample: abs(sample.seconds - start - spent / 2))
    doublings = math.log2(spent / max(earlier.seconds - start, 1e-9))
    peak = max(samples, key=lambda sample: sample.open_nodes)
    if last.open_nodes < 0.9 * peak.open_nodes:
        more = (last.seconds - peak.seconds) * last.open_nodes / (peak.open_nodes - last.open_nodes)
        return f"The open nodes are past their peak. At this rate it needs roughly {_duration(more)} more. {HEDGE}"
    if not (earlier.bound > last.bound and doublings > 0):
        return "The bound has stopped falling, so there is no sign that more time or machines would finish it."
    factor = 2 ** min((last.bound - goal) / (earlier.bound - last.bound) * doublings + 1, 60)
    if factor > 1e4:
        return f"At this rate it needs over 10,000 times the work: more time or machines will hardly do. {HEDGE}"
    return (
        f"At this rate it needs roughly {factor:,.0f} times the work: {_duration(spent * factor)} on these workers,"
        f" and less in proportion on more of them. {HEDGE}"
    )


def _duration(seconds: float) -> str:
    size, unit = next(
        pair for pair in ((86400, "days"), (3600, "hours"), (60, "minutes"), (0, "seconds")) if seconds >= 2 * pair[0]
    )
    return f"{max(seconds / (size or 1), 2):.0f} {unit}"
