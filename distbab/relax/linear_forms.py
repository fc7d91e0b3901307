"""What linear upper bounds on a case's rows say about a small box: a bound, and a smaller box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import PEAK, Work
from distbab.bounds.ball_peaks import misses_ball, peak_on_ball
from distbab.bounds.cases import GOAL, SIDE, UNUSED
from distbab.bounds.rounding import TINY
from distbab.bounds.unit_ball import UnitBall
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import store

MIXING_STEPS = 6


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Forms(NamedTuple):
    """Each row is at most `slopes[v, row] . t + offsets[v, row]`, for every variant `v`."""

    slopes: np.ndarray  # (variants, rows, inputs)
    offsets: np.ndarray
    terms: np.ndarray  # (variants, rows, inputs): the looseness that each input is blamed for
    mixed: np.ndarray  # (inputs,) the slopes of the combination that gave the bound
    mixed_terms: np.ndarray
    recipe: np.ndarray  # (MIXING_STEPS + 1, 3): the variant, row and weight of each part of `mixed`
    mixed_offset: np.ndarray  # (1,)
    peaks: np.ndarray  # (variants, rows): each form's maximum on the node, within the ball

    @staticmethod
    def empty(variants: int, rows: int, inputs: int) -> Forms:
        shape = variants, rows, inputs
        return Forms(
            np.zeros(shape),
            np.zeros(shape[:2]),
            np.zeros(shape),
            np.zeros(inputs),
            np.zeros(inputs),
            np.zeros((MIXING_STEPS + 1, 3)),
            np.zeros(1),
            np.zeros(shape[:2]),
        )


@inlined
def _margin(slopes: np.ndarray, offset: float) -> float:
    """More than the rounding error of a few operations on the form, as `t` is in [-1, 1]."""
    size = abs(offset)
    for slope in slopes:
        size += abs(slope)
    return float(size * (len(slopes) + 8) * 2.0**-50 + TINY)


@inlined
def _maximum(slopes: np.ndarray, offset: float, box: Box) -> float:
    total = offset + _margin(slopes, offset)
    for i in range(len(slopes)):
        total += slopes[i] * (box.upper[i] if slopes[i] > 0 else box.lower[i])
    return total


@compiled
def _clip(slopes: np.ndarray, offset: float, box: Box) -> bool:
    """Shrink the box around the points where the form is at least 0. False if there are none."""
    room = _maximum(slopes, offset, box)
    if room < 0:
        return False
    for i in range(len(slopes)):
        reach = room / abs(slopes[i]) + 2.0**-50
        if reach < box.upper[i] - box.lower[i]:
            if slopes[i] > 0:
                box.lower[i] = max(box.lower[i], box.upper[i] - reach)
            else:
                box.upper[i] = min(box.upper[i], box.lower[i] + reach)
    return True


@compiled
def _best_weight(mixed: np.ndarray, slopes: np.ndarray, offset: float, box: Box) -> float:
    """The `w >= 0` with the least maximum of `mixed + w * form`. It lies where a slope turns."""
    best, lowest = 0.0, np.inf
    for turning in range(len(slopes)):
        weight = -mixed[turning] / slopes[turning]
        if 0 < weight < np.inf:
            total = weight * offset
            for i in range(len(slopes)):
                slope = mixed[i] + weight * slopes[i]
                total += slope * (box.upper[i] if slope > 0 else box.lower[i])
            if total < lowest:
                best, lowest = weight, total
    return best


@compiled
def _mix(forms: Forms, roles: np.ndarray, cutoff: float, box: Box, offset: float, step: int) -> float:
    """Add to `forms.mixed` the form that its maximiser violates most. Returns the new offset."""
    mixed, worst, chosen, chosen_row, chosen_offset = forms.mixed, 0.0, -1, 0, 0.0
    for variant in range(len(forms.offsets)):
        for row in range(len(roles)):
            if roles[row] == UNUSED:
                continue
            shifted = forms.offsets[variant, row] - (cutoff if roles[row] == GOAL else 0.0)
            value, spread = shifted, TINY
            for i in range(len(mixed)):
                value += forms.slopes[variant, row, i] * (box.upper[i] if mixed[i] > 0 else box.lower[i])
                spread += abs(forms.slopes[variant, row, i]) * (box.upper[i] - box.lower[i])
            if value / spread < worst:
                worst, chosen, chosen_row, chosen_offset = value / spread, variant, row, shifted
    if chosen < 0:
        return np.nan
    slopes = forms.slopes[chosen, chosen_row]
    weight = _best_weight(mixed, slopes, chosen_offset, box)
    if weight == 0:
        return np.nan
    forms.recipe[step, 0], forms.recipe[step, 1], forms.recipe[step, 2] = chosen, chosen_row, weight
    offset += weight * (chosen_offset + _margin(slopes, chosen_offset)) + _margin(mixed, offset)
    for i in range(len(mixed)):
        mixed[i] += weight * slopes[i]
        forms.mixed_terms[i] += weight * forms.terms[chosen, chosen_row, i]
    return offset


@compiled
def bound_case(forms: Forms, roles: np.ndarray, cutoff: float, box: Box) -> float:
    """Bound the case's value where it is at least `cutoff`, and clip `box` to such points."""
    variants, rows, inputs = forms.slopes.shape
    bound, best, best_row = np.inf, -1, 0
    for variant in range(variants):
        for row in range(rows):
            if roles[row] == GOAL:
                highest = _maximum(forms.slopes[variant, row], forms.offsets[variant, row], box)
                if highest < bound:
                    bound, best, best_row = highest, variant, row
    for step in range(MIXING_STEPS + 1):
        forms.recipe[step, 0] = forms.recipe[step, 1] = forms.recipe[step, 2] = 0
    if bound < cutoff:
        return bound
    forms.recipe[0, 0], forms.recipe[0, 1], forms.recipe[0, 2] = max(best, 0), best_row, best >= 0
    for variant in range(variants):
        for row in range(rows):
            shifted = forms.offsets[variant, row] - (cutoff if roles[row] == GOAL else 0.0)
            if roles[row] != UNUSED and not _clip(forms.slopes[variant, row], shifted, box):
                return -np.inf
    for i in range(inputs):
        forms.mixed[i] = forms.slopes[best, best_row, i] if best >= 0 else 0.0
        forms.mixed_terms[i] = forms.terms[best, best_row, i] if best >= 0 else 0.0
    offset = forms.mixed_offset[0] = forms.offsets[best, best_row] if best >= 0 else np.nan
    for step in range(MIXING_STEPS + 1):
        if step:
            offset = _mix(forms, roles, cutoff, box, offset, step)
        if np.isnan(offset):
            break
        highest, forms.mixed_offset[0] = _maximum(forms.mixed, offset, box), offset
        if highest < bound:
            bound = highest
        if bound < cutoff:
            break
        if not _clip(forms.mixed, offset - cutoff, box):
            return -np.inf
    return bound


@compiled
def bound_case_on_ball(ball: UnitBall, forms: Forms, roles: np.ndarray, bound: float, box: Box, work: Work) -> float:
    """Lower what `bound_case` has left open. The first lane of `work.values` gets the point that attains it."""
    for i in range(len(forms.mixed)):
        store(work.values, i, forms.mixed[i])
        work.used[i] = True
    peak_on_ball(ball, work.values, work.used, box.lower, box.upper, work.scalars, PEAK, True)
    highest = forms.mixed_offset[0] + _margin(forms.mixed, forms.mixed_offset[0]) + work.scalars[PEAK, 0]
    if highest < bound:
        bound = highest
    for variant in range(len(forms.peaks)):
        for row in range(len(roles)):
            if roles[row] == SIDE and forms.peaks[variant, row] < 0:
                return -np.inf
            if roles[row] == GOAL and forms.peaks[variant, row] < bound:
                bound = forms.peaks[variant, row]
    return -np.inf if misses_ball(ball, box.lower, box.upper) else bound
