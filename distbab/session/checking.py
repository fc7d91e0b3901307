"""Checks a proof of `unsat`, or the witness in a result file, without searching."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distbab.formats.files import read_text
from distbab.formats.sources import Networks, PropertySource
from distbab.formats.witness import witness_input
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected
from distbab.search.goals import FindWitness
from distbab.session.question import Question


@dataclass(frozen=True)
class Check:
    valid: bool
    claim: str  # `unsat` or `sat`
    reason: str


def check_file(network: Networks, prop: PropertySource, path: Path, settings: Settings) -> Check:
    model, posed = Question(network, prop, settings).pose()
    try:
        with open(path, "rb") as file:
            start = file.peek(64)[:64].replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
            if start.startswith(b"sat"):
                return _check_witness(model.searched(posed), posed, read_text(path))
            if start.startswith((b"unsat", b"time", b"unknown")):
                return Check(False, "unsat", "this result file holds no witness. A proof of unsat comes from --proof")
            check_proof(model.searched(posed).network, posed, file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Rejected as reason:
        return Check(False, "unsat", str(reason))
    return Check(True, "unsat", "the proof refutes every case, so the property holds")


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
