"""Forward bounds on many boxes at once.

An array of bands has the shape (variables, slopes + 2, boxes). A variable is within `RADIUS` of
`MIDDLE + slopes . t`. A band is *padded* once its radius also holds the rounding of whatever reads it.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from distbab.problem.network import LINEAR, PRODUCT, RELU, Network
from distbab.proof.blocks import as_csr, for_products
from distbab.proof.curves import Curve
from distbab.proof.reader import LARGEST, UNDERFLOW, require

MIDDLE, RADIUS, SLOPES = -2, -1, slice(-2)
FLAT = 1e-9


def reach(bands: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(bands[:, SLOPES]).sum(1) + bands[:, RADIUS])


def pad(bands: np.ndarray, rounding: float) -> np.ndarray:
    """In place. Marks the boxes on which all are of a size that the allowances hold for."""
    size = np.abs(bands).sum(1)
    bands[:, RADIUS] += rounding * size + UNDERFLOW
    return np.asarray((size < LARGEST).all(0))


class Affine:
    """Rows over all variables. What they take from the still ones is added up once for each box."""

    def __init__(self, rows: sparse.csr_array, bias: np.ndarray, is_read: np.ndarray, rounding: float) -> None:
        """It reads the variables that `is_read` marks, and numbers them by their order."""
        columns = np.flatnonzero(is_read & (np.bincount(rows.indices, minlength=len(is_read)) > 0))
        self._places, self._bias, self._rounding = (np.cumsum(is_read) - 1)[columns], bias[:, None], rounding
        self._weights = for_products(rows[:, columns])
        self._absolute = abs(self._weights)

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        _, width, boxes = bands.shape
        result = np.empty((len(self._bias), width, boxes))
        for column in range(width):
            weights = self._absolute if column == width - 1 else self._weights
            result[:, column] = weights @ bands[self._places, column]
        if self._bias.any():
            result[:, MIDDLE] += self._bias
            result[:, RADIUS] += self._rounding * np.abs(self._bias)
        return result


class BandPasses:
    """A variable *moves* if one of `inputs` reaches it. The others are *still*."""

    def __init__(self, network: Network, inputs: np.ndarray, wanted: np.ndarray, rounding: float) -> None:
        """`wanted` are the variables whose bands `on_pieces` gives."""
        require(not any(layer.convolutions for layer in network.layers), "a layer with convolutions has no bands")
        starts, self._rounding = network.layer_starts.tolist(), rounding
        moves = self._moves = np.zeros(starts[-1], bool)
        moves[inputs] = True
        self._inputs, arguments = network.input_size, []
        for layer, span in zip(network.layers, pairwise(starts), strict=True):
            if layer.factors is not None:
                own = [_picks(factors, len(moves)) for factors in layer.factors.T]
            else:
                own = [as_csr(layer.matrix, len(moves))]
            for rows in own:
                require(rows.indices < span[0], "a row depends on a later layer")
                moves[slice(*span)] |= abs(rows) @ moves > 0
            arguments.append((layer, moves[slice(*span)], own))

        self._still_steps: list[tuple[str | Curve, list[Affine]]] = []
        self._moving_steps: list[tuple[str | Curve, list[tuple[Affine, Affine]]]] = []
        for layer, its_moves, own in arguments:
            is_plain = layer.function in (LINEAR, RELU, PRODUCT)
            function = layer.function if is_plain else Curve(layer.function, layer.parameter)
            bias = np.zeros(len(its_moves)) if layer.function == PRODUCT else layer.bias
            if len(still := np.flatnonzero(~its_moves)):
                maps = [Affine(rows[still], bias[still], ~moves, rounding) for rows in own]
                self._still_steps.append((function, maps))
            if len(moving := np.flatnonzero(its_moves)):
                self._moving_steps.append((function, [self._split(rows[moving], bias[moving]) for rows in own]))
        self._wanted = self._split(_picks(wanted, len(moves)), np.zeros(len(wanted)))
        self.moving_count = int(moves.sum())

    def _split(self, rows: sparse.csr_array, bias: np.ndarray) -> tuple[Affine, Affine]:
        return Affine(rows, bias, ~self._moves, self._rounding), Affine(rows, 0 * bias, self._moves, self._rounding)

    def enter(self, points: np.ndarray) -> None:
        """Take on these boxes. `points` has the shape (inputs, boxes), and its moving inputs are not read."""
        x = points[~self._moves[: self._inputs]]
        bands, end = np.zeros((len(self._moves) - self.moving_count, 2, x.shape[1])), len(x)
        bands[:end, MIDDLE] = x
        self._is_bounded = pad(bands[:end], self._rounding)
        for function, maps in self._still_steps:
            y = self._apply(function, [affine(bands) for affine in maps], self._is_bounded)
            bands[end : (end := end + len(y))] = y
        pairs = [self._wanted, *(pair for _, its_pairs in self._moving_steps for pair in its_pairs)]
        self._from_still = {moving: still(bands) for still, moving in pairs}

    def on_pieces(self, box: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the moving inputs' bands on pieces of these boxes: the wanted bands, padded, and where they hold."""

        def argument(affine: Affine) -> np.ndarray:
            z = affine(bands)
            z[:, MIDDLE:] += self._from_still[affine].take(box, 2)
            return z

        bands, end = np.empty((self.moving_count, *x.shape[1:])), len(x)
        bands[:end] = x
        is_bounded = self._is_bounded[box] & pad(bands[:end], self._rounding)
        for function, pairs in self._moving_steps:
            y = self._apply(function, [argument(moving) for _, moving in pairs], is_bounded)
            bands[end : (end := end + len(y))] = y
        return argument(self._wanted[1]), is_bounded

    def _apply(self, function: str | Curve, arguments: list[np.ndarray], is_bounded: np.ndarray) -> np.ndarray:
        """Padded. It clears `is_bounded` for the boxes on which there is no bound."""
        z = _product(*arguments) if function == PRODUCT else arguments[0]
        is_bounded &= pad(z, self._rounding)
        if function in (LINEAR, PRODUCT):
            return z
        lower, upper = z[:, MIDDLE] - (distance := reach(z)), z[:, MIDDLE] + distance
        if isinstance(function, Curve):
            slope, below, above = _curve_band(function, lower, upper, is_level=z.shape[1] == 2)
            z[:, RADIUS] *= np.sign(slope)
        else:
            slope = (upper / (upper - lower)).clip(0, 1)
            below, above = np.zeros(1), np.maximum(-slope * lower, (1 - slope) * upper).clip(0)
        z *= slope[:, None]
        z[:, MIDDLE] += (above + below) / 2
        z[:, RADIUS] += (above - below) / 2 + self._rounding * np.abs(below)
        is_bounded &= pad(z, self._rounding)
        return z


