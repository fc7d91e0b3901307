"""Input splits: what linear bounds on a case's rows leave of each node's box."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distbab.proof.passes import highest
from distbab.proof.reader import UNDERFLOW


def _margin(slopes: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """More than the rounding of one sum or product of these forms, as `t` lies in [-1, 1]."""
    return (np.abs(slopes).sum(0) + np.abs(offset)) * (len(slopes) + 4) * 2.0**-51 + UNDERFLOW


def remaining_box(
    slopes: np.ndarray, offsets: np.ndarray, rows: list[int], recipe: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    in_ball: Callable[..., np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Whether the case is refuted on each node, and otherwise a box that holds all points that meet it.

    Where the case is met, `slopes[v, row] . t + offsets[v, row] >= 0` for each of its `rows` and each
    slope rule `v`, and so is any mixture with weights of at least 0. `recipe`, of shape
    (nodes, steps, 3), gives the rule, row and weight that each step adds to the mixture.
    `in_ball` is `highest` for the part of a box in the region's ball, and is tried on the box that is left.
    """
    nodes, refuted = np.arange(lower.shape[1]), np.zeros(lower.shape[1], bool)

    def clip(slope: np.ndarray, offset: np.ndarray) -> None:
        nonlocal lower, upper
        room = highest(slope, offset + _margin(slope, offset), lower, upper)
        refuted[room < 0] = True
        reach = room / np.abs(slope) + 2.0**-50
        lower, upper = (
            np.where((slope > 0) & (reach < upper - lower), upper - reach, lower),
            np.where((slope < 0) & (reach < upper - lower), lower + reach, upper),
        )

    for rule in range(len(slopes)):
        for row in rows:
            clip(slopes[rule, row], offsets[rule, row])
    mixed, mixed_offset = 0 * lower, np.zeros(len(nodes))
    for rules, step_rows, weight in recipe.transpose(1, 2, 0):
        weight = np.where(np.isin(step_rows, rows), weight.clip(0), 0)
        if weight.any():
            at = rules.astype(int), step_rows.astype(int)
            slope, offset = slopes[*at, :, nodes].T, offsets[*at, nodes]
            mixed_offset += weight * (offset + _margin(slope, offset)) + _margin(mixed, mixed_offset)
            mixed += weight * slope
            clip(mixed, mixed_offset)
    if in_ball:
        forms = [(slopes[rule, row], offsets[rule, row]) for rule in range(len(slopes)) for row in rows]
        for slope, offset in (mixed, mixed_offset), *forms:
            refuted |= in_ball(slope, offset + _margin(slope, offset), lower, upper) < 0
    return refuted, lower, upper
