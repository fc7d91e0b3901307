"""Which versions of an operator the rules know."""

from __future__ import annotations

from typing import Any

from distbab.problem.errors import InputError

STANDARD, ML = "", "ai.onnx.ml"
DOMAINS = {"": STANDARD, "ai.onnx": STANDARD, ML: ML}
# The newest opsets whose changes every rule has been held against.
SURVEYED = {STANDARD: 29, ML: 5}


def opsets(model: Any) -> dict[str, int]:
    return {
        domain: max((o.version for o in model.opset_import if DOMAINS.get(o.domain) == domain), default=1)
        for domain in SURVEYED
    }


def check_version(operator: str, domain: str, opset: int) -> None:
    """A newer opset will do if the operator has not changed in it."""
    if opset <= SURVEYED[domain]:
        return
    from onnx import defs  # takes seconds

    if opset > (defs.onnx_ml_opset_version() if domain == ML else defs.onnx_opset_version()):
        raise InputError(f"opset {opset} is newer than the installed onnx package, so {operator} may have changed")
    if not defs.has(operator, opset, domain):
        raise InputError(f"opset {opset} has no {operator}")
    if (changed := defs.get_schema(operator, opset, domain).since_version) > SURVEYED[domain]:
        raise InputError(f"{operator} changed in opset {changed}, and distbab knows it up to opset {SURVEYED[domain]}")
