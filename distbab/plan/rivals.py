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
LEVEL, FAR_BEHIND = 1.1, 20.0  # times the leader's gap
LEAST_HEAD_START, LEARNING_HEAD_START = 0.5, 8.0  # seconds
LEAST_SDP_SECONDS = 1.0  # loading its libraries takes a good part of this
ON_THRESHOLD_SHARE, PROMISING_SHARE, OTHER_SHARE = 8.0, 1 / 2, 1 / 16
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
    may_lead: bool = True  # before its end. Learning may not, as its workers would lose their lemmas.

    def seconds_due(self, standing: Standing, leaders_gap: float, leaders_seconds: float) -> float:
        """A rival is promising if its gap is as small as the leader's, or if it expects to end within its share."""
        if leaders_seconds < self.head_start:
            return 0.0
        share = self.promising_share * leaders_seconds
        ends_soon = standing.seconds_left <= share and standing.gap <= FAR_BEHIND * leaders_gap
        if not (standing.gap <= LEVEL * leaders_gap or ends_soon):
            share = min(self.other_share * leaders_seconds, MOST_SECONDS_BEHIND)
        return max(self.first_look, share)


def rivals_of(methods: list[Method], core: Core, cases: int, gap: float, seeks_witness: bool) -> list[Rival]:
    """`methods` are the leader's, and then the one for the other kind of split, if that may be used."""
    if BYTES_PER_WEIGHT * len(core.matrix.values) > memory.available():
        return []
    rivals = [
        _by_other_splits(m, core) for m in methods[1:] if "neuron" in m.entries or core.inputs <= MOST_SPLIT_INPUTS
    ]
    on_neurons = next((method for method in methods if method.chooses_relaxation), None)
    if not on_neurons or core.nonlinear:
        return rivals
    if (
        seeks_witness
        and on_neurons.may_learn
        and not core.ball.norm
        and len(core.matrix.values) <= MOST_LEARNING_WEIGHTS
    ):
        learning = Rival(on_neurons.learning(), LEARNING_HEAD_START, 0.0, PROMISING_SHARE, 0.0, may_lead=False)
        if gap < ON_THRESHOLD * core.widths[core.size :].min():
            share = ON_THRESHOLD_SHARE
            return [learning._replace(head_start=0.0, promising_share=share, other_share=share), *rivals]
        rivals.append(learning)
    solve = expected_sdp_seconds(core.inputs, core.neurons)
    if on_neurons is methods[0] and solve <= MAX_SDP_SECONDS and core.ball.norm != 1:
        # Once the LP has made many nodes the SDP is too dear for them, so it gets one look from the root.
        seconds = cases * max(FIRST_TRIAL * solve, LEAST_SDP_SECONDS)
        rivals.append(Rival(on_neurons.having(relaxation="sdp"), seconds, seconds, 0.0, 0.0))
    return rivals


def _by_other_splits(method: Method, core: Core) -> Rival:
    first_nodes = len(core.matrix.values) * max(2e-7, 1e-10 * core.neurons)  # seconds, roughly
    head_start = max(LEAST_HEAD_START, first_nodes / OTHER_SHARE)
    # A step's gap never shrinks while its jump is in the box, so there it says little.
    other_share = PROMISING_SHARE / 2 if core.is_step.any() else OTHER_SHARE
    return Rival(method, head_start, head_start / 8, PROMISING_SHARE, other_share)
