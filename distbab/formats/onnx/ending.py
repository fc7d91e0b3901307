"""Finds what can be cut off the end of a network, for the properties that allow it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from distbab.formats.onnx.logic_rules import cast_type
from distbab.formats.onnx.rules import Choice, Node, Ordered, Source
from distbab.formats.onnx.tensor import Tensor, Value, choose, join, take
from distbab.problem.endings import INCREASING, Ending, KeptOrder, Squashing, View, Winner
from distbab.problem.functions import FUNCTIONS
from distbab.problem.network import LINEAR, MAX_ROUNDINGS, Network

_SAME_ITEMS = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "ZipMap")


def pass_on_meaning(node: Node) -> None:
    """Through a node that keeps its input's items and their order."""
    if node.operator in (*_SAME_ITEMS, "Cast", "CastLike") and (meaning := node.meaning(0)):
        if node.operator not in _SAME_ITEMS:
            dtype = cast_type(node)
            if not (dtype.kind == "f" if isinstance(meaning, Ordered) else _fit(meaning.labels, dtype)):
                return
        node.remarks.meanings[0] = meaning


def _fit(labels: np.ndarray, dtype: np.dtype) -> bool:
    return bool((labels.astype(dtype) == labels).all())


def views(network: Network, output: Tensor, origin: Source | None) -> tuple[View, ...]:
    """The whole network, and then ever shorter ones. In a batch, `output` is the first sample's part of `origin`."""
    whole = View(network, (), bool(output.builder.softmaxes))
    return whole, *_shorter(output, origin, (), len(output.builder.layers))


def _shorter(output: Tensor, origin: Source | None, cut: tuple[Ending, ...], layer_count: int) -> Iterator[View]:
    builder, meaning = output.builder, origin.meaning if origin else None

    def view(scores: Tensor, ending: Ending, count: int) -> View:
        return View(builder.network(scores, count), (*cut, ending), any(first < count for first in builder.softmaxes))

    if builder.is_curved and (found := _squashing(output)):
        yield view(*found, layer_count)
    if isinstance(meaning, Ordered):
        ending: Ending = KeptOrder(meaning.operator)
        layer_count = meaning.layer_count
    elif isinstance(meaning, Choice) and output.size == 1:
        ending = Winner(tuple(meaning.labels.tolist()))
    else:
        return
    scores = meaning.scores
    if builder.samples > 1:
        scores = builder.lift(take(scores, np.arange(scores.size // builder.samples)))
    yield view(scores, ending, layer_count)
    yield from _shorter(scores, meaning.origin, (*cut, ending), layer_count)


def _squashing(output: Tensor) -> tuple[Tensor, Squashing] | None:
    """The outputs that are a multiple of an increasing curve plus a constant, with those curves' inputs for them."""
    builder, size = output.builder, output.size
    variables, scales = _single_entries(output, np.arange(size))
    offsets, terms, depth = output.bias.copy(), np.abs(output.bias), np.full(size, float(output.roundings > 0))
    parts: list[Value] = []
    names, places, end = np.full(size, "", object), np.full(size, -1), builder.size
    for layer, roundings in zip(reversed(builder.layers), reversed(builder.roundings), strict=True):
        start = end - len(layer.bias)
        here, end = np.flatnonzero((start <= variables) & (variables < end)), start
        z, rows = Tensor(builder, layer.rows, layer.bias, layer.bias.shape, roundings), variables[here] - start
        if layer.function == LINEAR:
            variables[here], weights = _single_entries(z, rows)
            shifts = scales[here] * layer.bias[rows]
            offsets[here], terms[here], depth[here] = offsets[here] + shifts, terms[here] + abs(shifts), depth[here] + 1
            scales[here] *= weights
        elif layer.function in INCREASING and len(here):
            names[here], places[here] = layer.function, sum(part.size for part in parts) + np.arange(len(here))
            parts.append(take(z, rows))
    if not parts:
        return None
    reach = np.array([np.abs(FUNCTIONS[name].image).max() if name else 0 for name in names])
    # Each of these steps has rounded weights, and rounds again here.
    errors = depth * (MAX_ROUNDINGS + 4) * 2.0**-51 * (np.abs(scales) * np.where(depth, reach, 0) + terms)
    inner = builder.lift(choose(places >= 0, take(join(parts, 0), places), output.reshape((-1,))))
    return inner, Squashing(tuple(names), np.where(places >= 0, variables, -1), scales, offsets, errors)


def _single_entries(tensor: Tensor, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variable and weight of each of these rows, or -1 and 0 unless it has just one."""
    variables, weights = np.full(len(index), -1), np.zeros(len(index))
    if len(index):
        is_single = tensor.rows.counts[index] == 1
        _, variables[is_single], weights[is_single] = tensor.rows.expanded(index[is_single])
    return variables, weights
