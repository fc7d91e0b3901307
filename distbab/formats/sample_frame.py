"""Labelled samples in a data frame, such as those of pandas and Polars."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from distbab.formats.sample_columns import Classifier, SampleColumns
from distbab.problem.errors import InputError

_MISSING = ("None", "nan", "<NA>", "NaT")  # as they print


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


class SampleFrame(SampleColumns):
    def __init__(self, frame: Any, classifier: Classifier) -> None:
        if not (len(frame) and len(frame.columns)):
            raise InputError("the data frame is empty")
        by_place = getattr(frame, "iloc", frame)  # two columns may have one name
        self._columns = [np.asarray(by_place[:, k]) for k in range(len(frame.columns))]
        self._values = [_as_numbers(column) for column in self._columns]
        super().__init__("the data frame", [str(n).strip() for n in frame.columns], len(self._columns), classifier)

    def samples(self, label_column: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The features and the labels."""
        label = self._label(label_column)
        if "" in (cells := self._cells(label)):
            raise InputError(f"{self._source}, row {cells.index('')}, {self._listed([label])}: the label is missing")
        return self.features(label), self._columns[label]

    def features(self, label: int | None = None) -> np.ndarray:
        features = self._features(label)
        for k in features:
            if not (is_number := np.isfinite(self._values[k])).all():
                row = int(np.argmin(is_number))
                cell = str(self._columns[k][row])[:40]
                raise InputError(f"{self._source}, row {row}, {self._listed([k])}: {cell!r} is not a number")
        self._warn_of_unused([label, *features])
        return np.stack([self._values[k] for k in features], 1)

    def _cells(self, column: int) -> list[str]:
        cells = self._columns[column].tolist()
        return ["" if not isinstance(cell, str) and str(cell) in _MISSING else str(cell).strip() for cell in cells]

    def _has_a_number(self, column: int) -> bool:
        return not np.isnan(self._values[column]).all()

    def _numbers(self, column: int) -> np.ndarray:
        return self._values[column][np.isfinite(self._values[column])]


def _as_numbers(column: np.ndarray) -> np.ndarray:
    """NaN where a cell holds none."""
    if column.dtype.kind in "biuf":
        return column
    return np.array([_number(cell) if column.dtype.kind in "OU" else math.nan for cell in column.tolist()])


def _number(cell: Any) -> float:
    try:
        return float(cell.replace("_", "?") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        return math.nan
