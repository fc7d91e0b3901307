"""What `auto` means: choices made from the problem's shape and from progress."""

from __future__ import annotations

from typing import NamedTuple

from distbab.bounds.cases import Cases
from distbab.bounds.neuron_bounds import Folding
from distbab.branching.registry import rule_named
from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.settings import Settings
from distbab.relax.escalation import FIRST_TRIAL, MAX_SDP_SECONDS, expected_sdp_seconds
from distbab.relax.mosek_licence import why_no_mosek
from distbab.search.tasks import Job

FEW_INPUTS = 20
# Input splits crawl along a ridge of near-equal values, while neuron splits on a small core soon run out.
FEW_NEURONS = 24


class Rung(NamedTuple):
    """What it is expected to cost and to take off the neurons' ranges are multiples of the rung before."""

    splits: int  # for each neuron bound
    cost: float
    narrowing: float


LADDER = Rung(0, 8.0, 1.0), Rung(8, 5.0, 0.25), Rung(24, 2.5, 0.6), Rung(72, 2.5, 0.6), Rung(216, 3.0, 0.6)
# Before a rung that should take this share off the ranges, the search gets as long as the rung should take.
BREAK_EVEN = 0.04
LEAST_PATIENCE, MOST_PATIENCE = 0.2, 10.0
EXTENSION = 4.0  # a search that is near its end gets up to this multiple of its time
GAINING = 0.3  # of the gap to the cutoff
LEAST_SEARCH_SECONDS = 0.02
LEAST_TRIAL_SECONDS = 1.0  # loading the SDP's libraries takes a good part of this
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


def splits_of(settings: Settings, inputs: int, neurons: int) -> str:
    if (splits := rule_named(settings.branching).splits) != "any":
        return splits
    if settings.split != "auto":
        return settings.split
    fast_path = settings.solver in ("auto", "native") and not uses_sdp(settings) and settings.max_branches is None
    return "input" if fast_path and 0 < inputs <= FEW_INPUTS and neurons > FEW_NEURONS else "neuron"


def relaxation_of(settings: Settings, inputs: int, neurons: int) -> str:
    if uses_sdp(settings):
        return "sdp"
    if settings.solver not in ("auto", "native"):
        return "highs" if settings.solver == "highs" else "lp"
    if splits_of(settings, inputs, neurons) == "input":
        return "refold"
    return "escalating" if settings.relaxation == "auto" and settings.max_branches is None else "dual"


def ladder(settings: Settings, folding: Folding) -> tuple[Rung, ...]:
    """Input splits bound the neurons again at every node, so they need none. Exact bounds need only wedges."""
    relaxation = relaxation_of(settings, len(folding.free), int(folding.unstable.sum()))
    if relaxation == "refold":
        return ()
    if folding.bounds_are_exact:
        return LADDER[:1] if uses_wedges(settings) and relaxation in ("dual", "escalating") else ()
    return LADDER


def uses_wedges(settings: Settings) -> bool:
    """A budget of branches asks for the paper's own relaxations."""
    return settings.max_branches is None


def sdp_trial_seconds(settings: Settings, inputs: int, neurons: int) -> float:
    """How long the LP, and then the SDP, get for each case before one of them is chosen. 0 for no trial."""
    solve = expected_sdp_seconds(inputs, neurons)
    is_open = relaxation_of(settings, inputs, neurons) == "escalating" and solve <= MAX_SDP_SECONDS
    return max(FIRST_TRIAL * solve, LEAST_TRIAL_SECONDS) if is_open else 0.0


def make_job(settings: Settings, network: Network, folding: Folding, cases: Cases) -> Job:
    core = folding.core(cases.rows)
    return Job(
        core,
        cases.without_idle_rows(folding).with_sign_proofs(folding, core),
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


def search_seconds(rung_seconds: float, narrowing: float) -> float:
    """How long to search before a rung that is expected to take this long, and to narrow the ranges by this share."""
    patience = min(max((BREAK_EVEN / max(narrowing, 1e-9)) ** 2, LEAST_PATIENCE), MOST_PATIENCE)
    return max(rung_seconds * patience, LEAST_SEARCH_SECONDS)


def is_gaining(gap_before: float, gap: float) -> bool:
    return gap < (1 - GAINING) * gap_before


def is_near_its_end(gap_before: float, open_before: int, gap: float, open_nodes: int) -> bool:
    """Whether a search's last stretch of time says that it should go on."""
    return open_nodes < open_before or is_gaining(gap_before, gap)
