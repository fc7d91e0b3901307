"""The paper's tables: what one split gains, for the LP and the SDP, as a random network grows.

    python jobs/paper_tables.py [--quick]

The networks have no biases, and five outputs. The objective is the runner-up output minus the top
one, over a ball of radius 0.5 around a standard normal point.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from distbab import Property, theory
from distbab.cli.arguments import settings_from
from distbab.cli.job import job_parser, log_table, show_table
from distbab.cli.main import run
from distbab.formats.sources import load_model
from distbab.session.session import Session

WIDTHS, DEPTHS, RADIUS = (5, 10, 20, 40, 80, 100), (1, 2, 3, 4, 5, 6), 0.5


def networks(seed: int, count: int | None) -> Iterator[tuple[str, int, list[np.ndarray]]]:
    for table in "width, normal", "width, uniform":
        for inputs in WIDTHS[:count]:
            rng = np.random.default_rng([seed, inputs])
            draw = rng.standard_normal if "normal" in table else rng.random
            yield table, inputs, [theory.normalise_rows(draw((100, inputs)), np.ones(100))[0], draw((5, 100))]
    for depth in DEPTHS[:count]:
        rng = np.random.default_rng([seed, 0, depth])
        yield "depth", depth, [rng.normal(size=(m, n)) for n, m in pairwise([5, *[10] * depth, 5])]


def experiment(arguments: Namespace) -> int:
    with Session(settings_from(arguments)) as session:
        rows: list[dict[str, Any]] = []
        questions, places = [], []
        for table, size, weights in networks(session.settings.seed, 1 if arguments.quick else None):
            model = load_model([(matrix, np.zeros(len(matrix))) for matrix in weights])
            centre = np.random.default_rng([session.settings.seed, 1]).normal(size=model.network.input_size)
            runner_up, top = np.eye(5)[np.argsort(model.run(centre))[-2:]]
            rows.append({"table": table, "size": size})
            methods: dict[str, dict[str, Any]] = {
                "LP": {"solver": "highs", "branching": "lp-surrogate" if table == "depth" else "lp-simplified"},
                "SDP": {"relaxation": "sdp", "sdp_form": "plain", "branching": "sdp-coordinate"},
            }
            for name, method in methods.items():
                for branches in 0, 1:
                    ball = Property.ball(centre, RADIUS)
                    questions.append(session.question(model, ball, runner_up - top, max_branches=branches, **method))
                    places.append((rows[-1], "B-" * branches + name))
        for answered in sorted(session.ask_all(questions)):
            if answered.record is None:
                raise answered.outcome
            (row, column), bracket = places[answered.position], answered.outcome
            row |= {column: round(bracket.upper, 4), f"{column} seconds": round(bracket.search_seconds, 3)}
            if column.startswith("B-"):
                row[f"%-{column[2:]}"] = round(100 * (row[column[2:]] - row[column]) / abs(row[column[2:]]), 2)
            row["attained"] = max(row.pop("attained", -np.inf), round(bracket.lower, 4))
        return show_table(arguments, rows, log_table(session, "paper: width and depth", arguments, rows))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first row of each table")
    run(parser, experiment)
