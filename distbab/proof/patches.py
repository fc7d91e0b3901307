"""Batches of vectors that are 0 but in a few places, such as a receptive field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

NOWHERE = np.zeros(0, int)


class Patch(NamedTuple):
    places: np.ndarray  # no two the same
    values: np.ndarray  # (places, batch)


def distinct(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `np.unique` with the inverse, but with no sorting."""
    if not places.size:
        return NOWHERE, places
    first = places.min()
    shifted = places - first
    is_used = np.zeros(shifted.max() + 1, bool)
    is_used[shifted] = True
    used, position = np.flatnonzero(is_used), np.empty(len(is_used), np.int32)
    position[used] = np.arange(len(used))
    return used + first, position.take(shifted)


def summed(parts: list[Patch], batch: int, also: np.ndarray = NOWHERE) -> Patch:
    """With its places in rising order, and `also` among them. It may share its values with a part."""
    places = distinct(np.concatenate([also, *(part.places for part in parts)]))[0]
    if len(parts) == 1 and np.array_equal(parts[0].places, places):
        return parts[0]
    values = np.zeros((len(places), batch))
    for k, part in enumerate(sorted(parts, key=lambda part: -len(part.places))):
        at = np.searchsorted(places, part.places)
        values[at] = values[at] + part.values if k else part.values
    return Patch(places, values)
