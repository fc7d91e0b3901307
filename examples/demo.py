"""`make demo`: one hard property, proved in four ways on two Ray actors, to compare in MLflow.

The network has random weights and one hidden layer, as in the paper's experiments. The LP needs about a million cheap
nodes, and the SDP a few dear ones.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from itertools import product

import numpy as np

from distbab import Property
from distbab.cli.main import run
from distbab.cli.output import say, summary, tell
from distbab.problem.settings import Settings
from distbab.session.answers import result_of
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.links import charts_path, server_address, table_path, ui_address
from distbab.tracking.progress import ProgressLine

INPUTS, NEURONS = 30, 100
RELAXATIONS, RULES = ("lp", "sdp"), ("worst-case", "fsb")


def demo(arguments: Namespace) -> int:
    random = np.random.default_rng(0)
    shapes = (NEURONS, INPUTS), (1, NEURONS)
    network = [(random.normal(size=(m, n)) / np.sqrt(n), 0.05 * random.normal(size=m)) for m, n in shapes]
    claim = Property.ball(np.zeros(INPUTS), 1).outputs_satisfy([[1]], [arguments.limit])
    names = f"{INPUTS}x{NEURONS}", f"y<={arguments.limit:g}"
    say(f"Does a network of {NEURONS} ReLUs stay below {arguments.limit:g} while {INPUTS} inputs range over [-1, 1]?")

    settings = Settings(address=arguments.address, workers=2, timeout=arguments.timeout, experiment="demo")
    with Session(settings, (progress := ProgressLine()).show) as session:
        # So that no run's time includes the workers' start.
        for relaxation in RELAXATIONS:
            session.verify(network, claim, relaxation=relaxation, max_branches=2, timeout=None, track=False)
        for relaxation, rule in product(RELAXATIONS, RULES):
            question = Question(network, claim, replace(settings, relaxation=relaxation, branching=rule), names=names)
            result, record = session.ask(question, result_of, None)
            progress.clear()
            say(f"{relaxation:4}{rule:11}{result.verdict:8}{summary(result)}")
            session.tracker.log_later(record)
        session.tracker.wait()
        experiment = session.tracker.experiment_id
    if experiment is None:
        tell("The runs are not in the store yet: `distbab ui` shows them, and prints a link.")
        return 0
    say("", "The four runs, side by side:" if server_address() else "To see them side by side, run `make ui` and open")
    say(f"  charts: {ui_address()}/{charts_path(experiment)}", f"  table:  {ui_address()}/{table_path(experiment)}")
    return 0


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=4.25, help="lower is harder; the maximum is at least 3.67")
    parser.add_argument("--timeout", type=float, default=25, help="seconds for each run")
    parser.add_argument("--threads", dest="address", action="store_const", const=None, default="local", help="no Ray")
    run(parser, demo)
