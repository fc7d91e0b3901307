"""The commands as Python functions."""

from __future__ import annotations

from dataclasses import fields
from typing import TypedDict, Unpack

from numpy.typing import ArrayLike

from distbab.formats.sources import NetworkSource, PropertySource
from distbab.problem.result import Bracket, Result
from distbab.problem.settings import Settings
from distbab.session import Session


class Options(TypedDict, total=False):
    """The command line's options; docs/reference.md gives their meanings and defaults."""

    timeout: float | None
    relaxation: str
    solver: str
    sdp_form: str
    branching: str
    split: str
    max_branches: int | None
    gap: float
    workers: int | None
    address: str | None
    attack: bool
    seed: int
    output: str | None
    track: bool
    experiment: str


def verify(network: NetworkSource, prop: PropertySource, **options: Unpack[Options]) -> Result:
    """Decide whether any input of `prop`'s region gives an unsafe output.

    `network` is the path of an ONNX file, an `onnx.ModelProto`, or a list of `(W, b)` with a ReLU
    between the layers. `prop` is the path of a VNN-LIB file or a `Property`. Raises `InputError`.
    """
    with Session(_settings(options)) as session:
        return session.log(*session.verify(network, prop))


def bound(
    network: NetworkSource,
    prop: PropertySource,
    maximize: str | ArrayLike,
    **options: Unpack[Options],
) -> Bracket:
    """Bracket the maximum of a linear function over `prop`'s input region.

    `maximize` is an expression such as `"Y_0 - 2*Y_1"`, or a weight for each output.
    """
    with Session(_settings(options)) as session:
        return session.log(*session.bound(network, prop, maximize))


def _settings(options: Options) -> Settings:
    known = [field.name for field in fields(Settings)]
    if unknown := options.keys() - known:
        raise TypeError(f"unknown option {min(unknown)!r}: choose from {', '.join(known)}")
    return Settings(**options)