def _picks(variables: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(variables)), variables, np.arange(len(variables) + 1)), (len(variables), size))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """About the middles, `a b = ma mb + ma db + mb da + da db`."""
    ma, mb = a[:, MIDDLE], b[:, MIDDLE]
    product = a * mb[:, None] + b * ma[:, None]
    product[:, MIDDLE] = ma * mb
    product[:, RADIUS] = np.abs(ma) * b[:, RADIUS] + np.abs(mb) * a[:, RADIUS] + reach(a) * reach(b)
    return np.asarray(product)


def _curve_band(
    curve: Curve, lower: np.ndarray, upper: np.ndarray, is_level: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A slope, and the range of `f(z) - slope z`, which is NaN outside the domain."""
    (below, above), slope = curve.image(lower, upper), np.zeros(lower.shape)
    slopes = above - below > FLAT * np.maximum(-below, above)
    if not (is_level or curve.is_step) and slopes.any():
        low, high = lower[slopes], upper[slopes]
        slope[slopes] = chord = (curve.image(high, high) - curve.image(low, low)).mean(0) / (high - low)
        ones = np.ones(len(chord))
        below[slopes], above[slopes] = -curve.peak(-ones, -chord, low, high), curve.peak(ones, chord, low, high)
    return slope, below, above
