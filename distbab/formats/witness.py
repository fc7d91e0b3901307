"""VNN-COMP's result file."""

from __future__ import annotations

from distbab.problem.result import Result


def result_text(result: Result) -> str:
    """The verdict, then for `sat` each input and output with all the digits that it has."""
    if result.witness is None:
        return f"{result.verdict}\n"
    named = ("X", result.witness.x), ("Y", result.witness.y)
    pairs = (f"({name}_{i} {value!r})" for name, values in named for i, value in enumerate(values.tolist()))
    return "{}\n({})\n".format(result.verdict, "\n ".join(pairs))
