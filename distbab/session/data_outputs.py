"""The files and the MLflow run for a data set's result."""

from __future__ import annotations

import io
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from distbab.formats.tables import csv_line
from distbab.session.robustness import Radii, Robustness
from distbab.session.samples import Samples
from distbab.session.session import Session
from distbab.tracking.report.group_pages import accuracy_page
from distbab.tracking.spool import Entry

Found = TypeVar("Found", Robustness, Radii)


def accuracy_curve(result: Robustness | Radii) -> list[tuple[float, float, float]]:
    """Radius, certified accuracy, and accuracy under attack."""
    if isinstance(result, Robustness):
        columns = result.epsilons, result.certified_accuracy, result.attacked_accuracy
    else:
        reach = max(result.certified.max(), result.attacked[np.isfinite(result.attacked)].max(initial=0)) or 1
        radii = np.linspace(0, reach, 61)[1:]
        columns = radii, (result.certified >= radii[:, None]).mean(1), (result.attacked > radii[:, None]).mean(1)
    return [(float(a), float(b), float(c)) for a, b, c in zip(*columns, strict=True)]


def output_files(samples: Samples, result: Robustness | Radii) -> dict[str, bytes]:
    columns = {"sample": np.arange(len(result.labels)), "label": result.labels, "predicted": result.predicted}
    if isinstance(result, Robustness):
        columns |= {f"epsilon {radius!r}": result.verdicts[:, k] for k, radius in enumerate(result.epsilons.tolist())}
    else:
        columns |= {"certified radius": result.certified, "attacked radius": result.attacked}
    columns["seconds"] = result.seconds.round(3)
    table = csv_line(columns) + "".join(map(csv_line, zip(*(c.tolist() for c in columns.values()), strict=True)))

    inputs, shape = list(result.adversarial.values()), (len(result.adversarial), *samples.model.input_shape)
    np.savez_compressed(
        archive := io.BytesIO(),
        sample=np.array(list(result.adversarial), int),
        x=np.reshape([samples.in_data_units(x) for x in inputs], shape),
        network_input=np.reshape(inputs, shape),
    )
    facts = {"Network": samples.names[0], "Data": samples.names[1], "Samples": f"{len(result.labels):,}"}
    facts["Norm"] = f"{samples.norm:g}"
    page = accuracy_page("Robustness on a data set", facts, result.clean_accuracy, accuracy_curve(result))
    return {
        "samples.csv": table.encode(),
        "adversarial.npz": archive.getvalue(),
        "report.html": page.encode(errors="replace"),
    }


def start_logging(session: Session, command: str, samples: Samples, options: dict[str, object]) -> Entry | None:
    if not session.settings.track:
        return None
    params = asdict(session.settings) | options | {"network": samples.names[0], "data": samples.names[1]}
    params["norm"] = f"{samples.norm:g}"
    return session.tracker.start_group(command, " ".join(Path(name).name for name in samples.names), params)


def logged(session: Session, group: Entry | None, samples: Samples, result: Found) -> Found:
    """The step of the accuracy metrics is the position of the radius."""
    if group is None:
        return result
    names = "epsilon", "certified_accuracy", "attacked_accuracy"
    curve = [
        (name, value, group.started_at, step)
        for step, row in enumerate(accuracy_curve(result))
        for name, value in zip(names, row, strict=True)
    ]
    totals = {"clean_accuracy": result.clean_accuracy, "samples": len(result.labels)}
    run_id = session.tracker.log_group(replace(group, metrics=curve), totals, output_files(samples, result))
    return replace(result, run_id=run_id)
