"""The ways in which two networks can disagree, as cases over the outputs of their stack."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

MAX_CLASSES = 128  # there is a case for every two, with a row for each


@dataclass(frozen=True, eq=False)
class Disagreement:
    """As in a `Region`, but the columns count from the first output."""

    rows: Sparse
    constants: np.ndarray
    strict: np.ndarray
    cases: tuple[tuple[int, ...], ...]
    fragile: tuple[str, ...] = ()  # so that it can be an `Ending`

    @staticmethod
    def beyond(tolerance: float, outputs: int) -> Disagreement:
        """Some output differs by more."""
        own, count = np.arange(outputs), 2 * outputs
        rows = _differences(np.append(own, outputs + own), np.append(outputs + own, own))
        return Disagreement(rows, np.full(count, 0.0 - tolerance), np.ones(count, bool), tuple(zip(range(count))))

    @staticmethod
    def across(first: float, second: float) -> Disagreement:
        """Each network has one output, and just one of the two is above its threshold."""
        rows = Sparse.from_dense(np.array([[1.0, 0], [0, -1], [-1, 0], [0, 1]]))
        constants, strict = np.array([-first, second, first, -second]), np.array([True, False, False, True])
        return Disagreement(rows, constants + 0.0, strict, ((0, 1), (2, 3)))

    @staticmethod
    def on_the_winner(classes: int) -> Disagreement:
        """A class wins in the first network, and another beats it in the second. In a tie the earlier class wins."""
        if classes > MAX_CLASSES:
            raise InputError(f"{classes} classes are over the limit of {MAX_CLASSES}: give a tolerance instead")
        winner, loser = np.array(list(permutations(range(classes), 2))).T
        rows = _differences(np.append(winner, classes + loser), np.append(loser, classes + winner))
        rivals = np.arange(len(winner)).reshape(classes, -1).tolist()
        cases = tuple((*own, len(winner) + k) for own in rivals for k in own)
        return Disagreement(rows, np.zeros(rows.height), np.append(loser < winner, winner < loser), cases)

    def rewrite(self, region: Region) -> Region:
        """The same input sets, with these cases in the place of all that it says of outputs."""
        kept = sorted({k for polytope in region.polytopes for k in polytope})
        number = {k: new for new, k in enumerate(kept)}
        polytopes = tuple(tuple(number[k] for k in polytope) for polytope in region.polytopes)
        own = self.rows._replace(columns=self.rows.columns + np.int32(len(region.lower)))
        cases = [tuple(len(kept) + k for k in case) for case in self.cases] if kept else self.cases
        return replace(
            region, rows=Sparse.stack([region.rows.take(np.array(kept, int)), own]),
            constants=np.append(region.constants[kept], self.constants),
            strict=np.append(region.strict[kept], self.strict),
            cases=tuple(polytope + case for polytope in polytopes for case in cases),
            unclaimed=polytopes, confirms=None,
        )  # fmt: skip


def _differences(larger: np.ndarray, smaller: np.ndarray) -> Sparse:
    return Sparse.from_table(np.stack([larger, smaller], 1), np.array([1.0, -1.0]))
