"""A labelled data set, and the ball around each of its samples as a property."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.datasets import read_dataset
from distbab.formats.sample_columns import Classifier
from distbab.formats.sample_objects import samples_in
from distbab.formats.sources import NetworkSource, name_of
from distbab.problem.arrays import as_float, as_floats, as_integer
from distbab.problem.ball import norm_named
from distbab.problem.errors import InputError
from distbab.problem.model import Model, Unread
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.session.labels import read_labels, warn_if_near_chance
from distbab.session.question import load_as_set
from distbab.session.sample_model import Labelled, around, with_its_samples
from distbab.session.single_output import class_threshold, warn_unless_plain

DataSource: TypeAlias = "str | os.PathLike[str] | tuple[ArrayLike, ArrayLike] | Iterable[Any] | Indexed"


class Indexed(Protocol):
    """A data set, as PyTorch has them."""

    def __getitem__(self, index: int, /) -> Any: ...


class DataOptions(TypedDict, total=False):
    """How samples become network inputs; docs/datasets.md gives the meanings and defaults."""

    count: int | None
    label_column: str | int | None
    divide_by: float | None
    clip: tuple[ArrayLike, ArrayLike] | None
    mean: ArrayLike | None
    std: ArrayLike | None
    feature_radii: ArrayLike | None
    norm: float | str | None


class Samples:
    """A sample is divided, perturbed, clipped and then normalised. All arrays here are flat.

    A class is the position of its output, and `class_labels` has the user's label for each.
    """

    def __init__(
        self, network: NetworkSource, data: DataSource, settings: Settings | None, options: DataOptions
    ) -> None:
        self.model, self.names = load_as_set(network, settings or Settings()), (name_of(network), name_of(data))
        self.norm = np.inf if (norm := options.get("norm")) is None else norm_named(norm)
        count = None if options.get("count") is None else as_integer("count", options["count"])
        column = None if options.get("label_column") is None else str(options["label_column"])
        self.model, (x, y) = with_its_samples(self.model, self.names[0], partial(self._read, data, column, count))
        try:
            self._take_inputs(x, count, options)
            self._take_labels(x, y)
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.names[1]}: {error}") from None

    def _read(self, data: DataSource, label_column: str | None, count: int | None, classifier: Classifier) -> Labelled:
        if isinstance(data, str | os.PathLike):
            return read_dataset(Path(data), label_column, *classifier)
        # All samples help to read a network's own labels. One that waits for fixed inputs cannot say if it has any.
        has_own_labels = classifier.classes or isinstance(self.model.network, Unread) or self.model.winning_labels
        try:
            return samples_in(data, label_column, classifier, None if has_own_labels else count)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"the data cannot be read as arrays: {error}") from error

    def _take_inputs(self, x: np.ndarray, count: int | None, options: DataOptions) -> None:
        divisor, clip = options.get("divide_by"), options.get("clip")
        if x.ndim < 1 or not len(x) or (count is not None and count < 1):
            raise ValueError(f"x has shape {x.shape}, and at least one sample must be used")
        is_bytes = x.dtype == np.uint8 and divisor is None
        self.divide_by = 255.0 if is_bytes else as_float("divide_by", divisor or 1.0)
        self.x = self._in_units(x[:count])
        self.clip = clip if clip is not None else (0, 1) if is_bytes else (-np.inf, np.inf)
        self._low, self._high = (self._per_feature("clip", limit) for limit in self.clip)
        self._mean, self._std, self.feature_radii = (
            self._per_feature(name, default if (given := options.get(name)) is None else given)
            for name, default in (("mean", 0), ("std", 1), ("feature_radii", 1))
        )
        are_finite = np.isfinite([self._mean, self._std, self.feature_radii]).all()
        if not (are_finite and (self._std > 0).all() and (self.feature_radii >= 0).all()):
            raise ValueError("the mean must be finite, the deviation positive, and the features' radii at least 0")
        is_valid = (self._low <= self.x) & (self.x <= self._high) & np.isfinite(self.x)
        if not is_valid.all():
            sample, feature = np.argwhere(~is_valid)[0]
            limits = f"[{self._low[feature]:g}, {self._high[feature]:g}]"
            raise ValueError(f"sample {sample} has the value {self.x[sample, feature]:g}, which is outside {limits}")

    def _take_labels(self, x: np.ndarray, y: np.ndarray) -> None:
        """`x` and `y` have all the samples that were read, also those beyond the count."""

        def predict(index: int) -> int:
            return int(self._scores(self.network_input(self._in_units(x[index : index + 1])[0])).argmax())

        suited = around(self.model, map(self.network_input, self.x), self.feature_radii > 0)
        self._find_classes(suited)
        y = y if y.ndim == 2 and y.shape[1] == self.classes else y.ravel()
        if len(x) != len(y):
            raise ValueError(f"x has shape {x.shape} and there are {len(y)} labels")
        self.scores = np.array([self._scores(self.network_input(sample)) for sample in self.x])
        whole_winners = tuple(map(int, self._winners)) if all(w % 1 == 0 for w in self._winners) else ()
        stored = whole_winners or self.model.class_labels
        self.class_labels, self.labels = read_labels(y, len(self.x), self.classes, stored, predict)
        rivals = np.where(np.arange(self.classes) == self.labels[:, None], -np.inf, self.scores)
        self.correct = self.scores[np.arange(len(self.x)), self.labels] > rivals.max(1)
        is_score = suited.network.output_size == 1 and not self._winners
        if is_score and (self.scores[:, 1] >= self.scores[:, 0]).all():  # one below 0 would show that it is a logit
            warn_unless_plain(suited, "the network")
        warn_if_near_chance(self.correct, self.classes)

    def _find_classes(self, model: Model) -> None:
        """A single output is the winning label, or else the logit or the probability of class 1."""
        self._winners, self._threshold = model.winning_labels or (), class_threshold(model)
        if len(set(self._winners)) < len(self._winners):
            raise ValueError("the network gives two of its classes the same label")
        self.classes = len(self._winners) or max(model.network.output_size, 2)

    def _in_units(self, x: np.ndarray) -> np.ndarray:
        return _in_layout(x, self.model.input_shape) / np.float64(self.divide_by)

    def network_input(self, sample: np.ndarray) -> np.ndarray:
        return (sample - self._mean) / self._std

    def in_data_units(self, x: np.ndarray) -> np.ndarray:
        return (x * self._std + self._mean).clip(self._low, self._high)

    def distance(self, index: int, x: np.ndarray) -> float:
        """The radius at which the ball around a sample reaches this network input."""
        moved, free = np.abs(self.in_data_units(x) - self.x[index]), self.feature_radii > 0
        return float(np.linalg.norm(np.append(moved[free] / self.feature_radii[free], 0), self.norm))

    def rivals(self, index: int) -> list[int]:
        return [k for k in range(self.classes) if k != self.labels[index]]

    def ball(self, index: int, radius: float, rivals: list[int]) -> Property:
        box, label = self._around(self.x[index], radius * self.feature_radii), self.labels[index]
        if self.model.network.output_size > 1:
            return box.classified_as(label, self.classes, against=rivals)
        # Each rival has a case of one row, or of two that pin the output to its label.
        signs = np.array([1.0, -1.0] * len(rivals) if self._winners else [1.0 - 2 * label])
        levels = np.repeat([self._winners[k] for k in rivals], 2) if self._winners else self._threshold
        region = box.regions[0].with_cases(Sparse.from_dense(signs[:, None], box.input_size), -signs * levels, False)
        cases = tuple(map(tuple, np.arange(len(signs)).reshape(len(rivals), -1).tolist()))
        return replace(box, output_size=1, regions=(replace(region, cases=cases),))

    def _around(self, sample: np.ndarray, radii: np.ndarray) -> Property:
        """The network's inputs for a sample's ball."""
        if self.norm == np.inf:
            (region,) = Property.ball(sample, radii, (self._low, self._high)).regions
            return Property.box(self.network_input(region.lower), self.network_input(region.upper))
        clip = self.network_input(self._low), self.network_input(self._high)
        return Property.ball(self.network_input(sample), radii / self._std, clip, norm=self.norm)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        y = self.model.run(x)
        if self._winners:
            return np.asarray(1.0 * (y == self._winners))
        return y if len(y) > 1 else np.append(self._threshold, y)

    def _per_feature(self, name: str, given: object) -> np.ndarray:
        """From one value, one for each channel, or one for each feature."""
        values, shape = as_floats(name, given).ravel(), _without_batch(self.model.input_shape)
        if len(values) in (1, self.x.shape[1]):
            return np.broadcast_to(values, self.x.shape[1])
        axes = [axis for axis in (0, len(shape) - 1) if len(shape) > 1 and shape[axis] == len(values)]
        if len(axes) != 1:
            raise ValueError(
                f"{name} has {len(values)} values: expected 1, or one for each channel or feature of {shape}"
            )
        return np.broadcast_to(values.reshape([-1 if a == axes[0] else 1 for a in range(len(shape))]), shape).ravel()


def _without_batch(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[1:] if len(shape) > 1 and shape[0] == 1 else shape


def _in_layout(x: np.ndarray, input_shape: tuple[int, ...]) -> np.ndarray:
    """Flat samples in the network's order. Channels move first or last if the shapes say so."""
    given, wanted = (tuple(size for size in shape if size != 1) for shape in (x.shape[1:], input_shape))
    if np.prod(given) != np.prod(wanted):
        raise ValueError(f"a sample has shape {x.shape[1:]}, but the network takes {input_shape}")
    x = x.reshape(len(x), *given)
    if len(given) > 1 and len(wanted) > 1 and given != wanted:
        moved = [m for m in (np.moveaxis(x, 1, -1), np.moveaxis(x, -1, 1)) if m.shape[1:] == wanted]
        if not moved:
            raise ValueError(f"a sample has shape {given}, which cannot be arranged as the network's {wanted}")
        x = moved[0]
    return x.reshape(len(x), -1)
