"""The paper's large-scale experiment: its Algorithm 1, and `worst-case`, against k-FSB.

    python jobs/paper_deep.py INSTANCES.csv [--count 24] [--timeout 20]

All three split neurons under the LP, so that only the rule differs.
"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from distbab.cli.arguments import settings_from
from distbab.cli.job import job_parser, show_table
from distbab.cli.main import run
from distbab.cli.output import tell
from distbab.session.batch import listed_questions
from distbab.session.session import Session
from distbab.session.sweep import Cell, run_sweep

RULES = "lp-surrogate", "worst-case", "k-fsb"


def experiment(arguments: Namespace) -> int:
    settings = replace(settings_from(arguments), relaxation="lp", split="neuron")
    if arguments.quick:
        settings, arguments.count = replace(settings, timeout=settings.timeout or 2), arguments.count or 2
    questions = listed_questions(arguments.instances, settings)[: arguments.count]
    cells = [Cell({"branching": rule}, questions, {}) for rule in RULES]
    with Session(settings) as session:
        return show_table(arguments, *run_sweep(session, "paper: deep networks", cells, lambda row: tell(str(row))))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("instances", type=Path, metavar="INSTANCES.csv")
    parser.add_argument("--count", type=int, metavar="N", help="use only the first N instances")
    parser.add_argument("--quick", action="store_true", help="two instances, for two seconds each")
    run(parser, experiment)
