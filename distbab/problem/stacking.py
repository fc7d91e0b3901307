"""Several models side by side as one, so that a question about them all is an ordinary question."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distbab.problem.endings import Ending, KeptOrder, Squashing, View, only_compares
from distbab.problem.model import Model
from distbab.problem.network import LINEAR, Layer, Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

Inputs = Sequence[np.ndarray]  # for each part, the input of the stack that each of its own flat inputs reads


def stacked(models: Sequence[Model], inputs: Inputs | None = None) -> Model:
    """Inputs with the same number are merged; by default none is. The outputs are the models', joined in order."""
    inputs = _checked([model.network for model in models], inputs)
    views = _views(models, inputs)
    network, runtimes = views[0].unpruned, _Runtimes(tuple((m.run, m.compare) for m in models), tuple(inputs))
    coarsest = min((model.input_type for model in models), key=lambda dtype: dtype.itemsize)
    return Model(
        network, coarsest, (network.input_size,), (network.output_size,), runtimes, views, None, runtimes.compare
    )


def stacked_network(networks: Sequence[Network], inputs: Inputs | None = None) -> Network:
    """The inputs, and then all the layers of each network in turn. Stored proofs rely on this order."""
    inputs = _checked(networks, inputs)
    size = input_size = 1 + max(int(own.max(initial=-1)) for own in inputs)
    layers, outputs, originals = [], [], dict[int, int]()
    for part, (network, own) in enumerate(zip(networks, inputs, strict=True)):
        if len(np.unique(own)) < len(own):  # a row may not hold a variable twice
            layers.append(
                Layer(Sparse.from_table(own[:, None], np.ones(1)), np.zeros(len(own)), LINEAR, part=part, is_exact=True)
            )
            own, size = size + np.arange(len(own)), size + len(own)
        neurons = int(network.layer_starts[-1]) - network.input_size
        numbers, size = np.append(own, size + np.arange(neurons)), size + neurons
        for layer in network.layers:
            factors = None if layer.factors is None else numbers[layer.factors]
            moved = layer.with_rows(layer.rows.renumbered(numbers))
            original = originals.setdefault(id(layer), len(layers))
            layers.append(replace(moved, factors=factors, part=part, original=original))
        outputs.append(numbers[network.outputs])
    return Network(input_size, tuple(layers), np.concatenate(outputs))


def _checked(networks: Sequence[Network], inputs: Inputs | None) -> list[np.ndarray]:
    sizes = [network.input_size for network in networks]
    if inputs is None:
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    inputs = [np.asarray(own, np.int64) for own in inputs]
    used = np.unique(np.concatenate(inputs))
    if [own.shape for own in inputs] != [(size,) for size in sizes] or (used != np.arange(len(used))).any():
        raise ValueError("each input of each network needs a number, and the numbers may have no gap")
    return inputs


@dataclass(frozen=True, eq=False)
class _Runtimes:
    parts: tuple[tuple[Callable[[np.ndarray], np.ndarray], Callable[[Sequence[Region]], None] | None], ...]
    inputs: tuple[np.ndarray, ...]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([run(x[own]) for (run, _), own in zip(self.parts, self.inputs, strict=True)])

    def compare(self, regions: Sequence[Region]) -> None:
        no_rows = Sparse.empty(0), np.zeros(0), np.zeros(0, bool), ((),)
        for (_, compare), own in zip(self.parts, self.inputs, strict=True):
            if compare:
                compare([Region(region.lower[own], region.upper[own], *no_rows) for region in regions])


@dataclass(frozen=True)
class _KeptOrders(KeptOrder):
    """Only outputs of the same group keep their order. Those of group -1 have no such ending."""

    groups: tuple[int, ...]

    def rewrite(self, region: Region) -> Region | None:
        group = np.append(np.full(len(region.lower), -1), self.groups)[region.rows.columns]
        return region if only_compares(region, group) else None


def _views(models: Sequence[Model], inputs: Inputs) -> tuple[View, ...]:
    """The whole; then without the final increasing functions; then also without the final Softmaxes."""
    sizes, views, before = [model.network.output_size for model in models], [], None
    for kinds in (), (Squashing,), (KeptOrder, Squashing):
        parts = [_without(model, kinds) for model in models]
        if parts == before:
            continue
        before, cut = parts, [part.endings[0] if part.endings else None for part in parts]
        endings: list[Ending] = []
        if orders := [ending for ending in cut if isinstance(ending, KeptOrder)]:
            groups = np.repeat([k if isinstance(e, KeptOrder) else -1 for k, e in enumerate(cut)], sizes)
            operator = max(orders, key=lambda order: order.fragile).operator
            endings.append(_KeptOrders(operator, tuple(groups.tolist())))
        if any(isinstance(ending, Squashing) for ending in cut):
            endings.append(_joined([e if isinstance(e, Squashing) else None for e in cut], sizes))
        networks = [part.network if kinds else model.network for part, model in zip(parts, models, strict=True)]
        views.append(View(stacked_network(networks, inputs), tuple(endings), any(part.has_softmax for part in parts)))
    return tuple(views)


def _without(model: Model, kinds: tuple[type, ...]) -> View:
    """The view that lacks one ending, of the first of these kinds that the model has."""
    fitting = (view for kind in kinds for view in model.views if [type(e) for e in view.endings] == [kind])
    return next(fitting, model.views[0])


def _joined(endings: Sequence[Squashing | None], sizes: Sequence[int]) -> Squashing:
    parts, first = [], 0
    for ending, size in zip(endings, sizes, strict=True):
        part = ending or Squashing(("",) * size, np.full(size, -1), np.ones(size), np.zeros(size), np.zeros(size))
        parts.append(replace(part, neurons=np.where(part.neurons < 0, -1, first + part.neurons)))
        first += int(part.neurons.max(initial=-1)) + 1
    arrays = (np.concatenate([getattr(p, name) for p in parts]) for name in ("neurons", "scales", "offsets", "errors"))
    return Squashing(tuple(name for part in parts for name in part.functions), *arrays)
