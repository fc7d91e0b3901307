"""An l2 or l1 ball of inputs. A region is the part of its box that lies in its ball."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from distbab.problem.errors import InputError

# A centre and radii may be this many float steps from the numbers that the user meant. All bounds allow for that.
STEPS = 4


def norm_named(norm: object) -> float:
    """1, 2 or infinity, from a number or from its name."""
    try:
        value = float(norm)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        value = np.nan
    if value not in (1, 2, np.inf):
        raise InputError(f"norm must be inf, 2 or 1, not {norm!r}")
    return value


@dataclass(frozen=True)
class Ball:
    """The inputs with `|(x - centre) / radii|_norm <= 1`, or below 1 if it is strict.

    An input with an infinite radius takes no part. `Region.within` leaves no radius of 0.
    """

    norm: int  # 1 or 2
    centre: np.ndarray  # (inputs,)
    radii: np.ndarray  # (inputs,)
    strict: bool = False

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Around it, rounded outwards."""
        with np.errstate(over="ignore"):
            reach = self.radii + 4 * STEPS * 2.0**-52 * (np.abs(self.centre) + self.radii) * (self.radii > 0)
            return self.centre - reach, self.centre + reach

    def gauge(self, x: np.ndarray) -> float:
        """The multiple of the radii that reaches `x`."""
        with np.errstate(over="ignore"):
            return float(np.linalg.norm((x - self.centre) / self.radii, self.norm))

    def contains(self, x: np.ndarray) -> bool:
        """Exactly."""
        if not abs((gauge := self.gauge(x)) - 1) < self._rounding:
            return gauge < 1
        moved = (x != self.centre) & (self.radii < np.inf)
        parts = zip(*(map(Fraction, part[moved].tolist()) for part in (x, self.centre, self.radii)), strict=True)
        total = sum(abs((value - centre) / radius) ** self.norm for value, centre, radius in parts)
        return total < 1 if self.strict else total <= 1

    def nearly_contains(self, x: np.ndarray, doubt: np.ndarray) -> bool:
        """True at least if some point of it differs from `x` by no more than `doubt` in each input."""
        return self.gauge(x) <= (1 + self.gauge(self.centre + doubt)) * (1 + self._rounding)

    def misses(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether the box certainly has no point in it."""
        return not self.nearly_contains(self.centre.clip(lower, upper), 4 * STEPS * np.spacing(self.centre))

    def pulled_in(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, depth: float = 0.0) -> np.ndarray:
        """`x`, moved straight towards the box's innermost point until its gauge is about `1 - depth` at most."""
        inner, limit = np.where(self.radii < np.inf, self.centre.clip(lower, upper), x), 1 - depth
        near, far = self.gauge(inner), self.gauge(x)
        if far <= limit:
            return x
        share = (limit - near) / (far - near) if near < limit else 0.0
        return np.asarray((inner + share * (x - inner)).clip(lower, upper))

    @property
    def _rounding(self) -> float:
        return (len(self.centre) + 16 * STEPS) * 2.0**-52
