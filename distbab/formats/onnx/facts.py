"""What the layers alone tell of each variable, at every input where the network is defined."""

from __future__ import annotations

import numpy as np

from distbab.problem.functions import Domain
from distbab.problem.network import LINEAR, Layer
from distbab.problem.rows import Rows

_WHOLE, _NOT_NEGATIVE, _FACTOR = 1, 2, 4


class Facts:
    """Follows a list of layers as it grows, but only when it is asked: a ReLU network never does."""

    def __init__(self, input_size: int, layers: list[Layer], roundings: list[int]) -> None:
        self._layers, self._roundings, self._seen = layers, roundings, 0
        self._flags = np.zeros(input_size, np.uint8)
        self.has_gaps = False  # whether a curve so far may be undefined

    def are_whole(self, rows: Rows) -> bool:
        """Whether these rows, if they are exact, take only integer values."""
        self.catch_up()
        return self._are_whole(rows)

    def never_negative(self, rows: Rows) -> np.ndarray:
        self.catch_up()
        return self._never_negative(rows)

    def may_be_factors(self, variables: np.ndarray) -> np.ndarray:
        self.catch_up()
        return np.asarray(self._flags[variables] & _FACTOR > 0)

    def catch_up(self) -> None:
        for layer, roundings in zip(self._layers[self._seen :], self._roundings[self._seen :], strict=True):
            self._flags = np.concatenate([self._flags, self._of_layer(layer, roundings).astype(np.uint8)])
            self._seen += 1

    def _of_layer(self, layer: Layer, roundings: int) -> np.ndarray:
        if layer.factors is not None:
            return np.asarray(np.bitwise_and(*self._flags[layer.factors.T]) & (_WHOLE | _NOT_NEGATIVE))
        lowest = np.full(len(layer.bias), -np.inf) if layer.limits is None else layer.limits[0]
        if curve := layer.curve:
            inside = lowest >= 0 if curve.domain == Domain.NOT_NEGATIVE else lowest > 0
            self.has_gaps |= curve.domain != Domain.ALL and not inside.all()
            is_whole = layer.function in ("step", "sign", "floor", "round")
            return np.full(len(lowest), _FACTOR | _WHOLE * is_whole | _NOT_NEGATIVE * (curve.image[0] >= 0))
        is_whole = not roundings and bool((layer.bias % 1 == 0).all()) and self._are_whole(layer.rows)
        if layer.function != LINEAR:
            return np.full(len(lowest), _WHOLE * is_whole | _NOT_NEGATIVE)
        not_negative = (lowest >= 0) | ((layer.bias >= 0) & self._never_negative(layer.rows))
        return np.asarray(_FACTOR | _WHOLE * is_whole | _NOT_NEGATIVE * not_negative)

    def _are_whole(self, rows: Rows) -> bool:
        return bool((self._flags[rows.variables()] & _WHOLE).all() and (np.rint(w := rows.weights()) == w).all())

    def _never_negative(self, whole: Rows) -> np.ndarray:
        rows = whole.matrix
        doubtful = (rows.values < 0) | (self._flags[rows.columns] & _NOT_NEGATIVE == 0)
        clear, filled = np.ones(rows.height, bool), rows.counts > 0
        if filled.any():
            clear[filled] = ~np.logical_or.reduceat(doubtful, rows.starts[:-1][filled])
        for part in whole.convolutions:
            of_weights = part._replace(filters=1.0 * (part.filters < 0)).counts()
            of_variables = part._replace(filters=1.0 * (part.filters > 0)).times(self._flags & _NOT_NEGATIVE == 0)
            clear[part.rows] &= of_weights + of_variables == 0
        return clear
