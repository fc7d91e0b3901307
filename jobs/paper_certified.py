"""The paper's figures: the share certified against branching steps and radius, with one hidden layer.

    python jobs/paper_certified.py [--mnist FILE.npz] [--cifar FILE.npz] [--journal FILE] [--quick]

Wisconsin comes with scikit-learn. An image file has `x` (uint8) and `y`. Each network is trained
here on four fifths of its data, and 100 of the rest that it classifies correctly are verified.
Features are standardised (images by one mean and deviation), and the radii are in those units.

Two kinds of answer are inferred. No method certifies a sample that has been attacked. And one that
a relaxation certifies with no split needs none at a smaller radius, whatever the rule.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.neural_network import MLPClassifier

from distbab import Property
from distbab.cli.arguments import settings_from
from distbab.cli.experiment import answers
from distbab.cli.job import job_parser, log_table, show_table
from distbab.cli.journal import Journal, add_journal_option, digest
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
    "LP, random": {"relaxation": "lp", "branching": "random"},
    "SDP, worst-case": {"relaxation": "sdp", "sdp_form": "plain", "branching": "sdp-coordinate"},
}
AFTER_LP, ITS_LARGEST_RADIUS = "LP, then SDP", 0.08
HIDDEN = 100
ATTACKED, OPEN = "attacked", "open"  # any other answer is the number of steps that certified the sample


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


class Trial:
    """One data set's network and samples."""

    def __init__(self, session: Session, journal: Journal, name: str, model: Model, x: np.ndarray, y: np.ndarray):
        self.session, self.journal, self.name, self.model, self.x, self.y = session, journal, name, model, x, y
        self.radii = RADII[self.name] + FURTHER_RADII.get(self.name, ())
        self.found: dict[tuple[int, float, str], int | str] = {}
        self._attacked: set[tuple[int, float]] = set()
        self._needs_no_split: set[tuple[int, str, float]] = set()
        self._network = digest(self.model)

    def run(self, method: str, count: int, steps: int) -> None:
        """One worker goes sample by sample, so that a journal that is cut short serves a smaller count."""
        at_once = 1 if self.session.settings.workers == 1 else count
        for first in range(0, count, at_once):
            for radius in sorted(self.radii, reverse=True):
                self._settle(range(first, min(first + at_once, count)), radius, method, steps)

    def _settle(self, samples: range, radius: float, method: str, steps: int) -> None:
        options, size = METHODS[method], self.model.network.output_size
        keys = {i: (self.name, self._network, i, radius, method, steps) for i in samples}
        known = {i: self._inferred(i, radius, method) for i in samples}
        new = [i for i in samples if known[i] is None and self.journal.get(keys[i]) is None]
        claims = (Property.ball(self.x[i], radius).classified_as(self.y[i], size) for i in new)
        questions = [self.session.question(self.model, claim, max_branches=steps, **options) for claim in claims]
        for answered in answers(self.session, questions):
            assert answered.record
            # One run with the whole budget tells how many steps a sample needs.
            needed = int((answered.record.nodes["state"] == State.SPLIT).sum())
            answer = {"unsat": needed, "sat": ATTACKED}.get(answered.outcome.verdict, OPEN)
            self.journal.add(keys[new[answered.position]], answer)
        for i, inferred in known.items():
            answer = self.found[i, radius, method] = self.journal.get(keys[i]) if inferred is None else inferred
            if answer == ATTACKED:
                self._attacked.add((i, radius))
            elif answer == 0 and inferred is None:
                self._needs_no_split.add((i, options["relaxation"], radius))

    def after_lp(self, count: int, label: str) -> Iterator[dict[str, Any]]:
        """The SDP with no split, where it is dear: only on the rival classes that the LP leaves open."""
        radii, certified = sorted(r for r in self.radii if r <= ITS_LARGEST_RADIUS), Counter[float]()
        for i in range(count):
            holds = False
            for radius in reversed(radii):
                key, by_lp = (self.name, self._network, i, radius, AFTER_LP), self.found[i, radius, "LP, worst-case"]
                if not holds and by_lp != 0 and self._inferred(i, radius, "LP, worst-case") != ATTACKED:
                    if self.journal.get(key) is None:
                        self.journal.add(key, self._holds_against_each_rival(i, radius))
                    holds = self.journal.get(key)
                holds = holds or by_lp == 0
                certified[radius] += holds
        for row in self.rows("LP, worst-case", count, 0, label):
            if row["radius"] in radii:
                yield row | {"method": AFTER_LP, "certified": certified[row["radius"]]}

    def _holds_against_each_rival(self, sample: int, radius: float) -> bool:
        """The likeliest rival goes first, as one failure settles it."""
        scores, own, ball = self.model.run(self.x[sample]), self.y[sample], Property.ball(self.x[sample], radius)

        def holds(rival: int, method: str) -> bool:
            claim = ball.outputs_satisfy([np.subtract(*np.eye(len(scores))[[rival, own]])], [0.0])
            question = self.session.question(self.model, claim, max_branches=0, **METHODS[method])
            return bool(next(answers(self.session, [question])).outcome.verdict == "unsat")

        rivals = (rival for rival in np.argsort(-scores) if rival != own)
        return all(holds(rival, "LP, worst-case") or holds(rival, "SDP, worst-case") for rival in rivals)

    def _inferred(self, sample: int, radius: float, method: str) -> int | str | None:
        if any((sample, r) in self._attacked for r in self.radii if r <= radius):
            return ATTACKED
        relaxation = METHODS[method]["relaxation"]
        return 0 if any((sample, relaxation, r) in self._needs_no_split for r in self.radii if r >= radius) else None

    def rows(self, method: str, count: int, steps: int, label: str) -> Iterator[dict[str, Any]]:
        for radius in self.radii:
            found = [self.found[i, radius, method] for i in range(count)]
            attacked = sum(self._inferred(i, radius, method) == ATTACKED for i in range(count))
            about = {"data": label, "radius": radius, "method": method, "samples": count, "attacked": attacked}
            for k in range(steps + 1):
                yield about | {"steps": k, "certified": sum(isinstance(n, int) and n <= k for n in found)}


