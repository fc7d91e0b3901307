"""Open nodes made again from the tree alone, after a resume or a spell outside the frontier."""

from __future__ import annotations

import numpy as np

from distbab.bounds.core import Core
from distbab.relax.nodes import Nodes


def root_of(records: np.ndarray, ids: np.ndarray, case_ids: np.ndarray) -> np.ndarray:
    """Which of the search's roots each node descends from."""
    return np.where(records["shared"][ids], 0, np.searchsorted(case_ids, records["case"][ids]))


def revive(records: np.ndarray, ids: np.ndarray, roots: Nodes, core: Core, case_ids: np.ndarray) -> Nodes:
    """Each node has the splits on its path, and none of what was learnt there but its bound."""
    nodes = roots.take(root_of(records, ids, case_ids))
    nodes.id[:], nodes.bound[:], nodes.depth[:] = ids, records["bound"][ids], records["depth"][ids]
    nodes.share[:] *= 0.5**nodes.depth
    order = np.argsort(core.origin)
    origins = np.append(core.origin[order], -1)
    rows, at = np.arange(len(ids)), ids
    while len(at):
        steps = records[at]
        place = np.searchsorted(origins[:-1], steps["variable"])
        # A split of a neuron that is not in the core is left out, which only makes the node larger.
        known = (origins[place] == steps["variable"]) & (steps["parent"] >= 0)
        nodes.restrict(rows[known], order[place[known]], steps["point"][known], steps["side"][known], core)
        rows, at = rows[steps["parent"] >= 0], steps["parent"][steps["parent"] >= 0]
    return nodes
