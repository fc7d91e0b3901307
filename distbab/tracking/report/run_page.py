"""The page about one run."""

from __future__ import annotations

from collections import Counter
from html import escape
from itertools import pairwise

import numpy as np

from distbab.plan.statistics import Sample
from distbab.problem.result import Bracket, Result
from distbab.tracking.record import RunRecord
from distbab.tracking.report import drawing
from distbab.tracking.report.drawing import BLUE, GREEN, ORANGE, bar, grid, line_chart, paragraph, section, table
from distbab.tracking.report.forecast import forecast
from distbab.tracking.report.tree_view import tree_section
from distbab.tracking.report.witness_view import witness_section

TITLES = {"unsat": "unsat: the property holds", "sat": "sat: the property is violated", "timeout": "timeout: undecided"}
PHASES = {
    "reading": "starting up and reading",
    "first bounds": "first neuron bounds",
    "tightening": "tighter neuron bounds",
    "folding": "folding into the core",
}
MAX_POINTS, MAX_WORKERS = 600, 64


def run_page(record: RunRecord) -> str:
    outcome, settings, model = record.outcome, record.settings, record.model
    facts = [
        ("Network", record.network_name),
        ("Property", record.property_name),
        ("Time", f"{outcome.seconds:.2f} s, of which {outcome.search_seconds:.2f} s searching"),
        ("Nodes", f"{outcome.nodes:,}" + f", of which {outcome.resumed_nodes:,} resumed" * bool(outcome.resumed_nodes)),
        ("Method", f"rule {settings.branching}, relaxation {settings.relaxation}, solver {settings.solver}"),
        ("Rounding", settings.rounding),
    ]
    if isinstance(outcome, Bracket):
        optimum = "Minimum" if record.sense == "minimize" else "Maximum"
        facts.insert(2, (optimum, f"of {record.objective}: from {outcome.lower:.7g} to {outcome.upper:.7g}"))
    goal = (-outcome.upper if record.sense == "minimize" else outcome.lower) if isinstance(outcome, Bracket) else 0.0
    witness = outcome.witness if isinstance(outcome, Result) else None
    return drawing.page(
        TITLES.get(outcome.verdict, outcome.verdict),
        paragraph(outcome.reason),
        paragraph(forecast(record.history, goal)) if outcome.verdict == "timeout" else "",
        table(facts),
        witness_section(witness, model, record.prop) if witness and model and record.prop else "",
        grid(*_progress(record), _time_spent(record)),
        tree_section(record.nodes, model.network.input_size if model else 0, record.dropped),
        grid(_layers(record), _timeline(record)),
    )


def _progress(record: RunRecord) -> list[str]:
    if not (record.dropped or (record.nodes["parent"] >= 0).any()):
        return []
    history: list[Sample] = record.history[::-1][:: -(-len(record.history) // MAX_POINTS)][::-1]
    # The first bounds can be a thousand times the later ones, and would flatten the rest.
    known = [p.bound for p in history if p.phase == "searching" and np.isfinite(p.bound)]
    ceiling = 5 * abs(float(np.median(known))) if len(known) > 20 else np.inf
    meaning = "The maximum is at most this." if record.objective else "The property is proved once this is below 0."
    meaning, sign = ("The minimum is at least this.", -1) if record.sense == "minimize" else (meaning, 1)
    bounds = [(p.seconds, sign * p.bound) for p in history if p.bound <= ceiling]
    return [
        section(
            "The bound",
            meaning + " Its first, far looser values are left out." * (max(known, default=0) > ceiling),
            line_chart({BLUE: bounds}),
        ),
        section(
            "Open nodes", "Parts of the region still to decide. A sudden drop is a fresh start with tighter bounds.",
            line_chart({ORANGE: [(p.seconds, p.open_nodes) for p in history]}),
        ),
        section(
            "Share settled", "Each split counts as halving its part. The last part is the hardest.",
            line_chart({GREEN: [(p.seconds, p.settled) for p in history]}, percent=True),
        ),
    ]  # fmt: skip


def _time_spent(record: RunRecord) -> str:
    moments = [
        (0.0, "reading"),
        *((p.seconds, p.phase) for p in record.history if p.phase != "done"),
        (record.outcome.seconds, ""),
    ]
    spent: dict[str, float] = {}
    for (start, phase), (end, _) in pairwise(moments):
        spent[phase] = spent.get(phase, 0.0) + end - start
    rows = [
        (PHASES.get(phase, phase), bar(s, max(spent.values()), f"{s:.2f} s"))
        for phase, s in spent.items()
        if s >= 0.005
    ]
    return section("Where the time went", "Wall clock, on the driver.", table(rows))


def _layers(record: RunRecord) -> str:
    if not record.model or not any(record.unstable):
        return ""
    network, cuts = record.model.network, record.nodes["variable"][record.nodes["side"] > 0]
    splits = Counter(dict(enumerate(np.bincount(np.searchsorted(network.layer_starts, cuts, side="right")).tolist())))
    most = max(splits.values(), default=0)
    rows: list[tuple[object, ...]] = [("inputs", f"{network.input_size:,}", "", bar(splits[0], most, f"{splits[0]:,}"))]
    for index, (layer, unstable) in enumerate(zip(network.layers, record.unstable, strict=True), 1):
        if layer.relu:
            bars = bar(unstable, max(record.unstable), f"{unstable:,}"), bar(splits[index], most, f"{splits[index]:,}")
            rows.append((f"ReLU {len(rows)}", f"{len(layer.bias):,}", *bars))
    note = "A neuron is unstable if it may be either on or off in the region."
    if record.dropped:
        note += f" The splits that made the {record.dropped:,} nodes inside closed subtrees are not counted."
    return section("Unstable neurons and splits", note, table(rows, ("layer", "size", "unstable", "splits")))


def _timeline(record: RunRecord) -> str:
    colours, end, marks = {"searching": BLUE, "bounding neurons": GREEN}, record.outcome.seconds, []
    workers = sorted(record.timeline, key=lambda worker: worker.index)[:MAX_WORKERS]
    for row, worker in enumerate(workers):
        marks.append(f'<text x="0" y="{20 * row + 13}">{worker.index}: {escape(worker.host[:14])}</text>')
        for start, stop, activity in record.timeline[worker]:
            left, width = 110 + 330 * max(start, 0) / end, max(330 * (stop - start) / end, 0.5)
            marks.append(
                f'<rect x="{left:.1f}" y="{20 * row + 2}" width="{width:.1f}" height="14" fill="{colours[activity]}"/>'
            )
    bottom = 20 * len(workers) + 14
    marks += [
        f'<text x="{110 + 330 * s / end:.1f}" y="{bottom}" text-anchor="middle">{s:.3g} s</text>'
        for s in drawing.ticks(0, end)
    ]
    note = "Gaps are idle time."
    if len(record.timeline) > MAX_WORKERS:
        note += f" The first {MAX_WORKERS} of {len(record.timeline)} are shown."
    picture = f'{drawing.legend(colours)}<svg viewBox="0 0 460 {bottom + 6}" role="img">{"".join(marks)}</svg>'
    return section("The workers", note, picture if workers else "")
