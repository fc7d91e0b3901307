"""A group of a region's cases, as roles that a core's constraint rows play."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.bounds.core import Core
from distbab.bounds.neuron_bounds import NeuronBounds

UNUSED, SIDE, GOAL = 0, 1, 2
MAX_CASES_AT_ONCE = 62  # a node holds its cases as the bits of an int64


@dataclass(frozen=True)
class Cases:
    """The value of a case is the maximum of its least GOAL row where its SIDE rows are at least 0.

    A node is closed when the value of each of its cases is below the cutoff: 0 for a property.
    """

    rows: np.ndarray  # which of the region's rows each constraint row is
    roles: np.ndarray  # (cases, constraints) int8
    # (case, neurons): once these are inactive, signs alone show that a strict row is at most 0.
    sign_proofs: tuple[tuple[int, np.ndarray], ...] = ()

    def __len__(self) -> int:
        return len(self.roles)

    @staticmethod
    def of(members: list[tuple[int, ...]], is_goal: np.ndarray) -> Cases:
        """A case with none of the rows that `is_goal` marks has all its rows as goals."""
        rows = np.array(sorted({row for case in members for row in case}), np.int64)
        roles = np.zeros((len(members), len(rows)), np.int8)
        for index, case in enumerate(map(list, members)):
            goals = is_goal[case] | (not is_goal[case].any())
            roles[index, np.searchsorted(rows, case)] = np.where(goals, GOAL, SIDE)
        return Cases(rows, roles)

    def without_idle_rows(self, bounds: NeuronBounds) -> Cases:
        """A row that is met everywhere refutes nothing, and one such as `Y_0 <= 3.4e38` swamps the others."""
        needed = np.where(bounds.lower[bounds.size + self.rows] > 0, UNUSED, self.roles).astype(np.int8)
        keeps_a_goal = (needed == GOAL).any(1, keepdims=True)
        return Cases(self.rows, np.where(keeps_a_goal | (self.roles == SIDE), needed, self.roles), self.sign_proofs)

    def with_sign_proofs(self, bounds: NeuronBounds, core: Core) -> Cases:
        """Margins for rounding hide a bound of exactly 0, as for `relu(z) > 0`. Signs do not."""
        proofs = []
        for column in np.flatnonzero(bounds.region.strict[self.rows]):
            row = bounds.size + self.rows[column]
            entries = bounds.matrix.take(np.array([row]))
            if bounds.bias[row] > 0 or bounds.error[row] or (bounds.floor[entries.columns] != 0).any():
                continue
            raising = entries.columns[(entries.values > 0) & (bounds.upper[entries.columns] > 0)]
            if bounds.unstable[raising].all():
                neurons = np.flatnonzero(np.isin(core.origin[core.inputs :], bounds.origin[raising]))
                proofs += [(int(case), neurons) for case in np.flatnonzero(self.roles[:, column])]
        return Cases(self.rows, self.roles, tuple(proofs))

    def refuted_by_signs(self, phase: np.ndarray) -> np.ndarray:
        """For each node, the bits of the cases that its phases refute."""
        bits = np.zeros(len(phase), np.int64)
        for case, neurons in self.sign_proofs:
            bits[(phase[:, neurons] < 0).all(1)] |= 1 << case
        return bits


def first_case(bits: np.ndarray) -> np.ndarray:
    return np.log2(bits & -bits).astype(np.int64)


def cases_in(bits: int) -> list[int]:
    return [case for case in range(bits.bit_length()) if bits >> case & 1]
