"""`nodes.parquet`: one row for each node. docs/tracking.md describes the columns."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distbab.search.tree import RELAXATIONS, State

FORMAT_VERSION = 1
_LABELS = {"state": [state.name.lower() for state in State], "relaxation": list(RELAXATIONS)}


def write_node_table(nodes: np.ndarray, path: Path) -> None:
    columns = {"id": pa.array(np.arange(len(nodes)))}
    for name in nodes.dtype.names or ():
        values = pa.array(np.ascontiguousarray(nodes[name]))
        columns[name] = pa.array(_LABELS[name]).take(values) if name in _LABELS else values
    table = pa.table(columns, metadata={"distbab.nodes.version": str(FORMAT_VERSION)})
    pq.write_table(table, path, compression="zstd")
