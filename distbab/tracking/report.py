"""`report.html`: one self-contained page about a run."""

from __future__ import annotations

import math
from html import escape

from distbab.tracking.record import RunRecord

WIDTH, HEIGHT, MARGIN = 640, 180, 70
_STYLE = """body{font:15px system-ui,sans-serif;max-width:46em;margin:2em auto;padding:0 1em;color:#222}
td{padding:.15em 1.5em .15em 0;overflow-wrap:anywhere}svg{width:100%}svg text{font-size:12px;fill:#555}"""


def render_report(record: RunRecord) -> str:
    outcome = record.outcome
    facts = {
        "Network": record.network,
        "Property": record.prop,
        "Time": f"{outcome.seconds:.2f} s, of which {outcome.search_seconds:.2f} s searching",
        "Nodes": f"{outcome.nodes:,}",
        "Workers": str(len(outcome.workers)),
        "Branching rule": record.settings.branching,
    }
    rows = "".join(f"<tr><td>{name}</td><td>{escape(value)}</td></tr>" for name, value in facts.items())
    charts = (
        _chart("Global bound", [(p.seconds, p.bound) for p in record.history])
        + _chart("Open nodes", [(p.seconds, p.open_nodes) for p in record.history])
        + _chart("Share of the region settled", [(p.seconds, p.settled) for p in record.history])
    )
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>distbab: {outcome.verdict}</title>'
        f"<style>{_STYLE}</style><h1>{outcome.verdict}</h1><p>{escape(outcome.reason)}</p>"
        f"<table>{rows}</table>{charts}</html>"
    )


def _chart(title: str, samples: list[tuple[float, float]]) -> str:
    """A line against time, on an axis that includes 0."""
    samples = [(seconds, value) for seconds, value in samples if math.isfinite(value)]
    if len(samples) < 2:
        return ""
    end = samples[-1][0]
    low, high = min(0, *(value for _, value in samples)), max(0, *(value for _, value in samples))

    def height(value: float) -> float:
        return 10 + (HEIGHT - 30) * (high - value) / ((high - low) or 1)

    line = " ".join(f"{MARGIN + (WIDTH - MARGIN) * s / end:.1f},{height(v):.1f}" for s, v in samples)
    ticks = "".join(
        f'<text x="{MARGIN - 6}" y="{height(v) + 4:.1f}" text-anchor="end">{v:.4g}</text>' for v in {low, high}
    )
    return (
        f'<h2>{title}</h2><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title} against time">'
        f'<path d="M{MARGIN} {height(0):.1f}H{WIDTH}" stroke="#bbb"/>{ticks}'
        f'<polyline points="{line}" fill="none" stroke="#1f6fb2" stroke-width="2"/>'
        f'<text x="{MARGIN}" y="{HEIGHT - 2}">0 s</text>'
        f'<text x="{WIDTH}" y="{HEIGHT - 2}" text-anchor="end">{end:.2f} s</text></svg>'
    )
