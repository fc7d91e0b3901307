"""Which of a classifier's outputs a data set's labels mean."""

from __future__ import annotations

import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distbab.problem.errors import InputWarning

MAX_TRIED = 200  # samples that are classified to tell two readings apart
MIN_LEAD = 3  # one or two samples may simply be misclassified


class Reading(NamedTuple):
    classes: np.ndarray  # for each output, the label as the user writes it
    positions: np.ndarray  # for each sample, the output of its label, or -1


def read_labels(
    y: np.ndarray, used: int, classes: int, stored: Sequence[int | str] | None, predict: Callable[[int], int]
) -> Reading:
    """`y` holds the network's `stored` labels, or positions from 0, or is one-hot.

    All samples help to tell which, but only the first `used` must fit. Raises `ValueError`.
    """
    if y.ndim == 2:
        return Reading(np.arange(classes), y.argmax(1)[:used])
    stored = stored if stored and len(stored) == classes else None
    given = [label.decode(errors="replace") if isinstance(label, bytes) else label for label in y.tolist()]
    if not any(isinstance(_key(name), str) for name in stored or ()):  # a table spells its booleans out
        given = [{"false": 0, "true": 1}.get(str(label).lower(), label) for label in given]
    readings = [_reading(given, names) for names in (stored, range(classes)) if names]
    fit_all = [reading for reading in readings if reading.positions.min() >= 0]
    fitting = fit_all or [reading for reading in readings if reading.positions[:used].min() >= 0]
    if not fitting:
        wrong = int(np.argmin(max(readings, key=lambda reading: (reading.positions >= 0).sum()).positions))
        known = f"{_listed(stored)}, or by position 0" if stored else "0"
        hint = " (the network stores no names for them)" * (not stored and isinstance(_key(given[wrong]), str))
        label = _listed([given[wrong]])
        raise ValueError(f"sample {wrong} has the label {label}, but the classes are {known} to {classes - 1}{hint}")
    differ = (fitting[0].positions != fitting[-1].positions)[:used].any()
    chosen = _borne_out(fitting[0], fitting[1], predict) if differ else fitting[0]
    return chosen._replace(positions=chosen.positions[:used])


def warn_if_near_chance(correct: np.ndarray, classes: int) -> None:
    if len(correct) >= MIN_LEAD and correct.mean() < np.clip(1.5 / classes, 0.1, 0.5):
        warnings.warn(
            f"the clean accuracy is only {correct.mean():.1%}, so the data is probably misread: check how the labels "
            "are numbered, the order of the features, and their scale",
            InputWarning,
            stacklevel=2,
        )


def _reading(given: list[Any], names: Sequence[int | str]) -> Reading:
    """A label as it is spelled comes first, as "1" and "01" may be two classes."""
    keys = [_key(name) for name in names]
    counts = Counter(keys)
    position: dict[object, int] = {key: k for k, key in enumerate(keys) if counts[key] == 1}
    position |= {name: k for k, name in enumerate(names)}
    found = np.array([position.get(label, position.get(_key(label), -1)) for label in given])
    as_numbers = all(isinstance(key, int) for key in keys) and not any(isinstance(label, str) for label in given)
    return Reading(np.array(keys if as_numbers else names), found)


def _key(label: Any) -> object:
    """The same for 1, 1.0 and "1", and for a word with its accents stored either way."""
    try:
        return int(float(label)) if float(label).is_integer() else float(label)
    except (TypeError, ValueError):
        return unicodedata.normalize("NFKC", str(label)).strip()


def _borne_out(own: Reading, by_position: Reading, predict: Callable[[int], int]) -> Reading:
    """The reading under which the network is clearly right, where the labels alone allow both."""
    differing = np.flatnonzero(own.positions != by_position.positions)
    tried = differing[:: -(-len(differing) // MAX_TRIED)]
    predicted = np.array([predict(int(sample)) for sample in tried])
    hits = [int((reading.positions[tried] == predicted).sum()) for reading in (own, by_position)]
    names = f"the network's own classes ({_listed(own.classes.tolist())})", "positions from 0"
    best = int(np.argmax(hits))
    if hits[best] < max(hits[1 - best] + MIN_LEAD, 4 * hits[1 - best], len(tried) / 2):
        raise ValueError(
            f"the labels may be {names[0]} or {names[1]}, and the network gets {hits[0]} or {hits[1]} of {len(tried)} "
            "samples right, which does not settle it: add samples, or give the labels one-hot, in an .npz or an array"
        )
    if best:
        message = f"the labels are read as {names[1]}, not as {names[0]}"
        warnings.warn(
            f"{message}: the network then gets {hits[1]} of {len(tried)} samples right, not {hits[0]}",
            InputWarning,
            stacklevel=2,
        )
    return (own, by_position)[best]


def _listed(labels: Sequence[object]) -> str:
    shown = [f"{label:g}" if isinstance(label, float) else repr(label)[:40] for label in labels[:10]]
    return ", ".join(shown + ["..."] * (len(labels) > 10))
