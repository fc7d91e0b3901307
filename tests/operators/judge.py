"""Holds the lowering against onnxruntime far from 0, and sees what the comparison at load makes of it."""

from enum import Enum

import numpy as np
import onnxruntime
from onnx import defs

from distbab.formats.onnx.lowering import lower
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError
from distbab.problem.property import Property
from operators import arithmetic, nonlinear, shapes, windows  # noqa: F401
from operators.case import MAKERS, Case

OPERATORS = sorted(MAKERS)
POINTS = 4
onnxruntime.set_default_logger_severity(4)


class Outcome(Enum):
    READ = "read rightly"
    INVALID = "onnxruntime does not run it"
    REFUSED = "refused by a rule"
    CAUGHT = "misread, and refused by the comparison"
    FALSE_REFUSAL = "read rightly, but refused by the comparison"
    SILENT = "misread, and not refused"


FAULTS = Outcome.SILENT, Outcome.CAUGHT, Outcome.FALSE_REFUSAL


def judge(operator, seed):
    """The outcome, and its reason."""
    try:
        case = Case(operator, seed)
    except defs.SchemaError as error:
        return Outcome.INVALID, str(error)
    model, points = case.model(), [case.inputs() for _ in range(POINTS)]
    try:
        lowered, refusal = lower(case.model(), case.output), ""
    except InputError as error:
        refusal = str(error)
    if "window is larger" in refusal:  # the result is empty, on which onnxruntime may crash
        return Outcome.INVALID, refusal
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    try:
        session = onnxruntime.InferenceSession(model.SerializeToString(), options)
        expected = [session.run(None, {"x": x})[0] for x in points]
    except Exception as error:
        return Outcome.INVALID, str(error)
    if not expected[0].size:
        return Outcome.INVALID, "no output"
    if refusal:
        return Outcome.REFUSED, refusal
    wrong = _difference(lowered, case, points, expected)
    try:
        load_model(model).fitted(Property.box(np.min(points, 0), np.max(points, 0)))
    except InputError as error:
        return Outcome.CAUGHT if wrong else Outcome.FALSE_REFUSAL, str(error)
    return (Outcome.SILENT, wrong) if wrong else (Outcome.READ, "")


def _difference(lowered, case, points, expected):
    if (shape := lowered.values[case.output].shape) != expected[0].shape:
        return f"the shape {shape} against {expected[0].shape}"
    share = 2e-2 if case.dtype == np.float16 else 1e-4
    for x, theirs in zip(points, expected, strict=True):
        with np.errstate(all="ignore"):
            ours, theirs = lowered.network.evaluate(x), theirs.astype(float).ravel()
        defined = np.isfinite(theirs)
        ours, theirs = ours[defined], theirs[defined]
        close = np.abs(ours - theirs) <= share * (4 + np.abs(theirs).max(initial=0))
        if not close.all():
            return f"{ours[~close][:4]} against {theirs[~close][:4]}"
    return None
