"""From the options to a rule, a kind of split and a relaxation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from distbab.bounds.core import Core
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.branching.registry import rule_named
from distbab.branching.rule import Rule
from distbab.problem.errors import InputError
from distbab.problem.property import Property
from distbab.problem.roundoff import FLOAT32
from distbab.problem.settings import Settings
from distbab.relax.mosek_licence import why_no_mosek
from distbab.relax.relaxation import Relaxation
from distbab.relax.table import LEARNING, RELAXATIONS, Entry

FEW_INPUTS = 20
# Input splits crawl along a ridge of near-equal values, while neuron splits on a small core soon run out.
FEW_NEURONS = 24
# The dual is slow to see that narrow ranges contradict each other, so on a core this small HiGHS needs far fewer nodes.
FEW_CURVED, FEW_WEIGHTS = 48, 2000


class Unbounded(Exception):
    """The method needs bounds on the whole region, and there are none."""


@dataclass(frozen=True)
class Method:
    """It holds what the names stand for, as a rule or relaxation that a user has added is unknown on other machines."""

    settings: Settings
    rule: Rule
    solver: str
    entries: dict[str, Entry]  # by what may be split

    @staticmethod
    def of(settings: Settings, rule: Rule | None = None) -> Method:
        """Refuses the options that do not go together."""
        rule, name = rule or rule_named(settings.branching), settings.branching
        solver = "native" if settings.solver == "auto" else settings.solver
        if settings.split != "auto" and rule.branches_on not in ("any", settings.split):
            raise InputError(f"the rule {name} does not go with split={settings.split}")
        relaxation = settings.relaxation
        if relaxation == "auto" and rule.branches_on in ("input", "range"):  # the paper's SDP rules
            relaxation = "sdp"
        if settings.rounding == FLOAT32:
            if relaxation not in ("auto", "lp"):
                why = f", which the rule {name} needs" * (settings.relaxation == "auto")
                raise InputError(f"rounding=float32 goes only with the LP, not with the relaxation {relaxation}{why}")
            relaxation = "lp"
        entries = _serving(relaxation, solver, is_budgeted=settings.max_branches is not None)
        wanted = settings.split if rule.branches_on == "any" else rule.branches_on
        if wanted == "range" and wanted not in entries:
            raise InputError(f"the rule {name} needs the relaxation sdp")
        if wanted != "auto" and wanted not in entries:
            splits = " and ".join(f"{kind}s" for kind in entries)
            raise InputError(f"for the relaxation {relaxation}, the solver {solver} splits only {splits}")
        if solver == "mosek" and (obstacle := why_no_mosek()):
            raise InputError(obstacle)
        return Method(settings, rule, solver, entries if wanted == "auto" else {wanted: entries[wanted]})

    def having(self, **changes: Any) -> Method:
        return Method.of(replace(self.settings, **changes), self.rule)

    def learning(self) -> Method:
        return replace(self, entries={"neuron": LEARNING})

    def for_each_split(self, bounds: NeuronBounds) -> list[Method]:
        """One for the kind of split to begin with, and one for the other kind if that is left to choose too."""
        first, on_inputs = self.branches_on(bounds), self.entries.get("input")
        has_choice = "neuron" in self.entries and on_inputs and on_inputs.branches_on == ("input",)
        if not (has_choice and len(bounds.free)) or bounds.obstacle or self.is_budgeted:
            return [self]
        return [self.having(split=kind) for kind in (first, "neuron" if first == "input" else "input")]

    def require_fit(self, prop: Property) -> None:
        """Refuses a property whose regions this method cannot bound."""
        has_l1_ball = any(region.ball and region.ball.norm == 1 for region in prop.regions)
        if has_l1_ball and any(entry.relaxation == "sdp" for entry in self.entries.values()):
            asked = "relaxation=sdp" if self.settings.relaxation == "sdp" else f"the rule {self.settings.branching}"
            raise InputError(f"{asked} cannot bound an l1 ball, as the SDP takes only boxes and l2 balls")

    @property
    def is_budgeted(self) -> bool:
        return self.settings.max_branches is not None

    @property
    def uses_wedges(self) -> bool:
        """A budget of branches asks for the paper's own relaxations."""
        return not self.is_budgeted

    @property
    def chooses_relaxation(self) -> bool:
        return "neuron" in self.entries and self.entries["neuron"].relaxation == "auto"

    @property
    def may_learn(self) -> bool:
        """Whoever names a rule or a solver wants to see that at work."""
        return self.rule.branches_on == "any" and self.settings.solver == "auto"

    @property
    def is_plain_sdp(self) -> bool:
        return self.settings.sdp_form == "plain" and all(entry.relaxation == "sdp" for entry in self.entries.values())

    @property
    def _against_input_splits(self) -> str:
        """The options that rule out input splits under the LP."""
        settings = self.settings
        rules_out = {
            "solver": self.solver != "native",
            "relaxation": settings.relaxation not in ("auto", "lp"),
            "split": settings.split == "neuron",
            "branching": self.rule.branches_on != "any",
        }
        return " and ".join(f"{option}={getattr(settings, option)}" for option, does in rules_out.items() if does)

    def may_prefer_inputs(self, prop: Property) -> bool:
        """A guess at `branches_on`, before there are bounds."""
        inputs = sum(int((region.lower < region.upper).sum()) for region in prop.regions[:1])
        return "input" in self.entries and (inputs <= FEW_INPUTS or len(self.entries) == 1)

    def branches_on(self, bounds: NeuronBounds) -> str:
        """Inputs where they are few and a relaxation is made for them, or where only smaller boxes have bounds."""
        inputs, neurons = len(bounds.free), int(bounds.relaxed.sum())
        suits_inputs = inputs and "input" in self.entries and self.entries["input"].branches_on == ("input",)
        if bounds.obstacle:
            if bounds.has_roundoff:  # a node does not work out the runtime's error for itself
                raise Unbounded(bounds.obstacle)
            if not suits_inputs:
                hint = f"; only input splits under the LP can look further, not {self._against_input_splits}"
                raise Unbounded(bounds.obstacle + hint * bool(inputs))
            return "input"
        enough = inputs if bounds.nonlinear else FEW_NEURONS  # splits of a curve never run out
        if suits_inputs and not self.is_budgeted and inputs <= FEW_INPUTS and neurons > enough:
            return "input"
        return "neuron" if "neuron" in self.entries else next(iter(self.entries))

    def relaxation_on(self, core: Core, branches_on: str) -> type[Relaxation]:
        is_own_choice = self.settings.solver == "auto" and self.entries[branches_on].relaxation == "auto"
        if is_own_choice and core.nonlinear and core.neurons <= FEW_CURVED and len(core.matrix.values) <= FEW_WEIGHTS:
            return RELAXATIONS["highs"].load()
        return self.entries[branches_on].load()

    def relaxation(self, bounds: NeuronBounds) -> type[Relaxation]:
        return self.entries[self.branches_on(bounds)].load()


def _serving(relaxation: str, solver: str, is_budgeted: bool) -> dict[str, Entry]:
    """For each kind of split, the first entry that fits. `auto` falls back on the LP, and with a budget is the LP."""
    table = list(RELAXATIONS.values())
    for option, value, known in (
        ("relaxation", relaxation, [entry.relaxation for entry in table]),
        ("solver", solver, ["auto", *(name for entry in table for name in entry.solvers)]),
    ):
        if value not in known:
            raise InputError(f"{option} must be one of {', '.join(dict.fromkeys(known))}, not {value!r}")
    names = (relaxation,) if relaxation != "auto" else ("lp",) if is_budgeted else ("auto", "lp")
    fitting = [entry for entry in table if entry.relaxation in names and solver in entry.solvers]
    if not fitting:
        solved = " and ".join(dict.fromkeys(e.relaxation.upper() + "s" for e in table if solver in e.solvers))
        raise InputError(f"the solver {solver} solves only {solved}, not the {relaxation.upper()}")
    return {kind: entry for entry in reversed(fitting) for kind in entry.branches_on}
