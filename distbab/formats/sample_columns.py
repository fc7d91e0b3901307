"""Which columns of a table are the samples' features, and which is their label."""

from __future__ import annotations

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from distbab.formats.tables import is_numeric
from distbab.problem.errors import InputError, InputWarning

LABEL_NAMES = ("label", "labels", "class", "target", "y")
_ID_NAME = re.compile(
    r"(?!.*(class|label|target))(.*[ _.-])?(id|idx|index)|(row|sample|record|case|patient)(id)?|no\.?|nr\.?"
)


class Classifier(NamedTuple):
    """What is known of the network that the samples are for."""

    inputs: int | None = None
    classes: Sequence[int | str] = ()  # the labels that it stores
    feature_names: Sequence[str] = ()  # if it has an input of its own for each feature

    @property
    def class_words(self) -> set[str]:
        return {str(name).strip() for name in self.classes if not is_numeric(str(name))}


class SampleColumns(ABC):
    def __init__(self, source: object, header: list[str], width: int, classifier: Classifier) -> None:
        self._source, self._header, self._width, self._classifier = source, header, width, classifier
        self._names = [name.lower() for name in header]
        self._kinds = [self._kind(column) for column in range(width)]

    @abstractmethod
    def _cells(self, column: int) -> list[str]:
        """As text. One that is missing is empty."""

    @abstractmethod
    def _has_a_number(self, column: int) -> bool: ...

    @abstractmethod
    def _numbers(self, column: int) -> np.ndarray:
        """Of the cells that hold one."""

    def _kind(self, column: int) -> str:
        """One number makes a column numeric, so a broken cell is an error and does not hide a feature."""
        if not self._has_a_number(column):
            return "text" if any(self._cells(column)) else "empty"
        if self._names and (not self._names[column] or self._names[column].startswith("unnamed:")):
            return "index"
        return "id" if self._names and _ID_NAME.fullmatch(self._names[column]) else "numbers"

    def _label(self, wanted: str | None) -> int:
        label = self._guessed_label() if wanted is None else self._named_label(wanted)
        if self._kinds[label] == "empty":
            raise InputError(f"{self._source}: the labels in {self._listed([label])} are all missing")
        return label

    def _holds_class_words(self, column: int) -> bool:
        words = self._classifier.class_words
        return bool(words) and not words.isdisjoint(self._cells(column))

    def _named_label(self, wanted: str) -> int:
        if wanted.lower() in self._names:
            return self._names.index(wanted.lower())
        filled = [k for k in range(self._width) if self._kinds[k] != "empty"] or [0]
        by_place = {"first": filled[0], "last": filled[-1]} | {str(k + 1): k for k in range(self._width)}
        if wanted not in by_place:
            raise InputError(f"{self._source}: there is no column {wanted!r}")
        return by_place[wanted]

    def _guessed_label(self) -> int:
        inputs, named = self._classifier.inputs, self._named_features()
        numeric = [k for k, kind in enumerate(self._kinds) if kind in ("numbers", "id")]
        if inputs is not None and len(numeric) > inputs + 1:
            numeric = [k for k in numeric if self._kinds[k] != "id"]
        numeric = [k for k in numeric if k not in named]
        candidates = (
            [k for k, name in enumerate(self._names) if name in LABEL_NAMES and k not in named]
            or [k for k in range(self._width) if self._holds_class_words(k)]
            or [k for k in {*numeric[:1], *numeric[-1:]} if self._may_be_classes(k)]
        )
        if len(candidates) != 1:
            raise InputError(
                f"{self._source}: cannot tell which column is the label: say with --label-column first, last or a name"
            )
        return candidates[0]

    def _may_be_classes(self, column: int) -> bool:
        """A broken cell does not count: it is reported later, with its place."""
        classes = set(map(str, self._classifier.classes))
        return all(v % 1 == 0 and (v >= 0 or f"{v:.0f}" in classes) for v in np.unique(self._numbers(column)))

    def _named_features(self) -> list[int]:
        """In the network's order, if each of its inputs is named after one column. Exporters replace odd letters."""
        names, wanted = (
            [re.sub(r"\W", "_", name.lower()) for name in its] for its in (self._names, self._classifier.feature_names)
        )
        are_clear = len(set(wanted)) == len(wanted) and all(names.count(name) == 1 for name in wanted)
        return [names.index(name) for name in wanted] if are_clear else []

    def _features(self, label: int | None) -> list[int]:
        """A numeric column is left out only if its name says id, and the network has no room for it."""
        if (named := self._named_features()) and label not in named:
            return named
        inputs, others = self._classifier.inputs, [k for k in range(self._width) if k != label]
        numeric = [k for k in others if self._kinds[k] in ("numbers", "id")]
        without_ids = [k for k in numeric if self._kinds[k] == "numbers"]
        # An id must not move up into the place of a feature that is empty or written in words.
        has_gap = len(without_ids) < len(numeric) and any(self._kinds[k] in ("text", "empty") for k in others)
        if inputs is None or (len(numeric) == inputs and not has_gap):
            return numeric
        if len(without_ids) == inputs:
            return without_ids
        beside = "" if label is None else f"beside the label in {self._listed([label])} "
        raise InputError(
            f"{self._source}: the network takes {inputs} values, but {beside}"
            f"there are {len(without_ids)} columns of features: {self._listed(without_ids) or 'none'}. "
            f"{self._passed_over([label, *without_ids])}".rstrip(". ")
        )

    def _warn_of_unused(self, used: Iterable[int | None]) -> None:
        if passed_over := self._passed_over(used):
            warnings.warn(f"{self._source}: {passed_over}", InputWarning, stacklevel=3)

    def _passed_over(self, used: Iterable[int | None]) -> str:
        left_out = sorted(set(range(self._width)).difference(used))
        return f"Passed over: {self._listed(left_out, with_kinds=True)}" if left_out else ""

    def _listed(self, columns: Iterable[int], with_kinds: bool = False) -> str:
        names = [
            (repr(self._header[k][:40]) if self._header and self._header[k] else f"column {k + 1}")
            + f" ({self._kinds[k]})" * with_kinds
            for k in columns
        ]
        return ", ".join(names if len(names) <= 12 else [*names[:6], "...", *names[-6:]])
