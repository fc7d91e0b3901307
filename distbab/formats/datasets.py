"""Labelled samples, from `.npz` or CSV."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distbab.formats.files import MAX_MODEL_BYTES
from distbab.formats.sample_columns import Classifier
from distbab.formats.sample_objects import usual_pair
from distbab.formats.sample_table import SampleTable
from distbab.problem.errors import InputError


def read_dataset(
    path: Path, label_column: str | None = None, inputs: int | None = None, classes: Sequence[int | str] = (),
    feature_names: Sequence[str] = (),
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """What is known of the network, as in `Classifier`, helps to tell a table's columns apart."""
    if not zipfile.is_zipfile(path):
        return SampleTable(path, label_column, Classifier(inputs, classes, feature_names)).samples()
    try:
        with np.load(path, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > 4 * MAX_MODEL_BYTES:
                raise ValueError(f"unpacked, it is over the limit of {4 * MAX_MODEL_BYTES >> 30} GiB")
            if pair := usual_pair(archive.files):
                return archive[pair[0]], archive[pair[1]]
            is_spreadsheet = "[Content_Types].xml" in archive.files
            hint = "save a spreadsheet as CSV" if is_spreadsheet else f"it has {archive.files[:10]}"
            raise ValueError(f"expected the arrays x and y: {hint}")
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        advice = ". Save labels that are words with y.astype(str)" * ("Object arrays" in str(error))
        raise InputError(f"{path}: {error}{advice}") from None
