"""Checks a proof of `unsat`, or the witness in a result file, without searching."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from distbab.formats.files import read_text
from distbab.formats.sources import Networks, PropertySource
from distbab.formats.witness import witness_input
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.roundoff import FLOAT32, REAL
from distbab.problem.settings import Settings
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected, is_for_float32
from distbab.search.goals import FindWitness
from distbab.session.question import Question


@dataclass(frozen=True)
class Check:
    valid: bool
    claim: str  # `unsat` or `sat`
    reason: str
    rounding: str = REAL  # that a proof allows for


def check_file(network: Networks, prop: PropertySource, path: Path, settings: Settings) -> Check:
    """A proof must allow for at least the rounding of `settings`."""

    def pose(rounding: str) -> tuple[Model, Property]:
        model, posed = Question(network, prop, replace(settings, rounding=rounding)).pose()
        return model.searched(posed), posed

    try:
        with open(path, "rb") as file:
            start = file.peek(64)[:64].replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
            if start.startswith(b"sat"):
                return _check_witness(*pose(REAL), read_text(path))
            if start.startswith((b"unsat", b"time", b"unknown")):
                return Check(False, "unsat", "this result file holds no witness. A proof of unsat comes from --proof")
            model, posed = pose(rounding := FLOAT32 if is_for_float32(file) else settings.rounding)
            check_proof(model.network, posed, file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Rejected as reason:
        return Check(False, "unsat", str(reason))
    also = ", over the real numbers and in float32" * (rounding == FLOAT32)
    return Check(True, "unsat", f"the proof refutes every case, so the property holds{also}", rounding)


def _check_witness(model: Model, prop: Property, text: str) -> Check:
    try:
        x = prop.declared.merged(given := witness_input(text, prop))
    except InputError as error:
        return Check(False, "sat", str(error))
    if prop.declared.places is not None and len(differing := np.flatnonzero(prop.declared.inputs(x) != given)):
        name = prop.declared.input_name(int(prop.declared.places[differing[0]]))
        return Check(False, "sat", f"the witness gives different values to {name} and an input that must equal it")
    # Other tools write the input after rounding it to the model's type. It is replayed from just inside.
    typed = x.astype(model.input_type)
    boxes = [
        r
        for r in prop.regions
        if (
            ((r.lower <= x) & (x <= r.upper))
            | (typed == r.lower.astype(typed.dtype))
            | (typed == r.upper.astype(typed.dtype))
        ).all()
        and (not r.ball or r.ball.nearly_contains(x, np.spacing(typed)))
    ]
    if not boxes:
        return Check(False, "sat", "the witness lies outside the input region")
    replay = FindWitness(model)
    for region in boxes:
        replay.offer(region, x.clip(region.lower, region.upper))
    if not replay.reached:
        return Check(False, "sat", "on onnxruntime, the witness meets no case of the property")
    return Check(True, "sat", "onnxruntime confirms the witness, so the property is violated")
