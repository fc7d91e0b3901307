"""Open nodes made again from the tree alone, after a resume or a spell outside the frontier."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.core import Core
from distbab.relax.nodes import Nodes


def root_of(records: np.ndarray, ids: np.ndarray, case_ids: np.ndarray) -> np.ndarray:
    """Which of the search's roots each node descends from."""
    return np.where(records["shared"][ids], 0, np.searchsorted(case_ids, records["case"][ids]))


def unsplit(records: np.ndarray, ids: np.ndarray, roots: Nodes, case_ids: np.ndarray) -> Nodes:
    """Each node as a copy of its root, but for its id, bound, depth and share."""
    nodes = roots.take(root_of(records, ids, case_ids))
    nodes.id[:], nodes.bound[:], nodes.depth[:] = ids, records["bound"][ids], records["depth"][ids]
    nodes.share[:] *= 0.5**nodes.depth
    return nodes


def revive(records: np.ndarray, ids: np.ndarray, roots: Nodes, core: Core, case_ids: np.ndarray) -> Nodes:
    """Each node has the splits on its path, and none of what was learnt there but its bound."""
    nodes = unsplit(records, ids, roots, case_ids)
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


class Paths(NamedTuple):
    """As much of the tree as a worker needs to revive some nodes. It is far smaller than they are."""

    records: np.ndarray  # of the nodes and their ancestors, numbered afresh
    ids: np.ndarray
    case_ids: np.ndarray

    @staticmethod
    def to(records: np.ndarray, ids: np.ndarray, case_ids: np.ndarray) -> Paths:
        parents, is_seen, at, levels = records["parent"], np.zeros(len(records) + 1, bool), ids, [ids]
        is_seen[-1] = True  # above the roots
        while len(at):
            at = parents[at]
            at = at[~is_seen[at]]
            is_seen[at] = True
            levels.append(at)
        kept = np.sort(np.concatenate(levels))
        kept = kept[np.diff(kept, prepend=-1) > 0]
        own = records.take(kept)
        own["parent"] = np.where(own["parent"] < 0, -1, np.searchsorted(kept, own["parent"]))
        return Paths(own, np.searchsorted(kept, ids), case_ids)

    def revived(self, roots: Nodes, core: Core) -> Nodes:
        return revive(self.records, self.ids, roots, core, self.case_ids)
