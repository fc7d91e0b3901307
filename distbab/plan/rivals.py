"""The other ways to search a core, and how much time each has earned beside the search under way, the *leader*."""

from __future__ import annotations

import math
from typing import NamedTuple

from distbab.bounds.core import Core
from distbab.plan.method import Method
from distbab.problem import memory
from distbab.relax.escalation import FIRST_TRIAL, MAX_SDP_SECONDS, expected_sdp_seconds

MOST_SPLIT_INPUTS = 64
MOST_LEARNING_WEIGHTS = 2**15  # beyond these, an LP for each lemma is too slow
BYTES_PER_WEIGHT = 256  # that must be spare for a second search
ON_THRESHOLD = 1e-6  # of the narrowest row's range
LEVEL = 1.1  # times the leader's gap
LEAST_HEAD_START, LEARNING_HEAD_START = 0.5, 8.0  # seconds
LEAST_SDP_SECONDS = 1.0  # loading its libraries takes a good part of this
MOST_SECONDS_BEHIND = 10.0


class Standing(NamedTuple):
    gap: float
    seconds: float = 0.0
    seconds_left: float = math.inf  # at the rate at which its last stretch settled the region


class Rival(NamedTuple):
    method: Method
    head_start: float  # the leader's seconds before it gets any
    first_look: float  # the seconds that it then gets, however it does
    promising_share: float  # of the leader's time
    other_share: float

    def seconds_due(self, standing: Standing, leaders_gap: float, leaders_seconds: float) -> float:
        """A rival is promising if its gap is as small as the leader's, or if it expects to end within its share."""
        if leaders_seconds < self.head_start:
            return 0.0
        share = self.promising_share * leaders_seconds
        if standing.gap > LEVEL * leaders_gap and standing.seconds_left > share:
            share = min(self.other_share * leaders_seconds, MOST_SECONDS_BEHIND)
        return max(self.first_look, share)


def rivals_of(methods: list[Method], core: Core, cases: int, gap: float, seeks_witness: bool) -> list[Rival]:
    """`methods` are the leader's, and then the one for the other kind of split, if that may be used."""
    weights, rivals = len(core.matrix.values), []
    if BYTES_PER_WEIGHT * weights > memory.available():
        return []
    for method in methods[1:]:
        first_nodes = weights * max(2e-7, 1e-10 * core.neurons)  # seconds, roughly
        if "neuron" in method.entries or core.inputs <= MOST_SPLIT_INPUTS:
            head_start = max(LEAST_HEAD_START, 16 * first_nodes)
            # A step's gap never shrinks while its jump is in the box, so there it says nothing.
            rivals.append(Rival(method, head_start, head_start / 8, 1 / 2, 1 / 4 if core.is_step.any() else 1 / 16))
    on_neurons = next((method for method in methods if method.chooses_relaxation), None)
    if not on_neurons or core.nonlinear:
        return rivals
    learns = seeks_witness and not core.ball.norm and weights <= MOST_LEARNING_WEIGHTS and on_neurons.may_learn
    if learns and gap < ON_THRESHOLD * core.widths[core.size :].min():
        return [Rival(on_neurons.learning(), 0.0, 0.0, 8.0, 8.0), *rivals]
    if learns:
        rivals.append(Rival(on_neurons.learning(), LEARNING_HEAD_START, 0.0, 1 / 2, 0.0))
    solve = expected_sdp_seconds(core.inputs, core.neurons)
    if on_neurons is methods[0] and solve <= MAX_SDP_SECONDS and core.ball.norm != 1:
        # Once the LP has made many nodes the SDP is too dear for them, so it gets one look from the root.
        seconds = cases * max(FIRST_TRIAL * solve, LEAST_SDP_SECONDS)
        rivals.append(Rival(on_neurons.having(relaxation="sdp"), seconds, seconds, 0.0, 0.0))
    return rivals
