"""From the state that a run ended in to its answer, and to what is logged about it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Bracket, Outcome, Result, Witness, WorkerShare
from distbab.problem.roundoff import FLOAT32
from distbab.search.goals import FindWitness
from distbab.search.tree import State, Tree
from distbab.session.comparison import Comparison
from distbab.session.question import Question
from distbab.session.run import Run
from distbab.tracking.record import Asked, RunRecord

VIOLATED = "The property is violated: onnxruntime confirms an input with an unsafe output"
HOLDS = "The property holds: no input in the region gives an unsafe output"
RANDOMISED = (
    "The network is so deep that distbab has bounded its own rounding errors by random trials."
    " The chance that they were too low is below 1e-30."
)


def result_of(run: Run) -> Result:
    comparison = run.question.network if isinstance(run.question.network, Comparison) else None
    if isinstance(run.goal, FindWitness) and run.goal.witness:
        x, y = run.goal.witness
        reason = f"{comparison.reason(y) if comparison else VIOLATED}."
        return Result(verdict="sat", reason=reason, witness=_as_declared(run, x, y), warning=None, **_counts(run))
    if run.is_proved:
        reason = f"{comparison.reason(None) if comparison else HOLDS}{_where(run)}."
        return Result(verdict="unsat", reason=reason, witness=None, warning=_warning(run), **_counts(run))
    verdict, reason = _why_open(run)
    return Result(verdict=verdict, reason=reason, witness=None, warning=None, **_counts(run))


def bracket_of(run: Run) -> Bracket:
    lower, x = run.goal.best if run.goal else (-math.inf, None)
    upper, gap = max(run.plan.bound, lower) if run.plan else math.inf, run.question.settings.gap
    if upper == -math.inf:
        verdict, reason = "empty", "The input region is empty."
    elif upper - lower <= gap:
        verdict, reason = "optimal", optimal_reason(run.question)
    else:
        verdict, reason = _why_open(run)
    x = run.prop.declared.inputs(x) if run.prop and x is not None else x
    warning = _warning(run) if math.isfinite(upper) else None
    if (sense := run.question.purpose) == "minimize":
        lower, upper = 0 - upper, 0 - lower
    return Bracket(
        verdict=verdict, reason=reason, sense=sense, lower=lower, upper=upper, x=x, warning=warning, **_counts(run)
    )


def optimal_reason(question: Question) -> str:
    optimum = "minimum" if question.purpose == "minimize" else "maximum"
    return f"The {optimum} is known to within {question.settings.gap:g}."


def asked_of(run: Run) -> Asked:
    question = run.question
    return Asked(
        network_name=question.network_name,
        property_name=question.property_name,
        objective=None if question.objective is None else str(question.objective),
        comparison=question.network.params if isinstance(question.network, Comparison) else {},
        sense=question.purpose,
        settings=question.whole_settings or question.settings,
        started_at=run.started_at,
        key=run.key,
        resumed_key=run.resumed_key,
    )


def record_of(run: Run, outcome: Outcome) -> RunRecord:
    statistics = run.statistics
    return RunRecord(
        **vars(asked_of(run)),
        outcome=outcome,
        history=list(statistics.history),
        timeline={worker: list(its) for worker, its in statistics.timeline.copy().items()},
        nodes=(run.plan.progress.tree if run.plan else Tree()).records[: outcome.nodes],
        model=run.model,
        prop=run.prop,
        unstable=run.plan.unstable_by_layer if run.plan else [],
        closed_cases=np.flatnonzero(run.plan.progress.case_states == State.CLOSED if run.plan else []),
    )


def _as_declared(run: Run, x: np.ndarray, y: np.ndarray) -> Witness:
    assert run.prop
    declared = run.prop.declared
    x, y = declared.inputs(x), declared.outputs(y)
    return Witness(x, y, {port.name: values for port, values in declared.tensors(x, y)})


def _where(run: Run) -> str:
    return ", over the real numbers or in float32" * (run.question.settings.rounding == FLOAT32)


def _warning(run: Run) -> str | None:
    assert run.model and run.prop and run.plan
    return warning_for(run.model, run.prop, run.plan.progress.is_randomised)


def warning_for(model: Model, prop: Property, is_randomised: bool) -> str | None:
    """What goes with an `unsat`, and with any other bound."""
    return " ".join(filter(None, [model.warning(prop), RANDOMISED * is_randomised])) or None


def _why_open(run: Run) -> tuple[str, str]:
    settings = run.question.settings
    if run.obstacle:
        return "unknown", f"Undecided: {run.obstacle}."
    doubt = f": {run.plan.obstacle}" if run.plan and run.plan.obstacle else ""
    if not run.finished:
        return "timeout", f"Undecided after {settings.timeout or run.statistics.seconds:g} s{doubt}."
    if run.plan and (run.plan.progress.case_states == State.OPEN).any():
        return "unknown", f"Undecided within the budget of {settings.max_branches} branching steps{doubt}."
    return "unknown", f"Undecided{doubt or ': the answer lies within rounding error'}."


def _counts(run: Run) -> dict[str, Any]:
    statistics = run.statistics
    shares = sorted(statistics.worker_nodes.copy().items(), key=lambda item: item[0].index)
    return {
        "nodes": run.plan.progress.tree.made if run.plan else 0,
        "seconds": statistics.seconds,
        "search_seconds": statistics.search_seconds,
        "resumed_nodes": statistics.resumed_nodes,
        "workers": tuple(WorkerShare(worker.host, worker.pid, nodes) for worker, nodes in shares),
    }
