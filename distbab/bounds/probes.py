"""A bound on the forward forms' rounding error that does not grow as an interval does, and fails only by rare chance.

A neuron's error is `a . delta`, where `a` is a row of the signed linear map with each source of error scaled by its
allowance, and `|delta| <= 1`. So it is at most `sqrt(sources) |a|`. A probe is `a . u`, for a uniformly random `u` in
[-1, 1], and is below `|a| / MARGIN` with a chance of at most `sqrt(2) / MARGIN`.

The bounds shape `a`, so they must not depend on the probes that vouch for them. Seeded *pilots* therefore propose each
bound, and the *tests*, which are drawn afresh, can only veto it. All 24 miss a false one with a chance below 1e-44.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import LANES
from distbab.problem.network import Network

PILOTS, MARGIN = 8, 100
HEADROOM = 40  # of a proposal over its pilots, so that neither the tests nor a checker's own probes exceed it
MAX_INTERVAL_GAIN = 1e14  # up to this, errors are carried as intervals alone
ACTIVE_SHARE = 0.5  # of a layer of ReLUs, as a guess
_ROWS_AT_ONCE = 2**12


class Block(NamedTuple):
    """Some columns of the forms, one to a lane."""

    rows: np.ndarray  # variables, whose slopes are still to be applied; or -1 - variable, where they have been
    values: np.ndarray  # (rows, lanes)


def are_needed(network: Network) -> bool:
    """Whether an error that is carried as an interval would outgrow the neurons' ranges."""
    gain = np.ones(network.layer_starts[-1])
    for layer, first in zip(network.layers, network.layer_starts, strict=False):
        own = layer.matrix._replace(values=np.abs(layer.matrix.values)).times(gain)
        for part in layer.convolutions:
            window = part.windows[len(part.windows) // 2]
            own[part.rows] += (np.abs(part.filters) @ np.where(window < 0, 0, gain[window]))[part.filter_of]
        gain[first : first + len(own)] = own * (ACTIVE_SHARE if layer.relu else 1)
    return bool(gain[network.outputs].max(initial=0) > MAX_INTERVAL_GAIN)


class Probes:
    """Their own rounding hides at most half of what they measure, if each variable's size includes its bound."""

    def __init__(self, variables: int) -> None:
        self._pilots, self._tests = np.random.default_rng(0), np.random.default_rng()
        self._factor = 2 * MARGIN * np.sqrt(2 * variables)
        self._earlier = Block(np.zeros(0, np.int64), np.zeros((0, LANES)))
        self._latest = self._earlier.values

    def through_rows(self, advance: Callable[[Block], Block], first: int, allowance: np.ndarray) -> np.ndarray | None:
        """A bound on the error of each row from `first` on, or None on a veto. `advance` must keep all those rows."""
        rows, values = advance(self._earlier)
        older = int(np.searchsorted(rows, first))
        self._earlier = Block(-1 - rows[:older], values[:older].copy())
        self._latest, proposed = np.zeros((len(allowance), LANES)), np.empty(len(allowance))
        self._latest[rows[older:] - first] = values[older:]
        for start in range(0, len(allowance), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            self._latest[part] += self._noise(allowance[part])
            sizes = np.abs(self._latest[part].T.copy())
            proposed[part] = HEADROOM * (sizes[:PILOTS].max(0) + allowance[part])
            if not (sizes[PILOTS:] <= proposed[part]).all():
                return None
        return np.asarray(self._factor * proposed)

    def through_function(self, first: int, slope: np.ndarray, allowance: np.ndarray) -> np.ndarray:
        """`y` is off by `slope` times the error of `z`, and by its own allowance. Returns its share of the bound."""
        kept = np.flatnonzero((slope != 0) | (allowance > 0))
        values, disturbed = self._latest[kept], np.flatnonzero((slope[kept] != 1) | (allowance[kept] > 0))
        values[disturbed] = values[disturbed] * slope[kept[disturbed], None] + self._noise(allowance[kept[disturbed]])
        self._earlier = Block(
            np.append(self._earlier.rows, -1 - first - kept), np.vstack([self._earlier.values, values])
        )
        self._latest = values[:0].copy()
        return np.asarray(self._factor * allowance)

    def _noise(self, allowance: np.ndarray) -> np.ndarray:
        draws = (
            random.random((len(allowance), count))
            for random, count in ((self._pilots, PILOTS), (self._tests, LANES - PILOTS))
        )
        return np.asarray((np.hstack([*draws]) - 0.5) * (2 * allowance[:, None]))
