"""Labelled samples in a CSV file: which rows are samples, and which columns are their features and label."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from distbab.formats.tables import Rows, is_numeric, numbers_in, read_rows
from distbab.problem.errors import InputError, InputWarning

LABEL_NAMES = ("label", "labels", "class", "target", "y")
_ID_NAME = re.compile(
    r"(?!.*(class|label|target))(.*[ _.-])?(id|idx|index)|(row|sample|record|case|patient)(id)?|no\.?|nr\.?"
)


class SampleTable:
    """For a network with that many `inputs`, if known, which stores the labels `classes`."""

    def __init__(self, path: Path, label_column: str | None, inputs: int | None, classes: Collection[str]) -> None:
        self._path, self._inputs, self._classes = path, inputs, set(classes)
        self._words = {name.strip() for name in classes if not is_numeric(name)}
        self._header, self._rows = self._split(read_rows(path), {*LABEL_NAMES, (label_column or "y").lower()})
        self._names = [name.lower() for name in self._header]
        self._width = len(self._header) or max(len(cells) for _, cells in self._rows)
        self._kinds = [self._kind(column) for column in range(self._width)]
        self._label = self._guessed_label() if label_column is None else self._named_label(label_column)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The features and the labels."""
        features, label = self._features(), self._label
        if self._kinds[label] == "empty":
            raise InputError(f"{self._path}: the labels in {self._listed([label])} are all missing")
        needed = max([label, *features]) + 1
        for line, cells in self._rows:
            if not needed <= len(cells) <= self._width:
                raise InputError(f"{self._path}, line {line}: {len(cells)} values, but the table has {self._width}")
        if self._kinds[label] == "text" or self._holds_class_words(label):
            for line in (line for line, cells in self._rows if not cells[label]):
                raise InputError(f"{self._path}, line {line}, column {label + 1}: the label is missing")
            x, y = numbers_in(self._path, self._rows, features), np.array(self._cells(label))
        else:
            values = numbers_in(self._path, self._rows, [*features, label])
            x, y = values[:, :-1], values[:, -1]
        if passed_over := self._passed_over(features):
            warnings.warn(f"{self._path}: {passed_over}", InputWarning, stacklevel=2)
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

    def _kind(self, column: int) -> str:
        """One number makes a column numeric, so a broken cell is an error and does not hide a feature."""
        if not any(column < len(cells) and is_numeric(cells[column]) for _, cells in self._rows):
            return "text" if any(self._cells(column)) else "empty"
        if self._names and (not self._names[column] or self._names[column].startswith("unnamed:")):
            return "index"
        return "id" if self._names and _ID_NAME.fullmatch(self._names[column]) else "numbers"

    def _holds_class_words(self, column: int) -> bool:
        return bool(self._words) and not self._words.isdisjoint(self._cells(column))

    def _named_label(self, wanted: str) -> int:
        if wanted.lower() in self._names:
            return self._names.index(wanted.lower())
        filled = [k for k in range(self._width) if self._kinds[k] != "empty"]
        by_place = {"first": filled[0], "last": filled[-1]} | {str(k + 1): k for k in range(self._width)}
        if wanted not in by_place:
            raise InputError(f"{self._path}: there is no column {wanted!r}")
        return by_place[wanted]

    def _guessed_label(self) -> int:
        numeric = [k for k, kind in enumerate(self._kinds) if kind in ("numbers", "id")]
        if self._inputs is not None and len(numeric) > self._inputs + 1:
            numeric = [k for k in numeric if self._kinds[k] != "id"]
        candidates = (
            [k for k, name in enumerate(self._names) if name in LABEL_NAMES]
            or [k for k in range(self._width) if self._holds_class_words(k)]
            or [k for k in {*numeric[:1], *numeric[-1:]} if self._may_be_classes(k)]
        )
        if len(candidates) != 1:
            raise InputError(
                f"{self._path}: cannot tell which column is the label: say with --label-column first, last or a name"
            )
        return candidates[0]

    def _may_be_classes(self, column: int) -> bool:
        """A broken cell does not count: it is reported later, with its line."""
        values = numbers_in(self._path, [r for r in self._rows if is_numeric("".join(r[1][column:][:1]))], [column])
        return all(value % 1 == 0 and (value >= 0 or f"{value:.0f}" in self._classes) for value in np.unique(values))

    def _features(self) -> list[int]:
        """A numeric column is left out only if its name says id, and the network has no room for it."""
        inputs, others = self._inputs, [k for k in range(self._width) if k != self._label]
        numeric = [k for k in others if self._kinds[k] in ("numbers", "id")]
        without_ids = [k for k in numeric if self._kinds[k] == "numbers"]
        # An id must not move up into the place of a feature that is empty or written in words.
        has_gap = len(without_ids) < len(numeric) and any(self._kinds[k] in ("text", "empty") for k in others)
        if inputs is None or (len(numeric) == inputs and not has_gap):
            return numeric
        if len(without_ids) == inputs:
            return without_ids
        raise InputError(
            f"{self._path}: the network takes {inputs} values, but beside the label in {self._listed([self._label])} "
            f"there are {len(without_ids)} columns of features: {self._listed(without_ids) or 'none'}. "
            f"{self._passed_over(without_ids)}".rstrip(". ")
        )

    def _passed_over(self, features: list[int]) -> str:
        left_out = sorted(set(range(self._width)) - {self._label, *features})
        return f"Passed over: {self._listed(left_out, with_kinds=True)}" if left_out else ""

    def _listed(self, columns: Iterable[int], with_kinds: bool = False) -> str:
        names = [
            (repr(self._header[k][:40]) if self._header and self._header[k] else f"column {k + 1}")
            + f" ({self._kinds[k]})" * with_kinds
            for k in columns
        ]
        return ", ".join(names if len(names) <= 12 else [*names[:6], "...", *names[-6:]])
