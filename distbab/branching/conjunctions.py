"""Keeps the worst-case rule from stalling on a case of several rows.

Its scores come from the rows that set the bound. Where those are already exact and met, only another row can close the
node. ReLUs then run out and the rule declines, but a curve or a product could be split for ever.
"""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import UNUSED
from distbab.branching.rule import View

# Shares of the bound's distance from the cutoff. Part of that may be due to a solver that is not exact.
FUTILE, FUTILE_IF_EXACT = 0.1, 0.9


def are_futile(view: View, terms: np.ndarray) -> np.ndarray:
    """Marks the nodes whose `terms`, all together, are too small to close them."""
    roles, distance = view.relaxation.cases.roles, view.nodes.bound - view.cutoff
    if not view.core.nonlinear or (roles != UNUSED).sum(1).max() < 2:
        return np.zeros(len(terms), bool)
    share = FUTILE_IF_EXACT if view.relaxation.exact else FUTILE
    return np.asarray(np.isfinite(distance) & (terms.sum(1) < share * distance))
