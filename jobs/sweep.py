"""A grid over rules, relaxations and radii, as nested MLflow runs.

    ray submit cluster.yaml jobs/sweep.py -- NET DATA --epsilon 0.01 0.02 --rules worst-case fsb
    ray submit cluster.yaml jobs/sweep.py -- INSTANCES.csv --relaxations lp auto

It joins the cluster that it runs on. Elsewhere, give --address local.
"""

from __future__ import annotations

from argparse import Namespace
from itertools import product
from pathlib import Path

from distbab.cli.arguments import add_data_options, settings_from
from distbab.cli.data import samples_from
from distbab.cli.job import job_parser, show_table
from distbab.cli.main import run
from distbab.cli.output import tell
from distbab.cli.words import number
from distbab.problem.errors import InputError
from distbab.problem.settings import Settings
from distbab.session.batch import listed_questions
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.session.sweep import Cell, run_sweep


def questions_by_radius(arguments: Namespace, settings: Settings) -> dict[float | None, list[Question]]:
    if (arguments.data is None) != (arguments.epsilon is None):
        raise InputError("give either an instance list, or NET DATA --epsilon E ...")
    if arguments.data is None:
        return {None: listed_questions(arguments.network, settings)[: arguments.count]}
    samples = samples_from(arguments)
    return {
        radius: [
            Question(
                samples.model,
                samples.ball(i, radius, samples.rivals(i)),
                settings.for_samples(),
                names=(samples.names[0], f"sample {i}"),
            )
            for i in range(len(samples.x))
        ]
        for radius in arguments.epsilon
    }


def sweep(arguments: Namespace) -> int:
    settings = settings_from(arguments)
    grid = product(
        arguments.rules or [settings.branching],
        arguments.relaxations or [settings.relaxation],
        questions_by_radius(arguments, settings).items(),
    )
    cells = [
        Cell({"branching": rule, "relaxation": relaxation}, questions, {} if radius is None else {"epsilon": radius})
        for rule, relaxation, (radius, questions) in grid
    ]
    with Session(settings) as session:
        return show_table(
            arguments, *run_sweep(session, f"sweep of {arguments.network.name}", cells, lambda row: tell(str(row)))
        )


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("network", type=Path, metavar="NET|INSTANCES.csv")
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA")
    parser.add_argument("--epsilon", type=number, nargs="+", metavar="E")
    parser.add_argument("--rules", nargs="+", metavar="NAME")
    parser.add_argument("--relaxations", nargs="+", metavar="NAME")
    add_data_options(parser)
    parser.set_defaults(address="auto")
    run(parser, sweep)
