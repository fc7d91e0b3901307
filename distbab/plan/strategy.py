"""How a run shares its time between searching, tightening and attacking."""

from __future__ import annotations

from typing import NamedTuple

from distbab.bounds.forward import ForwardForms
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.twins import may_have_twins
from distbab.plan.method import Method
from distbab.problem import memory
from distbab.problem.network import Network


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
HUGE_NETWORK = 2**28  # weights
DIFFERENCE_PATIENCE, MOST_DIFFERENCE_SECONDS = 2.0, 1.0
MAX_SENSITIVITIES = 2**25  # of each neuron to each input
ATTACK_SHARE = 0.1  # of a rung's expected cost


def ladder(method: Method, bounds: NeuronBounds) -> tuple[Rung, ...]:
    """Exact bounds need only wedges. A budget of branches gets the dual's bounds and no more."""
    relaxation = method.relaxation(bounds)
    if relaxation.rebounds_neurons:  # but a runtime's error depends on the region's bounds, and not on a node's
        return LADDER if bounds.has_roundoff and not (bounds.are_exact or method.is_budgeted) else ()
    if bounds.are_exact:
        return LADDER[:1] if method.uses_wedges and relaxation.uses_wedges and not bounds.ball.norm else ()
    return LADDER[:1] if method.is_budgeted else LADDER


def attacks_first(bounds: NeuronBounds) -> bool:
    """On a large network a short attack is much cheaper than backward passes, but not than a few forward forms."""
    if not bounds.is_large or bounds.layers_done:
        return False
    return not (bounds.weight_counts.sum() > HUGE_NETWORK and ForwardForms.suit(bounds))


def tries_differences(method: Method, network: Network, bounds: NeuronBounds) -> bool:
    """Whether a search that splits neurons is about two networks, and could split inputs."""
    if not may_have_twins(network, bounds) or method.is_budgeted or method.branches_on(bounds) == "input":
        return False
    fits = 0 < len(bounds.free) * int(bounds.relaxed.sum()) <= min(MAX_SENSITIVITIES, memory.available() // 256)
    return fits and "input" in method.entries and method.entries["input"].branches_on == ("input",)


def difference_seconds(bounding_seconds: float) -> float:
    return max(min(DIFFERENCE_PATIENCE * bounding_seconds, MOST_DIFFERENCE_SECONDS), LEAST_SEARCH_SECONDS)


def search_seconds(rung_seconds: float, narrowing: float) -> float:
    """How long to search before a rung that is expected to take this long, and to narrow the ranges by this share."""
    patience = min(max((BREAK_EVEN / max(narrowing, 1e-9)) ** 2, LEAST_PATIENCE), MOST_PATIENCE)
    return max(rung_seconds * patience, LEAST_SEARCH_SECONDS)


def is_gaining(gap_before: float, gap: float) -> bool:
    return gap < (1 - GAINING) * gap_before


def is_near_its_end(gap_before: float, open_before: int, gap: float, open_nodes: int) -> bool:
    """Whether a search's last stretch of time says that it should go on."""
    return open_nodes < open_before or is_gaining(gap_before, gap)
