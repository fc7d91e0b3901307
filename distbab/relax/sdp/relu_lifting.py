"""A node's SDP on a core of ReLUs, and what its multipliers mean for a proof and for a rule."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import GOAL
from distbab.bounds.core import Core
from distbab.bounds.rounding import TINY
from distbab.problem.evidence import Record, record
from distbab.relax.sdp.certificate import Multipliers
from distbab.relax.sdp.lifting import FIRST_NEURON, lift


class ReluLifting:
    def __init__(
        self, core: Core, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, cuts: bool, keep_active: bool
    ) -> None:
        self._core, self._roles, self._lower, self._upper, self._keep_active = core, roles, lower, upper, keep_active
        self.problem, self._z = lift(core, roles, lower, upper, cuts=cuts, keep_active=keep_active)

    def gain(self, used: Multipliers) -> float:
        """Nothing comes off the certified bound."""
        return 0.0

    def as_record(self, node: int, case: int, used: Multipliers, shift: float, bound: float) -> Record:
        """A negative bound in the form that a proof has. Half its margin goes to make the matrix definite."""
        problem, is_goal, neurons = self.problem, self._roles == GOAL, self._core.neurons
        rows, is_used = used.rows * problem.scale, np.isin(FIRST_NEURON + np.arange(neurons), problem.compressed()[2])
        return record(
            "sdp", node=[node], case=case, lower=self._lower, upper=self._upper, keep_active=self._keep_active,
            products=rows[: 8 * neurons].reshape(8, neurons),
            gamma=rows[8 * neurons : -1] + is_goal * (is_goal.sum() == 1),
            squares=np.append(used.box, shift * is_used) - bound / (2 * len(problem.objective)),
        )  # fmt: skip

    def coefficient(self, used: Multipliers, w: np.ndarray) -> np.ndarray:
        """The LP's weight on each neuron, times how much of its triangle the SDP's optimum uses."""
        core = self._core
        excess = self._upper[core.inputs :] * w[FIRST_NEURON : self.problem.head] - (self._z.weights @ w).clip(0)
        return np.asarray(np.abs(self._lp_weights()) * excess.clip(0) / np.maximum(core.chord[1], TINY))

    def _lp_weights(self) -> np.ndarray:
        """`c` of a backward pass in which every neuron has its chord's slope."""
        core, weights = self._core, np.zeros(self._core.matrix.height)
        weights[core.size : core.size + len(self._roles)] = self._roles == GOAL
        for _ in core.starts:
            c = core.matrix.transposed_times(weights, core.size)[core.inputs :]
            weights[core.inputs : core.size] = c * core.chord[0]
        return c
