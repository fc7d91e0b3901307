"""Which of two classes a network picks, if its one output is a score."""

from __future__ import annotations

import warnings

from distbab.problem.errors import InputWarning
from distbab.problem.model import Model


def class_threshold(model: Model) -> float:
    """Class 1 wins above it. Whatever is not known to be a probability is taken to be a logit."""
    return 0.5 if model.gives_probability else 0.0


def warn_unless_plain(model: Model, name: str, other_advice: str = "") -> None:
    """Steps or saturating functions may make a probability or a label in a way that is not recognised."""
    if not model.gives_probability and model.views[0].fragile:
        message = (
            f"{name}'s class is taken to be whether its one output is above 0, as that is no plain Sigmoid or ArgMax."
            f" If it is a probability or a label, name the score before it with --output{other_advice}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
