"""`distbab robustness` and `distbab radius`."""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from distbab.cli.arguments import settings_from
from distbab.cli.output import print_json, say, tell, tell_logged, writing
from distbab.problem import memory
from distbab.session import robustness as inquiries
from distbab.session.data_outputs import accuracy_curve, logged, output_files, start_logging
from distbab.session.robustness import Radii, Robustness
from distbab.session.samples import DataOptions, Samples
from distbab.session.session import Session
from distbab.tracking.progress import ProgressBar


def robustness(arguments: Namespace) -> int:
    def inquire(session: Session, samples: Samples, on_done: Callable[[], None]) -> Robustness:
        return inquiries.robustness(session, samples, arguments.epsilon, on_done)

    return _run(arguments, inquire)


def radius(arguments: Namespace) -> int:
    def inquire(session: Session, samples: Samples, on_done: Callable[[], None]) -> Radii:
        return inquiries.radius(session, samples, arguments.max_radius, arguments.tolerance, on_done)

    return _run(arguments, inquire)


def samples_from(arguments: Namespace) -> Samples:
    with memory.limited_to((settings := settings_from(arguments)).memory_mib):
        options = cast(DataOptions, _data_options(arguments))
        samples = Samples(arguments.network, arguments.data, settings, options)
    if samples.divide_by != 1:
        tell(f"Values are divided by {samples.divide_by:g}, and clipped to [{samples.clip[0]}, {samples.clip[1]}].")
    return samples


def _data_options(arguments: Namespace) -> dict[str, object]:
    return {name: getattr(arguments, name) for name in DataOptions.__annotations__}


def _run(arguments: Namespace, inquire: Callable[[Session, Samples, Callable[[], None]], Any]) -> int:
    settings, samples = settings_from(arguments).for_samples(), samples_from(arguments)
    numbered = (Path(f"{arguments.command}-{n}") for n in itertools.count(1))
    folder = arguments.out or next(path for path in numbered if not path.exists())
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with Session(settings) as session:
        group = start_logging(session, arguments.command, samples, _data_options(arguments))
        with ProgressBar(len(samples.x)) as bar:
            result = inquire(session, samples, bar.advance)
        figures = _figures(result)
        if not arguments.json:
            say(_as_text(figures))
        for name, content in output_files(samples, result).items():
            with writing(folder / name):
                (folder / name).write_bytes(content)
        tell(f"The table of samples, the adversarial inputs and a report are in {folder}.")
        run_id = logged(session, group, samples, result).run_id
    tell_logged(run_id)
    if arguments.json:
        print_json(figures | {"out": str(folder), "run_id": run_id})
    return 0


def _figures(result: Robustness | Radii) -> dict[str, Any]:
    figures: dict[str, Any] = {"samples": len(result.labels), "clean_accuracy": result.clean_accuracy}
    if isinstance(result, Radii):
        radii = {"certified": result.certified, "attacked": result.attacked}
        figures["misclassified"] = int((~result.correct).sum())
        return figures | {f"median_{name}_radius": float(np.median(values)) for name, values in radii.items()}
    rows = [(radius, low, high, high - low) for radius, low, high in accuracy_curve(result)]
    names = "epsilon", "certified_accuracy", "attacked_accuracy", "open"
    return figures | {"radii": [dict(zip(names, row, strict=True)) for row in rows]}


def _as_text(figures: dict[str, Any]) -> str:
    lines = [f"{figures['samples']:,} samples, clean accuracy {figures['clean_accuracy']:.1%}"]
    lines += [f"{name.replace('_', ' ')} {value:.4g}" for name, value in figures.items() if name.startswith("median")]
    if wrong := figures.get("misclassified"):
        lines.append(f"the medians count {wrong:,} misclassified sample{'s' * (wrong != 1)} with radius 0")
    if "radii" in figures:
        lines.append(f"{'epsilon':>10} {'certified':>10} {'under attack':>13} {'open':>7}")
        lines += ["{:10.4g} {:10.1%} {:13.1%} {:7.1%}".format(*row.values()) for row in figures["radii"]]
    return "\n".join(lines)
