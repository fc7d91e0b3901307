"""What `auto` means: choices made from the problem's shape and from progress."""

from __future__ import annotations

import math
from typing import NamedTuple

from distbab.branching.registry import rule_named
from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.settings import Settings
from distbab.relax.cases import Cases
from distbab.relax.escalation import FIRST_TRIAL, MAX_SDP_SECONDS, expected_sdp_seconds
from distbab.relax.fold import Folding
from distbab.relax.mosek_licence import why_no_mosek
from distbab.search.tasks import Job

FEW_INPUTS = 20
# Input splits crawl along a ridge of near-equal values, while neuron splits on a small core soon run out.
FEW_NEURONS = 24


class Rung(NamedTuple):
    splits: int  # for each neuron bound
    growth: float  # its cost, as a multiple of the rung before


LADDER = Rung(0, 8.0), Rung(8, 4.0), Rung(24, 3.0), Rung(72, 3.0), Rung(216, 3.0)
# Before a rung is climbed, the search gets this multiple of its expected cost...
PATIENCE_WHILE_GAINING, PATIENCE = 0.25, 3.0
GAINING = 0.3  # ...by whether the rung before closed this share of the root's gap.
LEAST_SEARCH_SECONDS = 0.02
LEAST_TRIAL_SECONDS = 1.0  # loading the SDP's libraries takes a good part of this
MAX_EXTENSIONS = 6
ATTACK_SHARE = 0.1  # of a rung's expected cost


def check_method(settings: Settings) -> None:
    """Refuse the options that do not go together."""
    splits, name = rule_named(settings.branching).splits, settings.branching
    if settings.split != "auto" and splits not in ("any", settings.split):
        raise InputError(f"the rule {name} does not go with split={settings.split}")
    if uses_sdp(settings) and settings.solver == "highs":
        raise InputError("the solver highs solves only LPs, not the SDP")
    if splits == "range" and not uses_sdp(settings):
        raise InputError(f"the rule {name} needs the relaxation sdp")
    if "input" in (splits, settings.split) and not uses_sdp(settings) and settings.solver not in ("auto", "native"):
        raise InputError(f"for the LP, the solver {settings.solver} splits only neurons")
    if settings.solver == "mosek" and (obstacle := why_no_mosek()):
        raise InputError(obstacle)


def uses_sdp(settings: Settings) -> bool:
    """For every node. The paper's SDP rules imply it."""
    implied = settings.relaxation == "auto" and rule_named(settings.branching).splits in ("input", "range")
    return settings.relaxation == "sdp" or implied


def splits_of(settings: Settings, inputs: int, neurons: float) -> str:
    if (splits := rule_named(settings.branching).splits) != "any":
        return splits
    if settings.split != "auto":
        return settings.split
    fast_path = settings.solver in ("auto", "native") and not uses_sdp(settings) and settings.max_branches is None
    return "input" if fast_path and 0 < inputs <= FEW_INPUTS and neurons > FEW_NEURONS else "neuron"


def relaxation_of(settings: Settings, inputs: int, neurons: float = math.inf) -> str:
    if uses_sdp(settings):
        return "sdp"
    if settings.solver not in ("auto", "native"):
        return "highs" if settings.solver == "highs" else "lp"
    if splits_of(settings, inputs, neurons) == "input":
        return "refold"
    return "escalating" if settings.relaxation == "auto" and settings.max_branches is None else "dual"


def ladder(settings: Settings, folding: Folding) -> tuple[Rung, ...]:
    """Input splits bound the neurons again at every node, so they need none."""
    return () if relaxation_of(settings, len(folding.free)) == "refold" or folding.bounds_are_exact else LADDER


def sdp_trial_seconds(settings: Settings, inputs: int, neurons: int) -> float:
    """How long the LP, and then the SDP, get for each case before one of them is chosen. 0 for no trial."""
    solve = expected_sdp_seconds(inputs, neurons)
    is_open = relaxation_of(settings, inputs, neurons) == "escalating" and solve <= MAX_SDP_SECONDS
    return max(FIRST_TRIAL * solve, LEAST_TRIAL_SECONDS) if is_open else 0.0


def make_job(settings: Settings, network: Network, folding: Folding, cases: Cases) -> Job:
    core = folding.core(cases.rows)
    return Job(
        core,
        cases.with_sign_proofs(folding, core),
        relaxation=relaxation_of(settings, core.inputs, core.neurons),
        rule=rule_named(settings.branching).prepared(network, core, folding.middle),
        splits=splits_of(settings, core.inputs, core.neurons),
        solver="native" if settings.solver == "auto" else settings.solver,
        sdp_cuts=settings.sdp_form == "cuts",
        budgeted=settings.max_branches is not None,
        attack=settings.attack,
        seed=int(settings.seed),
        prove=folding.evidence is not None,
    )


def search_seconds(expected_cost: float, gap_before: float, gap: float) -> float:
    """How long to search before tightening the neuron bounds again."""
    gaining = gap < (1 - GAINING) * gap_before
    return max(expected_cost * (PATIENCE_WHILE_GAINING if gaining else PATIENCE), LEAST_SEARCH_SECONDS)


def is_near_its_end(gap_before: float, open_before: int, gap: float, open_nodes: int) -> bool:
    """Whether a search's last stretch of time says that it should go on."""
    return open_nodes < open_before or gap < 0.7 * gap_before
