"""The pieces that a proof is made of. docs/proof-format.md says what each kind holds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np


class Record(NamedTuple):
    kind: str
    arrays: dict[str, np.ndarray]


def record(kind: str, **arrays: object) -> Record:
    return Record(kind, {name: np.array(values) for name, values in arrays.items()})


# Where a bounding step leaves its reasons, or None if no proof is wanted.
Evidence = list[Record] | None


class ProofSink(Protocol):
    def write(self, records: Iterable[Record]) -> None: ...
