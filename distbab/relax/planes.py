"""The linear constraints that a node's ranges put on each neuron of a core with curves or products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.core import Core
from distbab.bounds.envelopes import GAP_OVER, LINES, Y_HIGH, Y_LOW
from distbab.bounds.nonlinear import CORNER_ERROR, CURVE, RELU
from distbab.bounds.outline import Outline
from distbab.bounds.rounding import TINY

PER_RELU, PER_CURVE, PER_PRODUCT = 2, 6, 4


class Planes(NamedTuple):
    """Each is `side * (slopes . operands + offset - y[neuron]) >= 0`, but for the rounding of its numbers.

    A ReLU has its triangle's two sloping sides, a curve three lines on each side, and a product McCormick's four
    planes. All nodes of a core have the same planes in the same order.
    """

    neuron: np.ndarray
    side: np.ndarray
    operands: np.ndarray  # (planes, 2) places in `(t, y)` followed by `z`: a product's factors, or else `z` twice
    slopes: np.ndarray  # (planes, 2)
    offset: np.ndarray

    def combined(self, core: Core, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A sum of planes as `constant - (c y - lam z)` for each neuron: `c`, and `lam` with `mu` after it."""
        c, lam, mu = (
            np.bincount(self.neuron, weights * self.side * part, core.size).astype(float)
            for part in (1, *self.slopes.T)
        )
        return c[core.inputs :], np.append(lam[core.inputs :], mu[core.products])


class Enclosure(NamedTuple):
    least: np.ndarray  # (size,) of each `t` and `y`
    most: np.ndarray
    planes: Planes


def enclose(core: Core, outline: Outline, lower: np.ndarray, upper: np.ndarray) -> Enclosure:
    """For the node with these bounds on `t` and `z`. A product's range comes from its factors' alone."""
    assert core.envelopes
    envelopes, link = core.envelopes.at(outline, lower, upper), core.envelopes.nonlinear.link
    least, most = value_ranges(core, lower, upper, envelopes)

    relus = np.flatnonzero(core.kind == RELU)[:, None]
    chord = most[relus] / np.maximum(most[relus] - lower[relus].clip(max=0), 1e-300)
    slopes = np.hstack([chord, np.ones_like(chord)])
    triangles = _lines(core, relus, np.array([1, -1]), slopes, chord * lower[relus].clip(max=0) * [-1, 0])

    curves = np.flatnonzero(core.kind == CURVE)
    lines = envelopes[core.envelopes.place[curves], LINES:GAP_OVER]
    bands = _lines(core, curves[:, None], np.repeat([1, -1], 3), lines[:, ::2], lines[:, 1::2])

    factors = link[core.products]
    a, b = (part.T for part in corners(core, least, most))
    margin = CORNER_ERROR * np.abs(a * b) + TINY
    least[core.products], most[core.products] = (a * b - margin).min(1), (a * b + margin).max(1)
    mccormick = Planes(
        core.products.repeat(PER_PRODUCT), np.tile([-1, 1, 1, -1], len(factors)), factors.repeat(PER_PRODUCT, 0),
        np.stack([b.ravel(), a.ravel()], 1), -(a * b).ravel(),
    )  # fmt: skip
    return Enclosure(least, most, Planes(*map(np.concatenate, zip(triangles, bands, mccormick, strict=True))))


def value_ranges(
    core: Core, lower: np.ndarray, upper: np.ndarray, envelopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each `t` and `y`, on the node that has these envelopes."""
    assert core.envelopes
    least, most = (np.where(core.kind == RELU, side.clip(0), side) for side in (lower, upper))
    least[core.envelopes.variables], most[core.envelopes.variables] = envelopes[:, Y_LOW], envelopes[:, Y_HIGH]
    return least, most


def corners(core: Core, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape (4, products): the two factors at each corner of their ranges."""
    assert core.nonlinear
    a, b = core.nonlinear.link[core.products].T
    return np.stack([least[a], least[a], most[a], most[a]]), np.stack([least[b], most[b], least[b], most[b]])


def _lines(core: Core, neuron: np.ndarray, side: np.ndarray, slope: np.ndarray, offset: np.ndarray) -> Planes:
    neuron, side, slope, offset = (part.ravel() for part in np.broadcast_arrays(neuron, side, slope, offset))
    return Planes(neuron, side, np.stack([core.size + neuron] * 2, 1), np.stack([slope, 0 * slope], 1), offset)
