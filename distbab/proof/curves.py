"""The extremes of a function from the table over ranges of `z`. Where there is no bound, the answer is NaN."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from distbab.proof.functions import TABLE
from distbab.proof.reader import LARGEST, UNDERFLOW, require

ACCURACY = 2.0**-46  # of a value, as a share of |f| + |z f'|
FAR = 2.0**48  # beyond this, floats are too sparse to follow a wave
MAX_STEPS = 200


class _Point(NamedTuple):
    z: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    error: np.ndarray  # of the value

    def height(self, c: np.ndarray, lam: np.ndarray) -> np.ndarray:
        return c * self.value - lam * self.z + np.abs(c) * self.error


class Curve:
    def __init__(self, name: str, parameter: float) -> None:
        require(name in TABLE, f"the checker does not know the function {name}")
        self.name, self._entry, self._parameter = name, TABLE[name], float(parameter)
        require(isfinite(parameter) and self._entry.takes(parameter), f"{name} cannot have the parameter {parameter}")
        self.is_step, self._repeats = self._entry.slope is None, self._entry.period < inf

    @property
    def is_total(self) -> bool:
        return bool(np.all(self._entry.covers(np.array(-inf), np.array(inf))))

    def image(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The least and the greatest value, along a new first axis."""
        low, high = self._at(lower), self._at(upper)
        least = np.minimum(low.value - low.error, high.value - high.error)
        most = np.maximum(low.value + low.error, high.value + high.error)
        if self.is_step:
            least, most = low.value, high.value
        else:
            for z in self._breaks(lower, upper):
                if (inside := (lower < z) & (z < upper)).any():
                    point = self._at(z)
                    least = np.where(inside, np.minimum(least, point.value - point.error), least)
                    most = np.where(inside, np.maximum(most, point.value + point.error), most)
            if self._repeats:
                whole = (np.maximum(-lower, upper) > FAR) | (upper - lower > self._entry.period * 1.25)
                least, most = np.where(whole, -inf, least), np.where(whole, inf, most)
        return np.where(self._is_bounded(low, high), np.clip([least, most], *self._entry.image), np.nan)

    def slopes(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The least and the greatest slope of a chord within each range, along a new first axis."""
        require(self.is_total and not (self.is_step or self._repeats), f"the slopes of {self.name} are not known")
        beside = (np.nextafter(z, side) for z in self._entry.breaks for side in (-inf, inf))
        slopes = np.array([self._slope(z) for z in (lower, upper, *(np.clip(z, lower, upper) for z in beside))])
        error = 2.0**-40 * (1 + np.abs(slopes).max(0))
        return np.array([slopes.min(0) - error, slopes.max(0) + error])

    def peak(self, c: np.ndarray, lam: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """At least the greatest `c f(z) - lam z`, but for the rounding of `lam z`, which the row's slack pays."""
        low, high = self._at(lower), self._at(upper)
        best = np.maximum(low.height(c, lam), high.height(c, lam))
        best = np.where(self._is_bounded(low, high), best, np.nan)
        if self._repeats:
            # A period further on, the height has changed by a constant. So it peaks within a period of one end.
            period = self._entry.period
            rise = np.diff(self._value(np.array([0.0, period])))[0] if self.is_step else 0
            falls = c * rise <= lam * period
            lower, upper = (
                np.where(falls, lower, np.maximum(lower, upper - 1.25 * period)),
                np.where(falls, np.minimum(upper, lower + 1.25 * period), upper),
            )
        if self.is_step:
            return self._with_jumps(best, c, lam, lower, upper)
        if self._repeats:
            low, high = self._at(lower), self._at(upper)
            band = np.maximum(*(c * end for end in self._entry.image)) + np.maximum(-lam * lower, -lam * upper)
            best = np.maximum(best, np.maximum(low.height(c, lam), high.height(c, lam)))
            best = np.where(np.maximum(-lower, upper) > FAR, np.maximum(best, band + ACCURACY * np.abs(c)), best)
        return self._with_crests(best, c, lam, low, high)

    def _value(self, z: np.ndarray) -> np.ndarray:
        return self._entry.value(z, self._parameter)

    def _slope(self, z: np.ndarray) -> np.ndarray:
        return self._entry.slope(z, self._parameter) if self._entry.slope else np.zeros_like(z)

    def _at(self, z: np.ndarray) -> _Point:
        z = z + 0.0  # a root's slope at -0.0 would have the wrong sign
        value, slope = self._value(z), self._slope(z)
        # Only a power or a logarithm is infinitely steep, and those are accurate relative to their value.
        spread = np.where(np.isinf(slope), 0, np.abs(z * slope))
        return _Point(z, value, slope, ACCURACY * (np.abs(value) + spread) + 1e3 * UNDERFLOW)

    def _is_bounded(self, low: _Point, high: _Point) -> np.ndarray:
        in_order = (low.z > -LARGEST) & (low.z <= high.z) & (high.z < LARGEST)
        return in_order & self._entry.covers(low.z, high.z) & (np.maximum(abs(low.value), abs(high.value)) < LARGEST)

    def _breaks(self, lower: np.ndarray, upper: np.ndarray) -> Iterator[np.ndarray]:
        """In rising order. Of those that repeat, all in the range that lie within 1.25 periods of `lower`."""
        entry = self._entry
        if not self._repeats:
            yield from np.array(entry.breaks, float)[:, None]
            return
        before = np.floor((lower - entry.breaks[0]) / entry.spacing)
        for count in range(int(1.25 * entry.period / entry.spacing) + 3):
            z = entry.breaks[0] + (before + count) * entry.spacing
            if not (z <= upper).any():
                return
            yield z

    def _with_jumps(
        self, best: np.ndarray, c: np.ndarray, lam: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        for z in self._breaks(lower, upper):
            place = z.clip(lower, upper)
            for side in np.nextafter(z, -inf), z, np.nextafter(z, inf):
                best = np.maximum(best, self._at(side.clip(lower, upper))._replace(z=place).height(c, lam))
        return best

    def _with_crests(self, best: np.ndarray, c: np.ndarray, lam: np.ndarray, low: _Point, high: _Point) -> np.ndarray:
        """Adds the breaks, and each piece between them on which the height first rises and then falls."""
        start, rise, last_fall = low.z, c * low.slope - lam, c * high.slope - lam
        error, pieces = np.maximum(low.error, high.error), []
        for z in self._breaks(low.z, high.z):
            if not ((low.z <= z) & (z <= high.z)).any():
                continue
            point, inside = self._at(z), (low.z < z) & (z < high.z)
            before, after = (
                c * (point.slope if self._repeats else self._slope(np.nextafter(z, side))) - lam for side in (-inf, inf)
            )
            best = np.where(inside, np.maximum(best, point.height(c, lam)), best)
            error = np.where(inside, np.maximum(error, point.error), error)
            pieces.append((inside & (rise > 0) & (before < 0), start, z, rise, before))
            start, rise = np.where(inside, z, start), np.where(inside | (low.z == z), after, rise)
            last_fall = np.where(high.z == z, before, last_fall)
        pieces.append(((rise > 0) & (last_fall < 0), start, high.z, rise, last_fall))
        tolerance, wanted = np.abs(c) * error / 2, np.isfinite(best)
        for has_crest, *bracket in pieces:
            if len((at := np.nonzero(has_crest & wanted))[0]):
                parts = (np.broadcast_to(part, best.shape)[at] for part in (c, lam, tolerance, *bracket))
                best[at] = np.maximum(best[at], self._crest(*parts))
        return best

    def _crest(
        self, c: np.ndarray, lam: np.ndarray, tolerance: np.ndarray,
        left: np.ndarray, right: np.ndarray, rise: np.ndarray, fall: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """The height is concave, with the slopes `rise > 0 > fall` at the ends. So it lies below both tangents.

        That holds after any number of steps. They narrow the bracket until one tangent gains little across it.
        """
        result, index = np.empty(len(c)), np.arange(len(c))
        z, last, last_tilt = left + (right - left) * (rise / (rise - fall)), left, rise
        if self._entry.guess:
            guess = self._entry.guess(lam / c, self._parameter)
            guess = np.where((left < guess) & (guess < right), guess, -guess)
            z = np.where((left < guess) & (guess < right), guess, z)
        for step in range(MAX_STEPS):
            if (lost := ~((left < z) & (z < right))).any():
                ends = left[lost], right[lost]
                z[lost] = np.sinh((np.arcsinh(ends[0]) + np.arcsinh(ends[1])) / 2).clip(*ends)
            tilt = c * self._slope(z) - lam
            rises = tilt > 0
            left, rise = np.where(rises, z, left), np.where(rises, tilt, rise)
            right, fall = np.where(rises, right, z), np.where(rises, fall, tilt)
            gain = np.minimum(rise, -fall) * (right - left)
            done = ~(gain > tolerance) | (step == MAX_STEPS - 1)
            if done.any():
                flatter = self._at(np.where(rise < -fall, left, right)[done])
                result[index[done]] = flatter.height(c[done], lam[done]) + gain[done] * (1 + ACCURACY)
                if done.all():
                    break
                rest = np.flatnonzero(~done)
                index, c, lam, tolerance, left, right, rise, fall, z, tilt, last, last_tilt = (
                    part[rest] for part in (index, c, lam, tolerance, left, right, rise, fall, z, tilt, last, last_tilt)
                )
            # A secant step, but no shorter than would end the search by crossing the crest. If they stall, halve.
            length = np.maximum(np.abs(tilt * (z - last) / (tilt - last_tilt)), tolerance / np.abs(2 * tilt))
            stalls = (step > 1) & (np.abs(tilt) > 0.7 * np.abs(last_tilt)) | (step > 8 and step % 2 == 1)
            z, last, last_tilt = np.where(stalls, np.nan, z + np.copysign(length, tilt)), z, tilt
        return result
