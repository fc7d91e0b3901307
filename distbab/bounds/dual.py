"""The batched dual of the LP on one core: it bounds both neurons and nodes."""

from __future__ import annotations

import numpy as np

from distbab.bounds import dual_certificate, dual_kernels
from distbab.bounds.backward import Work
from distbab.bounds.cases import GOAL
from distbab.bounds.core import Core
from distbab.bounds.dual_certificate import Certified
from distbab.bounds.dual_kernels import Batch, Schedule
from distbab.bounds.lane_envelopes import LaneEnvelopes
from distbab.bounds.wedges import WedgeWork
from distbab.native.lanes import lane_count, work_array

ROOT = Schedule(30, slope_rate=0.5, split_rate=0.2, row_rate=0.5, decay=0.92, momentum=0.6, memory=0.9, damping=0.01)
NEURON = ROOT._replace(steps=6, decay=0.85)  # the root of one neuron's bound
WARM = ROOT._replace(steps=10, slope_rate=0.1, row_rate=0.2, decay=0.9, momentum=0.5)
LOOK_AHEAD = WARM._replace(steps=0)


class Dual:
    """Holds the work arrays, so each thread needs its own."""

    def __init__(self, core: Core, roles: np.ndarray) -> None:
        self.core, self.roles = core, roles
        widths = core.widths[core.inputs :].clip(1e-30, 1e30)
        slope, intercept = (part.clip(max=1e30).astype(np.float32) for part in core.chord)
        self._shape = dual_kernels.Shape(slope, intercept, widths.astype(np.float32), roles, core.wedges32)
        height, lanes = core.matrix.height + 1, lane_count(np.float32)
        per_parameter = ("kind", "parameter", "best", "mean", "square", "coefficient")
        self._state = dual_kernels.State(
            work_array(height, np.float32),
            np.ones(height, bool),
            work_array(core.size, np.float32),
            **{name: work_array(core.parameters, np.float32) for name in per_parameter},
            scalars=work_array(dual_kernels.SCALAR_ROWS, np.float32),
            lane_node=np.full(lanes, -1),
            lane_objective=np.full(lanes, -1),
            wedges=WedgeWork.of(core.wedges32),
        )
        kind, parameter = work_array(len(widths), np.float64), work_array(core.parameters, np.float64)
        self._wide = dual_certificate.Wide(Work.for_height(height - 1), kind, parameter, WedgeWork.of(core.wedges64))
        self._others32, self._others64 = LaneEnvelopes.of(core, np.float32), LaneEnvelopes.of(core, np.float64)

    def descend(self, batch: Batch, cutoff: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Improve `batch.warm` in place. Returns estimates of the bounds, which prove nothing."""
        estimate, steps = np.empty(len(cutoff)), np.empty(len(cutoff), np.int64)
        dual_kernels.descend(
            self.core.graph32, self._shape, batch, cutoff, schedule, self._state, self._others32, estimate, steps
        )
        return estimate

    def certify(
        self, batch: Batch, with_points: bool = False, with_multipliers: bool = False, with_slopes: bool = False
    ) -> Certified:
        core, count = self.core, len(batch.case)
        out = Certified(
            np.empty(count),
            np.empty((count, core.neurons), np.float32),
            np.empty((count, core.inputs if with_points else 0), np.float32),
            no_multipliers(core, (count,), with_multipliers),
            np.empty((count, core.constraints)),
            np.empty((count, core.inputs if with_slopes else 0)),
        )
        dual_certificate.certify(
            core.graph64, core.lower, core.upper, self.roles, core.wedges64, batch, self._wide, self._others64, out
        )
        return out


def no_multipliers(core: Core, shape: tuple[int, ...], are_wanted: bool) -> np.ndarray:
    """Zeros, with a last axis like a proof's `lam`, or an empty one."""
    count = (core.neurons + len(core.products)) * are_wanted
    return np.zeros((*shape, count), np.float64 if core.nonlinear else np.float32)


def cold_start(core: Core, roles: np.ndarray) -> np.ndarray:
    """Parameters for nodes with no splits, one row for each row of `roles`."""
    slopes = np.tile(core.chord[0] > 0.5, (len(roles), 1))
    betas = np.zeros((len(roles), core.parameters - core.neurons - core.constraints), bool)
    return np.hstack([slopes, roles == GOAL, betas]).astype(np.float32)


def worst_case_terms(core: Core, coefficient: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """relu(c) * -u l / (u - l): what each free ReLU's triangle adds to the bound."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.maximum(coefficient, 0) * core.chord[1].astype(np.float32)
    terms[phase != 0] = 0
    return np.asarray(terms)


def split_batch(batch: Batch, neuron: np.ndarray) -> Batch:
    """The inactive children of all nodes, then the active ones."""
    children = Batch(*(np.concatenate([part, part]) for part in batch))
    at = np.arange(2 * len(neuron)), np.tile(neuron, 2)
    children.phase[at] = np.repeat([-1, 1], len(neuron))
    children.warm[at] = 0
    return children
