"""The commands as Python functions. docs/python.md has examples."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

from numpy.typing import ArrayLike

from distbab.formats.sources import Networks, NetworkSource, PropertySource, load_property
from distbab.formats.vnnlib.writer import vnnlib_text
from distbab.problem import memory
from distbab.problem.result import Bracket, Ranges, Result
from distbab.problem.settings import Settings
from distbab.session import robustness as inquiries
from distbab.session.bounding import find_bound
from distbab.session.checking import Check, check_file
from distbab.session.comparison import Comparison
from distbab.session.data_outputs import logged, start_logging
from distbab.session.output_ranges import find_ranges
from distbab.session.question import Question, Subject, about_optimum, bounded_by
from distbab.session.range_outputs import logged_ranges, start_logging_ranges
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


def bound(
    network: Networks, prop: PropertySource, maximize: str | ArrayLike | None = None, *,
    minimize: str | ArrayLike | None = None, **options: Unpack[Options],
) -> Bracket:  # fmt: skip
    """Bracket the maximum or the minimum of a linear function over `prop`'s input region.

    The function is an expression such as `"Y_0 - 2*Y_1"`, or a weight for each output.
    """
    question = about_optimum(network, prop, _settings(options), maximize, minimize)
    with Session(question.settings) as session:
        return session.log(*find_bound(session, question))


def compare(
    network: NetworkSource, other: NetworkSource, prop: PropertySource, *, tolerance: float | None = None,
    same_class: bool = False, **options: Unpack[Options],
) -> Result:  # fmt: skip
    """Decide whether two networks agree over `prop`'s input region: `unsat` if so, and `sat` with an input if not.

    They agree if no output differs by more than `tolerance`, or with `same_class`, if they pick the same class.
    """
    comparison = Comparison.of(network, other, tolerance, same_class)
    with Session(_settings(options)) as session:
        return session.log(*session.verify(comparison, prop))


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


def ranges(network: Networks, prop: PropertySource, *, splits: int | None = None, **options: Unpack[Options]) -> Ranges:
    """Bounds that hold on every output and hidden neuron over `prop`'s input region.

    Each end of an output's range is searched for, to within `gap`, for `timeout` or else for 20 s in all.
    With `splits`, each bound gets that many splits and there is no search.
    """
    question = Question(network, prop, _settings(options))
    with Session(question.settings) as session:
        group = start_logging_ranges(session, question, splits)
        return logged_ranges(session, group, question, find_ranges(session, question, splits))


def check(
    network: Networks, prop: PropertySource, path: str | os.PathLike[str], *,
    output: str | Sequence[str] | None = None, nnet_units: str | None = None, rounding: str = "real",
    maximize: str | ArrayLike | None = None, minimize: str | ArrayLike | None = None, ranges: bool = False,
    other: NetworkSource | None = None, tolerance: float | None = None, same_class: bool = False,
) -> Check:  # fmt: skip
    """Check a proof that `verify` wrote, or the witness in a result file.

    With `rounding="float32"`, a proof that is only about the real numbers is not valid.
    A proof from `bound` needs the same `maximize` or `minimize`, and one from `ranges` needs `ranges=True`.
    For a file from `compare`, give its `other` network, and its `tolerance` or `same_class`.
    """
    settings, subject = Settings(output=output, nnet_units=nnet_units, rounding=rounding), cast(Subject, network)
    if other is not None or tolerance is not None or same_class:
        subject = Comparison.of(cast(NetworkSource, network), other, tolerance, same_class)
    return check_file(subject, prop, Path(path), settings, bounded_by(maximize, minimize, ranges))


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
