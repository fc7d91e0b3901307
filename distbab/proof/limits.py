"""The record in which a proof of bounds states them. The rest of it refutes that they are exceeded."""

from __future__ import annotations

from io import BufferedReader
from itertools import islice

from distbab.problem.evidence import Record, record
from distbab.problem.limits import PURPOSES, Limits
from distbab.proof.reader import Rejected, records


def limits_record(limits: Limits) -> Record:
    return record("limits", purpose=PURPOSES.index(limits.purpose), values=limits.values, points=limits.points)


def stated_limits(file: BufferedReader) -> Limits | None:
    """None for any other kind of file. It stays at its start."""
    if b'\n["limits"' not in file.peek(64)[:64]:
        return None
    try:
        found = next(arrays for kind, arrays in islice(records(file, {}), 2) if kind == "limits")
        file.seek(0)
        return Limits(PURPOSES[found.purpose], found.values, found.points)
    except (LookupError, ValueError, TypeError, AttributeError, StopIteration, MemoryError, RecursionError) as error:
        raise Rejected(f"the proof's limits are malformed ({type(error).__name__}: {error})") from None
