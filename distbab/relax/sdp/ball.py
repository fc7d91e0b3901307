"""An l2 ball in a node's SDP, where it is one linear constraint on the matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distbab.bounds.rounding import TINY, rounding_factor
from distbab.bounds.unit_ball import UnitBall
from distbab.problem.evidence import Record
from distbab.relax.sdp.certificate import Multipliers
from distbab.relax.sdp.lifting import ONE, Lifted


def within_ball(problem: Lifted, ball: UnitBall, lower: np.ndarray, upper: np.ndarray) -> Lifted:
    """With the first row `limit - |shift + scale w|^2 >= 0`, for the node whose `t` has these bounds."""
    shift, scale = ball.offset + ball.stretch * (lower + upper) / 2, ball.stretch * ((upper - lower) / 2 + 2.0**-50)
    form, squares = np.zeros(len(problem.objective)), scale * scale
    form[ONE], form[problem.head :] = ball.limit - shift @ shift, -2 * shift * scale
    factor = 1 / max(float(np.linalg.norm(np.append(form, squares))), 1e-100)
    error = 4 * rounding_factor(len(form)) * (ball.limit + ((np.abs(shift) + scale) ** 2).sum()) + TINY
    pattern = np.arange(len(form)) >= problem.head
    pattern[ONE] = True
    return replace(
        problem, factor=np.append(ONE, problem.factor), forms=np.vstack([factor * form, problem.forms]),
        is_equality=np.append(False, problem.is_equality), error=np.append(factor * error, problem.error),
        pattern=np.vstack([pattern, problem.pattern]), scale=np.append(factor, problem.scale), squares=factor * squares,
    )  # fmt: skip


def without_ball(problem: Lifted, used: Multipliers) -> tuple[Multipliers, float]:
    """The multipliers of the SDP that `within_ball` was given, and the one on the ball."""
    return used._replace(rows=used.rows[1:]), float(used.rows[0] * problem.scale[0])


def with_multiplier(leaf: Record, on_ball: float) -> Record:
    return Record(f"ball_{leaf.kind}", leaf.arrays | {"on_ball": np.array(on_ball)})
