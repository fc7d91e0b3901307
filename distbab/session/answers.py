"""From the state that an attempt ended in to its answer, and to what is logged about it."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from distbab.problem.result import Bracket, Outcome, Result, Witness, WorkerShare
from distbab.search.goals import FindWitness
from distbab.search.tree import State
from distbab.session.run import Attempt
from distbab.tracking.record import RunRecord


def result_of(attempt: Attempt) -> Result:
    witness = attempt.goal.witness if isinstance(attempt.goal, FindWitness) else None
    if witness:
        verdict, reason = "sat", "The property is violated: onnxruntime confirms an input with an unsafe output."
    elif attempt.is_proved:
        verdict, reason = "unsat", "The property holds: no input in the region gives an unsafe output."
    else:
        verdict, reason = _why_open(attempt)
    return Result(verdict=verdict, reason=reason, witness=witness and Witness(*witness), **_counts(attempt))


def bracket_of(attempt: Attempt) -> Bracket:
    lower, x = attempt.goal.best if attempt.goal else (-math.inf, None)
    upper, gap = max(attempt.run.standing.bound, lower) if attempt.run else math.inf, attempt.question.settings.gap
    if upper == -math.inf:
        verdict, reason = "empty", "The input region is empty."
    elif upper - lower <= gap:
        verdict, reason = "optimal", f"The maximum is known to within {gap:g}."
    else:
        verdict, reason = _why_open(attempt)
    return Bracket(verdict=verdict, reason=reason, lower=lower, upper=upper, x=x, **_counts(attempt))


def record_of(attempt: Attempt, outcome: Outcome) -> RunRecord:
    question, ledger = attempt.question, attempt.ledger
    return RunRecord(
        network_name=question.network_name,
        property_name=question.property_name,
        objective=None if question.objective is None else str(question.objective),
        settings=question.settings,
        outcome=outcome,
        started_at=time.time() - ledger.seconds,
        history=list(ledger.history),
        stints={worker: list(stints) for worker, stints in ledger.stints.copy().items()},
        nodes=ledger.tree.records[: outcome.nodes],
        model=attempt.model,
        prop=attempt.prop,
        unstable=attempt.run.unstable_by_layer if attempt.run else [],
        closed_cases=np.flatnonzero(attempt.run.standing.states == State.CLOSED if attempt.run else []),
    )


def _why_open(attempt: Attempt) -> tuple[str, str]:
    settings = attempt.question.settings
    if attempt.obstacle:
        return "unknown", f"Undecided: {attempt.obstacle}."
    if not attempt.finished:
        return "timeout", f"Undecided after {settings.timeout or attempt.ledger.seconds:g} s."
    if attempt.run and (attempt.run.standing.states == State.OPEN).any():
        return "unknown", f"Undecided within the budget of {settings.max_branches} branching steps."
    return "unknown", "Undecided: the answer lies within rounding error."


def _counts(attempt: Attempt) -> dict[str, Any]:
    ledger = attempt.ledger
    shares = sorted(ledger.worker_nodes.copy().items(), key=lambda item: item[0].index)
    return {
        "nodes": ledger.tree.size,
        "seconds": ledger.seconds,
        "search_seconds": ledger.search_seconds,
        "resumed_nodes": ledger.resumed_nodes,
        "workers": tuple(WorkerShare(worker.host, worker.pid, nodes) for worker, nodes in shares),
    }
