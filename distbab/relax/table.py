"""The relaxations, and the options that choose each."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import NamedTuple

from distbab.relax.relaxation import Relaxation


class Entry(NamedTuple):
    relaxation: str  # the value of `--relaxation`
    solvers: tuple[str, ...]
    branches_on: tuple[str, ...]
    kind: type[Relaxation] | str  # the class, or where to find one whose solver is slow to import

    def load(self) -> type[Relaxation]:
        return resolve_name(f"distbab.relax.{self.kind}") if isinstance(self.kind, str) else self.kind


_CVXPY = "mosek", "clarabel", "scs"

RELAXATIONS = {
    "escalating": Entry("auto", ("native",), ("neuron",), "escalation:Escalating"),
    "dual": Entry("lp", ("native",), ("neuron",), "dual:DualRelaxation"),
    "refold": Entry("lp", ("native",), ("input",), "refold:RefoldRelaxation"),
    "highs": Entry("lp", ("highs",), ("neuron",), "highs:HighsRelaxation"),
    "lp": Entry("lp", _CVXPY, ("neuron",), "cvxpy_solvers:CvxpyLp"),
    "sdp": Entry("sdp", ("native", *_CVXPY), ("neuron", "input", "range"), "sdp.relaxation:SdpRelaxation"),
}
LEARNING = Entry("learning", ("native",), ("neuron",), "learning.relaxation:Learning")  # only `auto` chooses it
