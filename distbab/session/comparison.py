"""Whether two networks agree, as an ordinary question about their stack."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from distbab.formats.sources import NetworkSource, name_of
from distbab.formats.vnnlib.declarations import check_inputs
from distbab.problem.arrays import as_float
from distbab.problem.declarations import Declared, DeclaredNetwork, Port
from distbab.problem.disagreement import Disagreement
from distbab.problem.endings import KeptOrder, View, Winner
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.stacking import stacked, stacked_network
from distbab.session.networks import suited_for

_LABEL_TYPES = ("int32", "int64")


@dataclass(frozen=True)
class Comparison:
    """It stands where a question has its network."""

    network: NetworkSource
    other: NetworkSource
    tolerance: float | None  # with none, they must pick the same class

    @staticmethod
    def of(
        network: NetworkSource, other: NetworkSource | None, tolerance: float | None, same_class: bool
    ) -> Comparison:
        if other is None:
            raise InputError("a comparison needs the other network")
        if (tolerance is not None) == bool(same_class):
            raise InputError("give either a tolerance or same_class (--tolerance D or --same-class), and not both")
        if tolerance is not None and not 0 <= (tolerance := as_float("tolerance", tolerance)) < math.inf:
            raise InputError(f"tolerance must be a finite number of at least 0, not {tolerance!r}")
        return Comparison(network, other, tolerance)

    @property
    def name(self) -> str:
        return f"{name_of(self.network)} and {name_of(self.other)}"

    @property
    def params(self) -> dict[str, object]:
        """As they are logged."""
        claim: dict[str, object] = {"same_class": True} if self.tolerance is None else {"tolerance": self.tolerance}
        return {"network": name_of(self.network), "other": name_of(self.other), **claim}

    def pose(self, first: Model, second: Model, prop: Property) -> tuple[Model, Property]:
        """Their stack, and `prop`'s inputs with the cases in which they disagree."""
        declared = prop.declared
        if len(declared.networks) > 1:
            raise InputError("the query is about several networks, but a comparison takes the inputs of one")
        if declared.products:
            raise InputError("a comparison takes boxes, polytopes and balls, but no other products of inputs")
        inputs = declared.inputs(np.arange(prop.input_size))
        is_twice = bool(first.file and second.file and first.file.content == second.file.content)
        first = suited_for(first, prop, inputs)
        second = first if is_twice else suited_for(second, prop, inputs)
        _check_alike(first, second)
        for network in declared.networks:
            check_inputs(network, first)

        model = stacked([first, second], [inputs, inputs])
        cases = self._disagreement(first, second)
        if self.tolerance is None and (scores := _scores_behind_labels(first, second, inputs)):
            model = replace(model, views=(*model.views, scores))
        if declared.places is None:
            model = replace(model, input_shape=first.input_shape)
        own_inputs = Port("X", model.input_type.name, first.input_shape)
        networks = (
            DeclaredNetwork(name, ports, (), (Port(output, "real", each.output_shape),), {}, "", "")
            for name, ports, output, each in (("network", (own_inputs,), "Y", first), ("other", (), "Y_other", second))
        )
        regions, declared = tuple(map(cases.rewrite, prop.regions)), Declared(tuple(networks), declared.places)
        return model, Property(prop.input_size, model.network.output_size, regions, declared)

    def _disagreement(self, first: Model, second: Model) -> Disagreement:
        outputs = first.network.output_size
        if self.tolerance is not None:
            return Disagreement.beyond(self.tolerance, outputs)
        if max(len(first.outputs), len(second.outputs)) > 1:
            raise InputError("a network has several outputs: choose the classes' scores with --output")
        if outputs == 1:
            return _on_one_output(first, second)
        if any(outputs not in model.output_shape for model in (first, second)):
            raise InputError("an output has several axes, and so no one class: give a tolerance instead")
        return Disagreement.on_the_winner(outputs)

    def reason(self, y: np.ndarray | None) -> str:
        """For `unsat`, or for `sat` with these outputs of the stack."""
        if y is None:
            claim = "pick the same class" if self.tolerance is None else f"are within {self.tolerance:g} of each other"
            return f"The networks agree: on every input in the region they {claim}"
        (ours, theirs), start = y.reshape(2, -1), "The networks differ: onnxruntime confirms an input on which"
        if self.tolerance is None and len(ours) > 1:
            return f"{start} their largest outputs are {ours.argmax()} and {theirs.argmax()}"
        k = int(np.abs(ours - theirs).argmax())
        return f"{start} their output {k} is {ours[k]:.7g} and {theirs[k]:.7g}"


def _on_one_output(first: Model, second: Model) -> Disagreement:
    """Both give a label, or both a score for class 1."""
    from distbab.session.single_output import class_threshold, warn_unless_plain

    ours, theirs = first.winning_labels or (), second.winning_labels or ()
    if ours and theirs:  # half way between two labels, so that there is a margin
        return Disagreement.beyond(float(np.diff(np.union1d(ours, theirs)).min(initial=1)) / 2, 1)
    are_labels = [model.winning_labels or model.outputs[0].element_type in _LABEL_TYPES for model in (first, second)]
    if all(are_labels) and not any(label % 1 for label in ours + theirs):
        return Disagreement.beyond(0.5, 1)
    if any(are_labels):
        raise InputError("one network gives a label, and the other a score")
    for model, name in (first, "the first network"), (second, "the second network"):
        warn_unless_plain(model, name, ", or give a tolerance")
    return Disagreement.across(class_threshold(first), class_threshold(second))


def _check_alike(first: Model, second: Model) -> None:
    sizes = first.network.output_size, second.network.output_size
    if sizes[0] != sizes[1]:
        raise InputError("the networks have {} and {} outputs".format(*sizes))
    if first.class_labels and second.class_labels and first.class_labels != second.class_labels:
        raise InputError("the networks store different classes, or the same in another order")
    for side in "inputs", "outputs":
        ours, theirs = ([port.name for port in getattr(model, side)] for model in (first, second))
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(f"the networks' {side} are matched by their order, but are {ours} and {theirs}")
        shapes = [[[n for n in port.shape if n > 1] for port in getattr(model, side)] for model in (first, second)]
        if shapes[0] != shapes[1] and all(len(own) > 1 or len(own[0]) > 1 for own in shapes):
            texts = (", ".join(str(list(port.shape)) for port in getattr(model, side)) for model in (first, second))
            message = f"the networks' {side} have the shapes {' and '.join(texts)}, and are matched in row-major order"
            warnings.warn(message, InputWarning, stacklevel=2)


def _scores_behind_labels(first: Model, second: Model, inputs: np.ndarray) -> View | None:
    """Where both end in an ArgMax over the same labels, a view without it."""
    views = []
    for model in first, second:
        kinds = ((view, [type(ending) for ending in view.endings]) for view in model.views)
        views += [view for view, cut in kinds if cut in ([Winner], [Winner, KeptOrder])][-1:]
    winners = [ending.labels for view in views for ending in view.endings if isinstance(ending, Winner)]
    if len(views) < 2 or winners[0] != winners[1] or not 1 < len(set(winners[0])) == len(winners[0]):
        return None
    fragile = tuple({name for view in views for ending in view.endings for name in ending.fragile})
    ending = replace(Disagreement.on_the_winner(len(winners[0])), fragile=fragile)
    network = stacked_network([view.network for view in views], [inputs, inputs])
    return View(network, (ending,), any(view.has_softmax for view in views))
