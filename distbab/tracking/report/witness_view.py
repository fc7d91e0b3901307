"""The witness beside the centre of its box or ball."""

from __future__ import annotations

import base64
import io
import math

import numpy as np

from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Witness
from distbab.tracking.report.drawing import grid, section, table

MAX_ROWS = 30
LEAST_PIXELS = 64


def witness_section(witness: Witness, model: Model, prop: Property) -> str:
    declared = prop.declared
    x = declared.merged(witness.x)
    boxes = (r for r in prop.regions if (r.lower <= x).all() and (x <= r.upper).all())
    region = next(r for r in boxes if not r.ball or r.ball.contains(x))
    centre = (region.lower + region.upper) / 2
    if region.ball:
        centre = region.ball.pulled_in(centre, region.lower, region.upper, depth=1.0)
    outputs = zip(range(MAX_ROWS), model.run(centre), witness.y, strict=False)
    changes = table(
        [(declared.output_name(i), f"{a:.5g}", f"{b:.5g}") for i, a, b in outputs],
        ("output", "at the centre", "at the witness"),
    )
    # Networks whose inputs are all merged share one picture.
    shape = declared.input_ports[0].shape if len(declared.networks) > 1 else model.input_shape
    if math.prod(shape) == x.size and _as_image(x, shape) is not None:
        note = "An input with an unsafe output. witness.txt has its exact values."
        return section("The witness", note, _pictures(x, centre, shape) + changes)
    rows = zip(range(MAX_ROWS), region.lower, x, region.upper, strict=False)
    inputs = table(
        [(declared.input_name(i), *(f"{v:.5g}" for v in values)) for i, *values in rows],
        ("input", "from", "witness", "to"),
    )
    note = "An input with an unsafe output. witness.txt has all its values."
    return section("The witness", note, grid(inputs, changes))


def _pictures(x: np.ndarray, centre: np.ndarray, shape: tuple[int, ...]) -> str:
    low, high, reach = min(x.min(), centre.min()), max(x.max(), centre.max()), np.abs(x - centre).max() or 1
    pictures = {"centre": (centre - low) / (high - low or 1), "witness": (x - low) / (high - low or 1)}
    pictures[f"change (up to {reach:.3g})"] = 0.5 + (x - centre) / (2 * reach)
    return "".join(_figure(name, _as_image(values, shape)) for name, values in pictures.items())


def _as_image(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Rows, columns, and colours if there are three. A flat input of a square length counts as grey."""
    array = x.reshape(shape).squeeze()
    if array.ndim == 1 and math.isqrt(x.size) ** 2 == x.size > LEAST_PIXELS:
        array = array.reshape(math.isqrt(x.size), -1)
    if array.ndim == 3 and array.shape[0] == 3:
        array = array.transpose(1, 2, 0)
    return array if x.size >= LEAST_PIXELS and (array.ndim == 2 or array.shape[2:] == (3,)) else None


def _figure(caption: str, image: np.ndarray | None) -> str:
    from PIL import Image

    assert image is not None
    Image.fromarray((255 * image).round().astype(np.uint8)).save(png := io.BytesIO(), "PNG")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{caption}"><figcaption class="note">{caption}</figcaption></figure>'
