"""The everyday files in ../shared/cases, when that folder is there."""

import csv

import pytest
from conftest import SHARED

import distbab

LIST = SHARED / "cases/expected.csv"
ROWS = list(csv.DictReader(LIST.read_text().splitlines())) if LIST.exists() else []


@pytest.mark.filterwarnings("ignore:the input region is empty")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["vnnlib"])
def test_case(row):
    files = LIST.parent / row["onnx"], LIST.parent / row["vnnlib"]
    if row["expected"].startswith("error:"):
        with pytest.raises(distbab.InputError, match=f"(?i){row['expected'][6:]}"):
            distbab.verify(*files, track=False, timeout=60)
    else:
        assert distbab.verify(*files, track=False, timeout=60).verdict == row["expected"]
