"""A maximum or a minimum, and the proof of any bounds.

A search's cutoff rises as it finds better points, and a proof needs one that is fixed. So a proof comes from a second
run, which refutes that the bounds are exceeded.
"""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from distbab.problem.errors import InputWarning
from distbab.problem.limits import Limits
from distbab.problem.property import Property
from distbab.problem.result import Bracket, Result
from distbab.problem.settings import Settings
from distbab.proof.reader import LARGEST
from distbab.proof.writer import ProofWriter
from distbab.session.answers import bracket_of, optimal_reason, result_of
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.record import RunRecord

OPEN_MARGIN = 0.02  # of a bracket that is still open. With none, the proof would take as long as the search did.


def find_bound(session: Session, question: Question, started: float | None = None) -> tuple[Bracket, RunRecord]:
    settings, started = question.settings, time.monotonic() if started is None else started
    first = replace(question, settings=before_proof(settings), whole_settings=settings)
    bracket, record = session.ask(first, bracket_of, started)
    if settings.proof is None:
        return bracket, record
    # The limits are on a maximum, and a minimum is that of the negative.
    is_minimum = question.purpose == "minimize"
    reached, bound = (-bracket.upper, -bracket.lower) if is_minimum else (bracket.lower, bracket.upper)
    points = [] if bracket.x is None else [bracket.x]
    limits = limits_for(question.purpose, np.array([reached]), np.array([bound]), points, record.prop, settings.gap)
    if (proof := prove(session, question, limits, started)) and len(limits.values):
        proved = float(limits.values[0])
        bracket = replace(bracket, lower=-proved) if is_minimum else replace(bracket, upper=proved)
        bracket = replace(bracket, warning=proof.warning or bracket.warning)
    if bracket.verdict != "empty" and bracket.upper - bracket.lower <= settings.gap:
        bracket = replace(bracket, verdict="optimal", reason=optimal_reason(question))
    elif bracket.verdict == "optimal":
        bracket = replace(bracket, verdict="unknown", reason="Undecided: the gap lies within rounding error.")
    bracket = replace(bracket, proved=bool(proof), seconds=time.monotonic() - started)
    return bracket, replace(record, outcome=bracket)


def before_proof(settings: Settings) -> Settings:
    """A proof gets half of the time, and half of the gap as its margin."""
    if settings.proof is None:
        return settings
    ProofWriter(Path(settings.proof)).abandon(keep_draft=False)  # so that a bad path shows at once
    return replace(settings, proof=None, gap=settings.gap / 2, timeout=settings.timeout and settings.timeout / 2)


def limits_for(
    purpose: str, reached: np.ndarray, bounds: np.ndarray, points: list[np.ndarray], prop: Property | None, gap: float
) -> Limits:
    """A little above the `bounds` that a search has found on the objectives."""
    if len(bounds) and (bounds == -math.inf).all():
        return Limits(purpose, np.zeros(0), np.zeros((0, prop.input_size if prop else 0)))
    if prop is None:
        return Limits(purpose, np.full(1, math.inf), np.zeros((0, 0)))
    widths = np.where(np.isfinite(reached) & np.isfinite(bounds), bounds - reached, 0)
    values = bounds + np.maximum(0.49 * gap, OPEN_MARGIN * widths)
    return Limits(purpose, values, np.reshape([prop.declared.merged(x) for x in points], (-1, prop.input_size)))


def prove(session: Session, question: Question, limits: Limits, started: float) -> Result | None:
    """Writes the proof, or warns that there is none."""
    why = "no finite bound has been found"
    if (np.abs(limits.values) < LARGEST).all():
        settings = replace(question.settings, checkpoint=None, max_branches=None, attack=False, track=False)
        result, _ = session.ask(replace(question, settings=settings, limits=limits), result_of, started)
        if result.verdict == "unsat":
            return result
        why = f"its own search has not ended. {result.reason[:-1]}"
    warnings.warn(f"no proof is written, as {why}", InputWarning, stacklevel=2)
    return None
