"""Rules by name. Some take a number, as in `k-fsb:5`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distbab.branching.baselines import BaBSR, Fsb, Random
from distbab.branching.custom import Neurons, ScoreRule
from distbab.branching.paper_lp import Exact, Simplified, Surrogate
from distbab.branching.paper_sdp import Coordinate, RankOneGap
from distbab.branching.rule import Rule
from distbab.branching.worst_case import WorstCase
from distbab.problem.errors import InputError

RULES: dict[str, Rule] = {
    "worst-case": WorstCase(),
    "lp-simplified": Simplified(),
    "lp-exact": Exact(),
    "lp-surrogate": Surrogate(),
    "sdp-coordinate": Coordinate(),
    "sdp-multilayer": Coordinate(branches_on="range"),
    "rank-one-gap": RankOneGap(),
    "fsb": Fsb(),
    "k-fsb": Fsb(k=3),
    "babsr": BaBSR(),
    "random": Random(),
}
_BUILT_IN = frozenset(RULES)
_NUMBERED: dict[str, tuple[range, Callable[[int], Rule]]] = {
    "worst-case": (range(1, 65), WorstCase),
    "lp-simplified": (range(1, 11), Simplified),
    "sdp-coordinate": (range(2, 65), lambda parts: Coordinate(parts - 1)),
    "sdp-multilayer": (range(2, 65), lambda parts: Coordinate(parts - 1, "range")),
    "rank-one-gap": (range(2, 65), lambda parts: RankOneGap(parts - 1)),
    "k-fsb": (range(1, 65), lambda k: Fsb(k=k)),
}


def rule_named(name: str) -> Rule:
    if name in RULES:
        return RULES[name]
    family, _, number = name.partition(":")
    if family not in _NUMBERED:
        raise InputError(f"unknown branching rule {name!r}: choose one of {', '.join(RULES)}")
    allowed, make = _NUMBERED[family]
    if number not in map(str, allowed):
        raise InputError(f"the rule {family} takes a number from {allowed[0]} to {allowed[-1]}, not {number!r}")
    return make(int(number))


def register_rule(name: str, score: Callable[[Neurons], np.ndarray]) -> None:
    """Make `branching=name` split the free neuron with the highest score.

    `score` returns an array of shape (nodes, neurons). Where no score is positive the rule declines,
    and the search chooses for itself.
    """
    if name.partition(":")[0] in _BUILT_IN:
        raise InputError(f"{name!r} is the name of a built-in rule")
    RULES[name] = ScoreRule(score)
