"""What `auto` means: choices made from the problem's shape and from progress."""

from __future__ import annotations

from distbab.branching.registry import rule_named
from distbab.problem.settings import Settings
from distbab.relax.cases import Cases
from distbab.relax.core import Core
from distbab.search.tasks import Job

FEW_INPUTS = 20

# The ladder of neuron bounds: (splits for each bound, its cost as a multiple of the rung before).
LADDER = ((0, 8.0), (8, 4.0), (24, 3.0), (72, 3.0), (216, 3.0))
# Before a rung is climbed, the search gets this multiple of its expected cost...
PATIENCE_WHILE_GAINING, PATIENCE = 0.25, 3.0
GAINING = 0.3  # ...by whether the rung before closed this share of the root's gap.
LEAST_SEARCH_SECONDS = 0.02
MAX_EXTENSIONS = 6
ATTACK_SHARE = 0.1  # of a rung's expected cost


def splits_inputs(settings: Settings, inputs: int) -> bool:
    if settings.split != "auto":
        return settings.split == "input"
    return 0 < inputs <= FEW_INPUTS and settings.solver != "highs" and settings.max_branches is None


def make_job(settings: Settings, core: Core, cases: Cases) -> Job:
    relaxation = "refold" if splits_inputs(settings, core.inputs) else "dual"
    return Job(
        core,
        cases,
        relaxation="highs" if settings.solver == "highs" else relaxation,
        rule=rule_named(settings.branching),
        look_ahead=settings.max_branches is None,
        attack=settings.attack,
        seed=int(settings.seed),
    )


def search_seconds(expected_cost: float, gap_before: float, gap: float) -> float:
    """How long to search before tightening the neuron bounds again."""
    gaining = gap < (1 - GAINING) * gap_before
    return max(expected_cost * (PATIENCE_WHILE_GAINING if gaining else PATIENCE), LEAST_SEARCH_SECONDS)


def is_near_its_end(gap_before: float, open_before: int, gap: float, open_nodes: int) -> bool:
    """Whether a search's last stretch of time says that it should go on."""
    return open_nodes < open_before or gap < 0.7 * gap_before
