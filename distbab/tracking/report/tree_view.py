"""The tree as data for `tree.js`. A large one is cut down to the nodes with the most below them."""

from __future__ import annotations

import json
from importlib.resources import files

import numpy as np

from distbab.search.tree import State
from distbab.tracking.report.drawing import GREEN, GREY, ORANGE, PURPLE, legend, section

MAX_DRAWN = 20_000
KINDS = {
    "open": ORANGE,
    "split, with open nodes below": "#f6c98b",
    "closed": GREEN,
    "split, all closed below": "#a9dcc2",
    "undecided": PURPLE,
    "given up for a fresh start": GREY,
}


def tree_section(nodes: np.ndarray, inputs: int, dropped: int) -> str:
    if not (nodes["state"] == State.SPLIT).any():
        return ""
    parent, state = np.ascontiguousarray(nodes["parent"]), nodes["state"]
    by_depth = np.argsort(nodes["depth"].astype(np.min_scalar_type(nodes["depth"].max())), kind="stable")
    levels = np.split(by_depth, np.cumsum(np.bincount(nodes["depth"]))[:-1])
    size, below = np.ones(len(nodes), np.int64), np.left_shift(1, state, dtype=np.int8)
    for level in levels[:0:-1]:
        np.add.at(size, parent[level], size[level])
        np.bitwise_or.at(below, parent[level], below[level])
    # A child below the cut starts at its parent's left edge, and one above it ends at the right edge.
    left = np.zeros(len(nodes), np.int64)
    left[levels[0]] = np.cumsum(size[levels[0]]) - size[levels[0]]
    for level in levels[1:]:
        left[level] = left[parent[level]] + (nodes["side"][level] > 0) * (size[parent[level]] - size[level])

    drawn = np.argpartition(-size, MAX_DRAWN)[:MAX_DRAWN] if len(nodes) > MAX_DRAWN else np.arange(len(nodes))
    unfinished = below[drawn] & (1 << State.OPEN | 1 << State.UNDECIDED) != 0
    kind = np.select(
        [
            state[drawn] == State.OPEN,
            state[drawn] == State.CLOSED,
            state[drawn] == State.UNDECIDED,
            unfinished,
            below[drawn] >> State.SUPERSEDED != 0,
        ],
        [0, 2, 4, 1, 5],
        3,
    )
    columns = {"id": drawn, "left": left[drawn], "size": size[drawn], "kind": kind}
    columns |= {name: nodes[name][drawn] for name in ("depth", "variable")}
    data = {name: column.tolist() for name, column in columns.items()}
    data["bound"] = [float(f"{b:.4g}") if np.isfinite(b) else None for b in nodes["bound"][drawn].tolist()]
    data |= {"total": len(nodes), "inputs": inputs, "kinds": list(KINDS), "colours": list(KINDS.values())}
    counted = "the nodes that were kept" if dropped else "all nodes"
    note = f"Roots are at the top. A node is as wide as its share of {counted}. Click one to zoom in."
    if dropped:
        note += f" The {dropped:,} nodes inside closed subtrees were not kept, and no count here includes them."
    if len(nodes) > MAX_DRAWN:
        note += f" Of {len(nodes):,} nodes, the {MAX_DRAWN:,} with the most below them are drawn."
    return section(
        "The tree",
        note,
        legend({name: colour for index, (name, colour) in enumerate(KINDS.items()) if (kind == index).any()})
        + '<canvas id="tree"></canvas><p class="note">'
        + '<button id="tree-reset">Whole tree</button> <span id="tree-caption"></span></p>'
        + f'<script type="application/json" id="tree-data">{json.dumps(data, separators=(",", ":"))}</script>'
        + f"<script>{files(__package__).joinpath('tree.js').read_text()}</script>",
    )
