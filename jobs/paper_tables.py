"""The paper's tables: what one split gains, for the LP and the SDP, as a random network grows.

    python jobs/paper_tables.py [--samples 1] [--tables width depth] [--journal FILE] [--quick]

The networks have no biases, and five outputs. The objective is the runner-up output minus the top
one, over a ball of radius 0.5 around a standard normal point. With several networks for each row,
a cell is their median. Seconds are the search's.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from distbab import Property, theory
from distbab.cli.arguments import settings_from
from distbab.cli.experiment import answers
from distbab.cli.job import job_parser, log_table, show_table
from distbab.cli.journal import Journal, add_journal_option
from distbab.cli.main import run
from distbab.formats.sources import load_model
from distbab.session.session import Session

WIDTHS, DEPTHS, RADIUS = (5, 10, 20, 40, 80, 100), (1, 2, 3, 4, 5, 6), 0.5


def networks(seed: int, sample: int, count: int | None) -> Iterator[tuple[str, int, list[np.ndarray]]]:
    for table in "width, normal", "width, uniform":
        for inputs in WIDTHS[:count]:
            rng = np.random.default_rng([seed, inputs, 0, sample])
            draw = rng.standard_normal if "normal" in table else rng.random
            yield table, inputs, [theory.normalise_rows(draw((100, inputs)), np.ones(100))[0], draw((5, 100))]
    for depth in DEPTHS[:count]:
        rng = np.random.default_rng([seed, 0, depth, sample])
        yield "depth", depth, [rng.normal(size=(m, n)) for n, m in pairwise([5, *[10] * depth, 5])]


def measured(session: Session, table: str, weights: list[np.ndarray], sample: int) -> dict[str, float]:
    """One network's cells."""
    model = load_model([(matrix, np.zeros(len(matrix))) for matrix in weights])
    centre = np.random.default_rng([session.settings.seed, 1, 0, sample]).normal(size=model.network.input_size)
    runner_up, top = np.eye(5)[np.argsort(model.run(centre))[-2:]]
    methods: dict[str, dict[str, Any]] = {
        "LP": {"solver": "highs", "branching": "lp-surrogate" if table == "depth" else "lp-simplified"},
        "SDP": {"relaxation": "sdp", "sdp_form": "plain", "branching": "sdp-coordinate"},
    }
    ball = Property.ball(centre, RADIUS)
    questions = {
        "B-" * branches + name: session.question(model, ball, runner_up - top, max_branches=branches, **method)
        for name, method in methods.items()
        for branches in (0, 1)
    }
    brackets = [answered.outcome for answered in sorted(answers(session, list(questions.values())))]
    cells: dict[str, float] = {}
    for column, bracket in zip(questions, brackets, strict=True):
        cells |= {column: bracket.upper, f"{column} seconds": bracket.search_seconds}
        if column.startswith("B-"):
            whole = cells[column[2:]]
            cells[f"%-{column[2:]}"] = 100 * (whole - bracket.upper) / abs(whole) if whole else 0.0
    return cells | {"attained": max(bracket.lower for bracket in brackets)}


def summary(samples: list[dict[str, float]]) -> dict[str, Any]:
    medians = {column: round(float(np.median([cells[column] for cells in samples])), 4) for column in samples[0]}
    tighter = sum(cells["SDP"] < cells["LP"] - 1e-4 * (1 + abs(cells["LP"])) for cells in samples)
    return medians | {"samples": len(samples), "SDP tighter": tighter}


def experiment(arguments: Namespace) -> int:
    with Session(settings_from(arguments)) as session:
        journal = Journal(arguments.journal, session.settings)
        found: dict[tuple[str, int], list[dict[str, float]]] = {}
        for sample in range(arguments.samples):
            for table, size, weights in networks(session.settings.seed, sample, 1 if arguments.quick else None):
                if table.startswith(tuple(arguments.tables)):
                    if journal.get(key := (table, size, sample)) is None:
                        journal.add(key, measured(session, table, weights, sample))
                    found.setdefault((table, size), []).append(journal.get(key))
        rows = [{"table": table, "size": size} | summary(samples) for (table, size), samples in found.items()]
        return show_table(arguments, rows, log_table(session, "paper: width and depth", arguments, rows))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("--samples", type=int, default=1, help="networks for each row (default: 1)")
    parser.add_argument("--tables", nargs="+", choices=("width", "depth"), default=("width", "depth"))
    parser.add_argument("--quick", action="store_true", help="only the first row of each table")
    add_journal_option(parser)
    run(parser, experiment)