def experiment(arguments: Namespace) -> int:
    count, steps = (2, 2) if arguments.quick else (arguments.samples, arguments.steps)
    rows: list[dict[str, Any]] = []
    with Session(settings_from(arguments)) as session:
        journal = Journal(arguments.journal, session.settings)
        for name, x, y in data_sets(arguments):
            model, correct = trained(x, y, session.settings.seed, arguments.quick)
            trial, samples = Trial(session, journal, name, model, x[correct], y[correct]), min(count, len(correct))
            methods = [method for method in METHODS if name == "Wisconsin" or method.startswith("LP")]
            for method in methods:
                trial.run(method, samples, steps)
                tell(f"{name}: {method} is done")
            if name == "MNIST" and (few := min(arguments.sdp_samples, samples)):
                # The SDP is dear here, so it gets a table of its own, with the LP on the same samples.
                by_sdp = list(trial.after_lp(few, label := "MNIST, with the SDP"))
                by_lp = trial.rows("LP, worst-case", few, steps, label)
                rows += [row for row in by_lp if row["radius"] <= ITS_LARGEST_RADIUS] + by_sdp
            for method in methods:
                rows += trial.rows(method, samples, steps, name)
        return show_table(arguments, rows, log_table(session, "paper: share certified", arguments, rows))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("--mnist", type=Path, metavar="FILE.npz")
    parser.add_argument("--cifar", type=Path, metavar="FILE.npz")
    parser.add_argument("--samples", type=int, default=100, help="default: 100")
    parser.add_argument("--steps", type=int, default=20, help="the most branching steps (default: 20)")
    parser.add_argument("--sdp-samples", type=int, default=0, help="how many of MNIST's get the SDP too (default: 0)")
    parser.add_argument("--quick", action="store_true", help="small networks, two samples and two steps")
    add_journal_option(parser)
    run(parser, experiment)
