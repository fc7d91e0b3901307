"""The `.nnet` text format, in which ACAS Xu was published, as an ONNX graph in float64."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distbab.formats.files import BYTES_PER_CHARACTER, decode
from distbab.formats.onnx.dense import Chain
from distbab.problem import memory
from distbab.problem.errors import InputError, InputWarning

_START = re.compile(r'\s*("?//|[0-9]+ *, *[0-9]+ *, *[0-9]+ *, *[0-9]+[ ,]*\n)')
_PADDING = " \t\xa0\"'"

_Layers = list[tuple[np.ndarray, np.ndarray]]  # weights and biases


class _Line(NamedTuple):
    number: int
    cells: list[str]

    def values(self, what: str, count: int, finite: bool = True) -> np.ndarray:
        if len(self.cells) != count:
            raise self.fault(f"expected {count} value{'s' * (count != 1)} for {what}, but there are {len(self.cells)}")
        values = np.array([_number(cell) for cell in self.cells])
        if (unfit := ~np.isfinite(values) if finite else np.isnan(values)).any():
            cell = self.cells[int(np.argmax(unfit))]
            advice = ": write a decimal point" * ("," in cell)
            raise self.fault(f"{cell[:40]!r} in {what} is not a {'finite ' * finite}number{advice}")
        return values

    def sizes(self, what: str, count: int) -> list[int]:
        values = self.values(what, count)
        if ((values < 1) | (values % 1 != 0)).any():
            raise self.fault(f"{what} must be whole numbers from 1 on")
        return [int(value) for value in values]

    def fault(self, message: str) -> InputError:
        return InputError(f"line {self.number}: {message}")


class _Scaling(NamedTuple):
    lowest: np.ndarray
    highest: np.ndarray
    means: np.ndarray  # of each input, and then of all the outputs
    ranges: np.ndarray


def is_nnet(path: Path, content: bytes) -> bool:
    return path.name.lower().endswith((".nnet", ".nnet.gz")) or bool(_START.match(decode(content[:400])))


def nnet_as_onnx(content: bytes, units: str | None, name: str) -> bytes:
    """In `normalised` units, it has the layers alone. Otherwise it clips and scales as the file says."""
    memory.require(BYTES_PER_CHARACTER * len(content), f"reading {name}")
    header, layers = _parsed(_lines(decode(content)))
    inputs, outputs = layers[0][0].shape[1], len(layers[-1][1])
    chain = Chain(inputs, np.dtype(np.float64))
    if units == "normalised":
        return chain.finished(chain.dense("x", layers), outputs)
    try:
        scaling = _scaling(header, inputs)
    except InputError as error:
        raise InputError(f"{error}. To use the layers alone, give --nnet-units normalised") from None
    if units is None and (scaling.means.any() or (scaling.ranges != 1).any()):
        warnings.warn(
            f"{name} normalises its values. The property is read in the original units: before the inputs are clipped"
            " and scaled, and after the outputs are scaled back. If it is about the layers alone, as VNN-COMP's for"
            " ACAS Xu are, give --nnet-units normalised. --nnet-units original turns this warning off",
            InputWarning,
            stacklevel=2,
        )
    return chain.finished(_scaled(chain, scaling, layers), outputs)


def _parsed(lines: Iterator[_Line]) -> tuple[list[_Line], _Layers]:
    """The four lines of the scaling, which are checked only if they are used, and the layers."""

    def line(what: str) -> _Line:
        if (found := next(lines, None)) is None:
            raise InputError(f"the .nnet file ends before {what}")
        return found

    def row(what: str, count: int) -> np.ndarray:
        return line(what).values(what, count)

    counts = "the counts that start a .nnet file (layers, inputs, outputs, widest layer)"
    if len((first := line(counts)).cells) != 4:
        raise first.fault(f"expected {counts}, or // before a comment, but found {' '.join(first.cells)[:40]!r}")
    depth, inputs, outputs, _ = first.sizes(counts, 4)
    sizes = (listed := line("the layers' sizes")).sizes("the layers' sizes", depth + 1)
    if (sizes[0], sizes[-1]) != (inputs, outputs):
        raise listed.fault(f"the layers' sizes must start with the {inputs} inputs, and end with the {outputs} outputs")
    _unused_flag, *header = (line("the limits, means and ranges") for _ in range(5))
    layers = [
        (
            np.array([row(f"neuron {j + 1}'s weights in layer {k}", sizes[k - 1]) for j in range(sizes[k])]),
            np.concatenate([row(f"neuron {j + 1}'s bias in layer {k}", 1) for j in range(sizes[k])]),
        )
        for k in range(1, depth + 1)
    ]
    if further := next(lines, None):
        raise further.fault("there is more after the last layer's biases")
    return header, layers


def _lines(text: str) -> Iterator[_Line]:
    """Without comments and empty lines. The first tells the separator, which a spreadsheet may have changed."""
    separator = None
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.rstrip(_PADDING + ",;")) or line.lstrip(_PADDING).startswith("//"):
            continue
        separator = separator or next((mark for mark in ",;\t" if mark in line.strip()), " ")
        cells = line.split(separator) if separator in ",;" else line.split()
        yield _Line(number, [cell.strip(_PADDING) for cell in cells])


def _number(cell: str) -> float:
    try:
        return np.nan if "_" in cell else float(cell.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan


def _scaling(lines: list[_Line], inputs: int) -> _Scaling:
    """Some writers give one limit for all inputs, and a single mean of 0 and range of 1."""
    lowest, highest = (
        np.broadcast_to(line.values(f"the inputs' {what}", 1 if len(line.cells) == 1 else inputs, finite=False), inputs)
        for line, what in zip(lines[:2], ("minima", "maxima"), strict=True)
    )
    means, ranges = (
        np.full(inputs + 1, neutral)
        if list(map(_number, line.cells)) == [neutral]
        else line.values(f"the {what} (one for each input, and one for all outputs)", inputs + 1)
        for line, what, neutral in zip(lines[2:], ("means", "ranges"), (0.0, 1.0), strict=True)
    )
    if (empty := (lowest > highest) | (lowest == np.inf) | (highest == -np.inf)).any():
        raise lines[1].fault(f"no value of input {int(np.argmax(empty))} lies between its minimum and its maximum")
    if (lowest == highest).all():
        raise lines[1].fault("each maximum equals its minimum, so the network would be constant")
    if not ranges.all():
        raise lines[3].fault("a range is 0")
    return _Scaling(lowest, highest, means, ranges)


def _scaled(chain: Chain, scaling: _Scaling, layers: _Layers) -> str:
    # x + relu(lowest - x) - relu(x - highest). Through Max and Min, a huge limit would be added and taken away again.
    value = "x"
    for limits, mend in (scaling.lowest, "Add"), (scaling.highest, "Sub"):
        if (is_limited := np.isfinite(limits)).any():
            limit = np.where(is_limited, limits, 0)
            excess = chain.node("Relu", chain.node("Sub", *((limit, "x") if mend == "Add" else ("x", limit))))
            value = chain.node(mend, value, excess if is_limited.all() else chain.node("Mul", excess, is_limited))
    value = chain.node("Div", chain.node("Sub", value, scaling.means[:-1]), scaling.ranges[:-1], name="normalised")
    value = chain.dense(value, layers)
    return chain.node("Add", chain.node("Mul", value, scaling.ranges[-1:]), scaling.means[-1:], name="y")
