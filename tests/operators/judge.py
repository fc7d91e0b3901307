"""Holds the lowering against onnxruntime far from 0, and sees what the comparison at load makes of it."""

from enum import Enum

import numpy as np
import onnxruntime
from onnx import defs

from distbab.formats.onnx import proto
from distbab.formats.onnx.lowering import lower
from distbab.formats.onnx.reader import OnnxFile
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError
from distbab.problem.model import Variant
from distbab.problem.property import Property
from operators import arithmetic, nonlinear, shapes, windows  # noqa: F401
from operators.case import DEAD, MAKERS, Case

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


def judge(operator, seed, fixing=False):
    """The outcome, and its reason. With `fixing`, some operands are inputs that are read as constants."""
    try:
        case = Case(operator, seed, hidden=not fixing)
    except defs.SchemaError as error:
        return Outcome.INVALID, str(error)
    model, points = case.model(), [case.inputs() for _ in range(POINTS)]
    variant = Variant((case.output,), fixed=_fix_some(case, points) if fixing else ())
    try:
        lowered, refusal = lower(case.model(), variant), ""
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
        _read(model, variant).fitted(Property.box(np.min(points, 0), np.max(points, 0)))
    except InputError as error:
        return Outcome.CAUGHT if wrong else Outcome.FALSE_REFUSAL, str(error)
    return (Outcome.SILENT, wrong) if wrong else (Outcome.READ, "")


def _fix_some(case, points):
    """Changes the points. Of each operand, it fixes all, some or none."""
    fixed = []
    for point in points:
        point -= DEAD * np.sign(point)
    for operand in case.operands:
        share = case.pick(0, 0.5, 1, 1, 1)
        fixed += [(i, float(np.ceil(points[0][i])) + 0.0) for i in operand if case.chance(share)]
    for point in points:
        point[[i for i, _ in fixed]] = [value for _, value in fixed]
    return tuple(fixed)


def _read(model, variant):
    if not variant.fixed:
        return load_model(model)
    content = model.SerializeToString()
    return OnnxFile(content, variant.outputs).read(proto.parse_model(content), {}, variant)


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
