"""`nodes.parquet`: one row for each node. docs/tracking.md describes the columns."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distbab.bounds.scaled_network import unit_box
from distbab.problem.property import Property
from distbab.search.tree import LABELS, NODE, State

FORMAT_VERSION = 1
ROWS_AT_ONCE = 2**20
_LABELS = {"state": [state.name.lower() for state in State], "relaxation": list(LABELS)}


def write_node_table(nodes: np.ndarray, prop: Property | None, path: Path) -> None:
    schema = _table(nodes[:0], 0, prop).schema.with_metadata({"distbab.nodes.version": str(FORMAT_VERSION)})
    with pq.ParquetWriter(path, schema, compression="zstd", use_dictionary=list(_LABELS)) as writer:
        for first in range(0, len(nodes), ROWS_AT_ONCE):
            writer.write_table(_table(nodes[first : first + ROWS_AT_ONCE], first, prop))


def _table(nodes: np.ndarray, first_id: int, prop: Property | None) -> pa.Table:
    columns = {"id": first_id + np.arange(len(nodes))} | {name: nodes[name].copy() for name in NODE.names or ()}
    if prop:
        region = np.searchsorted(np.cumsum([len(r.cases) for r in prop.regions]), nodes["case"], side="right")
        on_input = (nodes["variable"] >= 0) & (nodes["variable"] < prop.input_size)
        for index in np.unique(region[on_input]):
            at, (middle, radius) = on_input & (region == index), unit_box(prop.regions[index])
            columns["point"][at] = middle[nodes["variable"][at]] + radius[nodes["variable"][at]] * nodes["point"][at]
    return pa.table({k: pa.array(_LABELS[k]).take(v) if k in _LABELS else v for k, v in columns.items()})
