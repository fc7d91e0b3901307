"""What a proof of bounds claims: that some objectives stay below their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distbab.problem.property import Property
from distbab.problem.sparse import Sparse

PURPOSES = ("maximize", "minimize", "ranges")  # a proof stores the position


@dataclass(frozen=True)
class Limits:
    """The objectives are a function, its negative, or for `ranges` each output and then each one's negative."""

    purpose: str
    values: np.ndarray  # one for each objective, or none if the claim is that there is no input
    points: np.ndarray  # (points, inputs): where the objectives come closest to their limits

    def exceeded(self, prop: Property, rows: Sparse, constants: np.ndarray) -> Property:
        """`prop`'s inputs, with one case for each objective `rows @ (x, y) + constants` to be above its limit."""
        if len(self.values):
            # A typed constant has been rounded, and the difference may be far smaller than it.
            constants = constants - self.values + np.spacing(np.abs(constants)) * (constants != 0)
        else:
            rows, constants = Sparse.empty(1), np.ones(1)
        return replace(prop, regions=tuple(region.with_cases(rows, constants, strict=True) for region in prop.regions))


def both_ends(inputs: int, outputs: int) -> Sparse:
    """The objectives of `ranges`."""
    columns = inputs + np.tile(np.arange(outputs), 2)
    return Sparse.from_table(columns[:, None], np.repeat([1.0, -1.0], outputs)[:, None])
