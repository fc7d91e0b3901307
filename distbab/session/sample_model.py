"""How a model with several ports, or with a fixed batch size, takes a data set's samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from distbab.formats.onnx.batch import batch_size
from distbab.formats.onnx.fixed_inputs import FixedInputs
from distbab.formats.onnx.ports import is_float
from distbab.formats.sample_columns import Classifier
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property

Labelled = tuple[np.ndarray, np.ndarray]


def with_its_samples(model: Model, name: str, read: Callable[[Classifier], Labelled]) -> tuple[Model, Labelled]:
    """The model for one sample. Only the data can tell a batch from, say, a list of candidates of which one wins."""
    if len(heads := [port.name for port in model.outputs]) > 1:
        raise InputError(f"{name} has several outputs: choose the classes' among {heads} with --output")
    whole, samples = model.network.input_size, batch_size(model.inputs, model.outputs)
    try:
        x, y = read(_classifier(model, samples))
    except InputError:
        with suppress(InputError):
            if samples > 1:
                return model, read(_classifier(model, 1))
        raise
    if model.file and samples > 1 and math.prod(x.shape[1:]) * samples == whole:
        try:
            model = model.file.one_sample(model)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return model, (x, y)


def around(model: Model, inputs: Iterator[np.ndarray], is_free: np.ndarray) -> Model:
    """As it is read for a ball around the first of `inputs`, in which some features are free."""
    boxes = (Property.box(x - is_free, x + is_free) for x in inputs)
    try:
        suited = model.suited(next(boxes))
        # A sample that is misclassified is never asked about, and the runtime would round its integers in silence.
        for box in () if all(map(is_float, model.inputs)) else boxes:
            FixedInputs.of(model.inputs, box.regions).require_integers()
        return suited
    except InputError as error:
        raise InputError(f"{error}. An index or a mask needs 0 in --feature-radii, and must not be scaled") from None


def _classifier(model: Model, samples: int) -> Classifier:
    inputs = model.network.input_size // samples
    names = [port.name for port in model.inputs] if 1 < len(model.inputs) == inputs else []
    return Classifier(inputs, model.class_labels or (), names)
