"""Checks a proof of `unsat` or of bounds, or the witness in a result file, without searching."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, replace
from io import BufferedReader
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.files import read_text
from distbab.formats.sources import PropertySource
from distbab.formats.witness import witness_input
from distbab.pools.blas import one_blas_thread
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property, Region
from distbab.problem.roundoff import FLOAT32, REAL
from distbab.problem.settings import Settings
from distbab.proof.checker import check_proof
from distbab.proof.limits import stated_limits
from distbab.proof.reader import Rejected, is_for_float32
from distbab.search.goals import FindWitness
from distbab.session.answers import warning_for
from distbab.session.checked_bounds import confirmed_bounds
from distbab.session.comparison import Comparison
from distbab.session.question import Question, Subject


@dataclass(frozen=True)
class Check:
    valid: bool
    claim: str  # `unsat`, `sat` or `bounds`
    reason: str
    rounding: str = REAL  # that a proof allows for
    warning: str | None = None  # as with an `unsat`
    lower: float | np.ndarray | None = None  # the bounds that it confirms, on an optimum or on each output
    upper: float | np.ndarray | None = None
    names: tuple[str, ...] = ()  # of those outputs


def check_file(
    network: Subject, prop: PropertySource, path: Path, settings: Settings,
    bounded: tuple[str, str | ArrayLike] | None = None,
) -> Check:  # fmt: skip
    """A proof must allow for at least the rounding of `settings`. `bounded` is the purpose and objective of bounds."""

    def pose(rounding: str) -> tuple[Model, Property]:
        model, posed = Question(network, prop, replace(settings, rounding=rounding)).pose()
        return model.searched(posed), posed

    try:
        with one_blas_thread(), open(path, "rb") as file:
            if bounded:
                return _check_bounds(Question(network, prop, settings, bounded[1], purpose=bounded[0]), file)
            if limits := stated_limits(file):  # `valid` must never be mistaken for a property that holds
                option = "--ranges" if limits.purpose == "ranges" else f"--{limits.purpose} and its objective"
                raise InputError(f"{path}: this is a proof of bounds, not of the property: check it with {option}")
            start = file.peek(64)[:64].replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
            if start.startswith(b"sat"):
                return _check_witness(*pose(REAL), read_text(path))
            if start.startswith((b"unsat", b"time", b"unknown")):
                return Check(False, "unsat", "this result file holds no witness. A proof of unsat comes from --proof")
            model, posed = pose(rounding := FLOAT32 if is_for_float32(file) else settings.rounding)
            warning = warning_for(model, posed, check_proof(model.network, posed, file))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Rejected as reason:
        return Check(False, "bounds" if bounded else "unsat", str(reason))
    holds = f"the proof refutes every case, so the property holds{_also(rounding)}"
    return Check(True, "unsat", holds, rounding, warning)


def _also(rounding: str) -> str:
    return ", over the real numbers and in float32" * (rounding == FLOAT32)


def _check_bounds(question: Question, file: BufferedReader) -> Check:
    """The caller says what is bounded, and the file only by what numbers."""
    if isinstance(question.network, Comparison):
        raise InputError("a proof is either of a comparison or of bounds: give the options of one")
    if not (limits := stated_limits(file)) or limits.purpose != question.purpose:
        raise Rejected(f"it is not a proof for --{question.purpose}")
    rounding = FLOAT32 if is_for_float32(file) else question.settings.rounding
    question = replace(question, settings=replace(question.settings, rounding=rounding))
    model, inputs = question.fitted()
    model, (rows, constants) = model.searched(inputs), question.objectives(inputs)
    if len(limits.values) not in (0, rows.height):
        raise Rejected(f"it has {len(limits.values)} bounds, but {rows.height} are needed")
    warning = warning_for(model, inputs, check_proof(model.network, limits.exceeded(inputs, rows, constants), file))
    reason, lower, upper = confirmed_bounds(model, inputs, limits, rows, constants, _also(rounding))
    names = tuple(map(inputs.declared.output_name, range(rows.height // 2)))
    return Check(True, "bounds", reason, rounding, warning, lower, upper, names)


def _check_witness(model: Model, prop: Property, text: str) -> Check:
    try:
        x = prop.declared.merged(given := witness_input(text, prop))
    except InputError as error:
        return Check(False, "sat", str(error))
    if prop.declared.places is not None and len(differing := np.flatnonzero(prop.declared.inputs(x) != given)):
        name = prop.declared.input_name(int(prop.declared.places[differing[0]]))
        return Check(False, "sat", f"the witness gives different values to {name} and an input that must equal it")
    boxes = [region for region in prop.regions if _nearly_contains(region, x, model.input_type)]
    if not boxes:
        return Check(False, "sat", "the witness lies outside the input region")
    replay = FindWitness(model)
    for region in boxes:
        replay.offer(region, x.clip(region.lower, region.upper))  # from just inside
    if not replay.reached:
        return Check(False, "sat", "on onnxruntime, the witness meets no case of the property")
    return Check(True, "sat", "onnxruntime confirms the witness, so the property is violated")


def _nearly_contains(region: Region, x: np.ndarray, input_type: np.dtype) -> bool:
    """Other tools write the input after rounding it to the model's type, which may put it just outside."""
    typed = x.astype(input_type)
    is_inside = (region.lower <= x) & (x <= region.upper)
    is_at_an_end = (typed == region.lower.astype(input_type)) | (typed == region.upper.astype(input_type))
    if not (is_inside | is_at_an_end).all():
        return False
    return not region.ball or region.ball.nearly_contains(x, np.spacing(typed))
