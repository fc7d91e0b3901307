"""How robust a classifier is on a data set: at given radii, or by each sample's own radius."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.arrays import as_float, as_floats
from distbab.problem.errors import InputError
from distbab.session.inquiry import Inquiry, inquire
from distbab.session.samples import Samples
from distbab.session.session import Session

MAX_STEPS = 60  # for one sample's radius


@dataclass(frozen=True, kw_only=True)
class DataResult:
    labels: np.ndarray  # (samples,) as the data writes them, and so is `predicted`
    predicted: np.ndarray
    correct: np.ndarray
    seconds: np.ndarray  # spent on each sample
    adversarial: dict[int, np.ndarray]  # by sample: the closest input found that breaks it, as the network takes it
    run_id: str | None = None

    @property
    def clean_accuracy(self) -> float:
        return float(self.correct.mean())


@dataclass(frozen=True, kw_only=True)
class Robustness(DataResult):
    epsilons: np.ndarray  # in rising order
    verdicts: np.ndarray  # (samples, epsilons): certified, attacked, open or misclassified

    @property
    def certified_accuracy(self) -> np.ndarray:
        """For each radius. The true robust accuracy is at least this."""
        return (self.verdicts == "certified").mean(0)

    @property
    def attacked_accuracy(self) -> np.ndarray:
        """For each radius, the share that no attack has broken. The true one is at most this."""
        return np.isin(self.verdicts, ("certified", "open")).mean(0)


@dataclass(frozen=True, kw_only=True)
class Radii(DataResult):
    """Both radii of a misclassified sample are 0."""

    certified: np.ndarray  # (samples,) the largest radius proved, or 0
    attacked: np.ndarray  # the smallest that an attack needs, or infinity


def robustness(session: Session, samples: Samples, epsilons: ArrayLike, on_done: Callable[[], None]) -> Robustness:
    radii = np.unique(as_floats("epsilon", epsilons))
    if not len(radii) or not (np.isfinite(radii) & (radii >= 0)).all():
        raise InputError("each epsilon must be a number of at least 0")
    verdicts = np.full((len(samples.x), len(radii)), "open", "U13")
    seconds, adversarial = np.zeros(len(samples.x)), {}

    def inquiry(index: int) -> Inquiry:
        """Bisects the radii: a proof holds for all smaller ones, and an attack for all larger ones."""
        row, proved_to = verdicts[index], dict.fromkeys(samples.rivals(index), -1.0)
        row[:] = "open" if samples.correct[index] else "misclassified"
        untried = np.ones(len(radii), bool)
        while len(left := np.flatnonzero(untried & (row == "open"))):
            k = left[(len(left) - 1) // 2]
            untried[k] = False
            answer = yield radii[k], [rival for rival, radius in proved_to.items() if radius < radii[k]]
            seconds[index] += answer.seconds
            proved_to |= dict.fromkeys(answer.refuted, radii[k])
            row[radii <= min(proved_to.values())] = "certified"
            if answer.witness is not None:
                row[k:], adversarial[index] = "attacked", answer.witness

    inquire(session, samples, inquiry, on_done)
    return Robustness(epsilons=radii, verdicts=verdicts, **_common(samples, seconds, adversarial))


def radius(
    session: Session, samples: Samples, largest: float | None, tolerance: float, on_done: Callable[[], None]
) -> Radii:
    largest = _spread(samples) if largest is None else as_float("max_radius", largest)
    if not (0 < largest < math.inf and 0 < tolerance < 1):
        raise InputError("max_radius must be positive, and tolerance between 0 and 1")
    certified, attacked = np.zeros(len(samples.x)), np.where(samples.correct, np.inf, 0.0)
    seconds, adversarial = np.zeros(len(samples.x)), {}
    typical = [largest / 64]  # a guess, and then the radii found so far: a sample starts at their median

    def inquiry(index: int) -> Inquiry:
        """Each rival class keeps the radius that it is refuted at, and is asked about only beyond that."""
        proved_to = dict.fromkeys(samples.rivals(index), 0.0)
        undecided: list[float] = []
        for _ in range(MAX_STEPS):
            first = float(np.median(typical))
            trial = _next_radius(certified[index], attacked[index], undecided, first, largest, tolerance)
            if trial is None:
                break
            answer = yield trial, [rival for rival, proved in proved_to.items() if proved < trial]
            seconds[index] += answer.seconds
            proved_to |= dict.fromkeys(answer.refuted, trial)
            certified[index] = min(proved_to.values())
            if answer.witness is not None:
                attacked[index] = min(trial, samples.distance(index, answer.witness))
                adversarial[index] = answer.witness
            elif answer.verdict != "unsat":
                undecided.append(trial)
        if certified[index]:
            typical.append(certified[index])

    inquire(session, samples, inquiry, on_done)
    return Radii(certified=certified, attacked=attacked, **_common(samples, seconds, adversarial))


def _spread(samples: Samples) -> float:
    """The length of a move across all the data's values in every free feature, as a radius."""
    free = max(int(np.count_nonzero(samples.feature_radii)), 1)
    return float((np.ptp(samples.x) or 1.0) * free ** (1 / samples.norm) / samples.feature_radii.max(initial=1e-300))


def _next_radius(
    certified: float, attacked: float, undecided: list[float], first: float, largest: float, tolerance: float
) -> float | None:
    """Narrows the bracket from below, and then from above. After three timeouts it gives up."""
    between = [radius for radius in undecided if certified < radius < attacked]
    if len(undecided) >= 3:
        return None
    for low, high in (certified, min([attacked, *between])), (max([certified, *between]), attacked):
        if low < largest and high > 1e-9 * largest and low < (1 - tolerance) * high:
            return min(2 * low or first, largest) if high == math.inf else (low + high) / 2
    return None


def _common(samples: Samples, seconds: np.ndarray, adversarial: dict[int, np.ndarray]) -> dict[str, Any]:
    return {
        "labels": samples.class_labels[samples.labels], "predicted": samples.class_labels[samples.scores.argmax(1)],
        "correct": samples.correct, "seconds": seconds, "adversarial": dict(sorted(adversarial.items())),
    }  # fmt: skip
