"""Labelled samples in a CSV file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from distbab.formats.sample_columns import LABEL_NAMES, Classifier, SampleColumns
from distbab.formats.tables import Rows, is_numeric, numbers_in, read_table
from distbab.problem.errors import InputError


class SampleTable(SampleColumns):
    def __init__(self, path: Path, label_column: str | None, classifier: Classifier) -> None:
        self._path, self._label_column, self._words = path, label_column, classifier.class_words
        rows, self._separator = read_table(path, self._words)
        header, self._rows = self._split(rows, {*LABEL_NAMES, (label_column or "y").lower()})
        super().__init__(path, header, len(header) or max(len(cells) for _, cells in self._rows), classifier)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The features and the labels."""
        label = self._label(self._label_column)
        features = self._features(label)
        needed = max([label, *features]) + 1
        for line, cells in self._rows:
            if not needed <= len(cells) <= self._width:
                raise InputError(f"{self._path}, line {line}: {len(cells)} values, but the table has {self._width}")
        if self._kinds[label] == "text" or self._holds_class_words(label):
            if unlabelled := [line for line, cells in self._rows if not cells[label]]:
                raise InputError(f"{self._path}, line {unlabelled[0]}, column {label + 1}: the label is missing")
            x, y = numbers_in(self._path, self._rows, features, self._separator), np.array(self._cells(label))
        else:
            values = numbers_in(self._path, self._rows, [*features, label], self._separator)
            x, y = values[:, :-1], values[:, -1]
        self._warn_of_unused([label, *features])
        return x, y

    def _split(self, rows: Rows, label_names: set[str]) -> tuple[list[str], Rows]:
        """Above the samples there may be titles, a header such as `0,1,2,label`, and a row of units."""
        last_pattern = [is_numeric(cell) for cell in rows[-1][1]] if rows else []

        def names_the_label(cells: list[str]) -> bool:
            words = [cell for cell in cells if cell and not is_numeric(cell)]
            return any(w.lower() in label_names and (w not in self._words or len(words) == len(cells)) for w in words)

        def is_sample(cells: list[str]) -> bool:
            """One with gaps is still a sample, and is not passed over."""
            pattern = [is_numeric(cell) for cell in cells]
            words = sum(map(bool, cells)) - sum(pattern)
            is_like_the_last = pattern[: len(last_pattern)] == last_pattern[: len(pattern)]
            looks_right = 2 * words <= len(cells) or is_like_the_last or not self._words.isdisjoint(cells)
            return len(cells) > 1 and any(pattern) and looks_right and not names_the_label(cells)

        first = next((i for i, (_, cells) in enumerate(rows) if is_sample(cells)), None)
        if first is None:
            raise InputError(f"{self._path}: no row holds a sample: expected numbers, and a label, on each")
        width = len(rows[first][1])
        for above in reversed(range(first)):
            if len(rows[above][1]) >= width and names_the_label(rows[above][1]):
                first = next(i for i in range(above + 1, first + 1) if any(map(is_numeric, rows[i][1])))
                return rows[above][1], rows[first:]
        return rows[first - 1][1] if first and len(rows[first - 1][1]) >= width else [], rows[first:]

    def _cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self._rows]

    def _has_a_number(self, column: int) -> bool:
        return any(column < len(cells) and is_numeric(cells[column]) for _, cells in self._rows)

    def _numbers(self, column: int) -> np.ndarray:
        rows = [row for row, cell in zip(self._rows, self._cells(column), strict=True) if is_numeric(cell)]
        return numbers_in(self._path, rows, [column])
