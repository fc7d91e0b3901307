"""The commands as Python functions. docs/python.md has examples."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

from numpy.typing import ArrayLike

from distbab.bounds.ranges import Ranges, certified_ranges
from distbab.formats.sources import Networks, NetworkSource, PropertySource, load_property
from distbab.formats.vnnlib.writer import vnnlib_text
from distbab.pools.dispatch import Dispatcher
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.errors import InputError
from distbab.problem.result import Bracket, Result
from distbab.problem.settings import Settings
from distbab.session import robustness as inquiries
from distbab.session.checking import Check, check_file
from distbab.session.data_outputs import logged, start_logging
from distbab.session.question import Question
from distbab.session.robustness import Radii, Robustness
from distbab.session.samples import DataOptions, DataSource, Samples
from distbab.session.session import Session
from distbab.tracking.progress import ProgressBar


class Options(TypedDict, total=False):
    """The command line's options; docs/reference.md gives their meanings and defaults."""

    timeout: float | None
    rounding: str
    relaxation: str
    solver: str
    sdp_form: str
    branching: str
    split: str
    max_branches: int | None
    gap: float
    workers: int | None
    address: str | None
    frontier_mib: int
    memory_mib: int | None
    checkpoint: str | os.PathLike[str] | None
    proof: str | os.PathLike[str] | None
    attack: bool
    seed: int
    output: str | Sequence[str] | None
    nnet_units: str | None
    track: bool
    experiment: str


class DataAndOptions(Options, DataOptions, total=False):
    pass


def verify(network: Networks, prop: PropertySource, **options: Unpack[Options]) -> Result:
    """Decide whether any input of `prop`'s region gives an unsafe output.

    `network` is the path of an ONNX file, an `onnx.ModelProto`, or a list of `(W, b)` with a ReLU
    between the layers; or a mapping from the names in a VNN-LIB 2.0 query to these. `prop` is the
    path of a VNN-LIB file or a `Property`. Raises `InputError`.
    """
    with Session(_settings(options)) as session:
        return session.log(*session.verify(network, prop))


def bound(network: Networks, prop: PropertySource, maximize: str | ArrayLike, **options: Unpack[Options]) -> Bracket:
    """Bracket the maximum of a linear function over `prop`'s input region.

    `maximize` is an expression such as `"Y_0 - 2*Y_1"`, or a weight for each output.
    """
    with Session(_settings(options)) as session:
        return session.log(*session.bound(network, prop, maximize))


def robustness(
    network: NetworkSource, data: DataSource, epsilon: ArrayLike, **options: Unpack[DataAndOptions]
) -> Robustness:
    """Certify or attack each sample at one or more radii. `data` is a path, or `(x, labels)`."""
    settings, samples, params = _for_data(network, data, options)
    with Session(settings) as session, ProgressBar(len(samples.x)) as bar:
        group = start_logging(session, "robustness", samples, params)
        return logged(session, group, samples, inquiries.robustness(session, samples, epsilon, bar.advance))


def radius(
    network: NetworkSource, data: DataSource, *, max_radius: float | None = None, tolerance: float = 0.02,
    **options: Unpack[DataAndOptions],
) -> Radii:  # fmt: skip
    """For each sample, the largest certified radius and the smallest attacked one."""
    settings, samples, params = _for_data(network, data, options)
    with Session(settings) as session, ProgressBar(len(samples.x)) as bar:
        group = start_logging(session, "radius", samples, params)
        return logged(session, group, samples, inquiries.radius(session, samples, max_radius, tolerance, bar.advance))


def ranges(
    network: Networks, prop: PropertySource, *, splits: int = 8, output: str | Sequence[str] | None = None,
    nnet_units: str | None = None,
) -> Ranges:  # fmt: skip
    """Bounds that hold on every output and hidden neuron over `prop`'s input region.

    More `splits` give tighter bounds. `bound` finds one exactly.
    """
    settings = Settings(output=output, nnet_units=nnet_units)
    if splits < 0:
        raise InputError("splits must be at least 0")
    model, posed = Question(network, prop, settings, objective="0").pose()
    with Session(settings) as session:
        workers = Dispatcher(lambda: session.pool.open(Deadline()), Deadline())
        return certified_ranges(model.searched(posed).network, posed, splits, workers)


def check(
    network: Networks, prop: PropertySource, path: str | os.PathLike[str], *,
    output: str | Sequence[str] | None = None, nnet_units: str | None = None, rounding: str = "real",
) -> Check:  # fmt: skip
    """Check a proof that `verify` wrote, or the witness in a result file.

    With `rounding="float32"`, a proof that is only about the real numbers is not valid.
    """
    return check_file(network, prop, Path(path), Settings(output=output, nnet_units=nnet_units, rounding=rounding))


def to_vnnlib(prop: PropertySource) -> str:
    """The text of a VNN-LIB 1.0 file that says the same."""
    return vnnlib_text(load_property(prop))


def _settings(options: Mapping[str, Any]) -> Settings:
    known = [field.name for field in fields(Settings)]
    if unknown := options.keys() - known:
        raise TypeError(f"unknown option {min(unknown)!r}: choose from {', '.join(known)}")
    return Settings(**options)


def _for_data(
    network: NetworkSource, data: DataSource, options: Mapping[str, Any]
) -> tuple[Settings, Samples, dict[str, Any]]:
    about_data = {name: value for name, value in options.items() if name in DataOptions.__annotations__}
    settings = _settings({name: value for name, value in options.items() if name not in about_data}).for_samples()
    with memory.limited_to(settings.memory_mib):
        return settings, Samples(network, data, settings, cast(DataOptions, about_data)), about_data
