"""The paper's figures: the share certified against branching steps and radius, with one hidden layer.

    python jobs/paper_certified.py [--mnist FILE.npz] [--cifar FILE.npz] [--quick]

Wisconsin comes with scikit-learn. An image file has `x` (uint8) and `y`. Each network is trained
here on four fifths of its data, and 15 of the rest that it classifies correctly are verified.
Features are standardised (images by one mean and deviation), and the radii are in those units.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.neural_network import MLPClassifier

from distbab import Property
from distbab.cli.arguments import settings_from
from distbab.cli.job import job_parser, log_table, show_table
from distbab.cli.main import run
from distbab.cli.output import tell
from distbab.formats.datasets import read_dataset
from distbab.formats.sources import load_model
from distbab.problem.model import Model
from distbab.search.tree import State
from distbab.session.session import Session

RADII = {
    "Wisconsin": (0.2, 0.4, 0.6, 0.8),
    "MNIST": (0.015, 0.02, 0.025, 0.03),
    "CIFAR-10": (0.015, 0.0175, 0.02, 0.0225),
}
# The paper's radii leave our MNIST network with little to branch on, so these follow them.
FURTHER_RADII = {"MNIST": (0.08, 0.1, 0.12, 0.14)}
METHODS: dict[str, dict[str, Any]] = {
    "LP, worst-case": {"relaxation": "lp", "branching": "worst-case"},
    "LP, FSB": {"relaxation": "lp", "branching": "fsb"},
    "SDP, worst-case": {"relaxation": "sdp", "sdp_form": "plain", "branching": "sdp-coordinate"},
}
HIDDEN = 100


def data_sets(arguments: Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    x, y = load_breast_cancer(return_X_y=True)
    yield "Wisconsin", (x - x.mean(0)) / x.std(0), y
    for name, path in ("MNIST", arguments.mnist), ("CIFAR-10", arguments.cifar):
        if path:
            x, y = read_dataset(path)
            x = x.reshape(len(x), -1).astype(np.float32)
            yield name, (x - x.mean()) / x.std(), y


def trained(x: np.ndarray, y: np.ndarray, seed: int, quick: bool) -> tuple[Model, np.ndarray]:
    """The network, and the held-out samples that it classifies correctly."""
    held_out, training = np.split(np.random.default_rng(seed).permutation(len(x)), [len(x) // 5])
    is_binary = y.max() == 1
    network = MLPClassifier(
        (10 if quick else HIDDEN,), alpha=0.01, max_iter=300 if is_binary else 15, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):  # a fixed number of epochs is meant
        network.fit(x[training], np.eye(2)[y[training]] if is_binary else y[training])
    model = load_model([(w.T, b) for w, b in zip(network.coefs_, network.intercepts_, strict=True)])
    correct = held_out[[model.run(x[i]).argmax() == y[i] for i in held_out]]
    tell(f"{len(correct) / len(held_out):.1%} of {len(held_out)} held-out samples are classified correctly")
    return model, correct


def experiment(arguments: Namespace) -> int:
    count, steps = (2, 2) if arguments.quick else (arguments.samples, arguments.steps)
    rows = []
    with Session(settings_from(arguments)) as session:
        for name, x, y in data_sets(arguments):
            model, correct = trained(x, y, session.settings.seed, arguments.quick)
            methods = [method for method in METHODS if name == "Wisconsin" or method.startswith("LP")]
            for radius, method in product(RADII[name] + FURTHER_RADII.get(name, ()), methods):
                claims = (
                    Property.ball(x[i], radius).classified_as(y[i], model.network.output_size) for i in correct[:count]
                )
                answers = list(
                    session.ask_all(session.question(model, c, max_branches=steps, **METHODS[method]) for c in claims)
                )
                for failed in (answered for answered in answers if answered.record is None):
                    raise failed.outcome
                # One run with the whole budget tells how many steps each sample needs.
                needed = [
                    (a.record.nodes["state"] == State.SPLIT).sum()
                    for a in answers
                    if a.record and a.outcome.verdict == "unsat"
                ]
                attacked = sum(answered.outcome.verdict == "sat" for answered in answers)
                about = {
                    "data": name,
                    "radius": radius,
                    "method": method,
                    "samples": len(answers),
                    "attacked": attacked,
                }
                rows += [
                    about | {"steps": k, "certified": int(np.sum(np.array(needed) <= k))} for k in range(steps + 1)
                ]
                tell(str(rows[-1]))
        return show_table(arguments, rows, log_table(session, "paper: share certified", arguments, rows))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("--mnist", type=Path, metavar="FILE.npz")
    parser.add_argument("--cifar", type=Path, metavar="FILE.npz")
    parser.add_argument("--samples", type=int, default=15, help="default: 15")
    parser.add_argument("--steps", type=int, default=20, help="the most branching steps (default: 20)")
    parser.add_argument("--quick", action="store_true", help="small networks, two samples and two steps")
    run(parser, experiment)
