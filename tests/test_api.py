"""The Python interface, the installed package, and the examples in the docs."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields

import numpy as np
import onnx
import pytest
from conftest import EXAMPLE, ROOT
from threadpoolctl import threadpool_info, threadpool_limits

import distbab
from distbab.api import Options
from distbab.problem.settings import Settings
from distbab.session.session import Session

PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]


def test_a_model_in_memory():
    assert distbab.verify(onnx.load(EXAMPLE[0]), str(EXAMPLE[1]), track=False).verdict == "unsat"


def test_the_false_twin_of_a_proved_property_is_sat(tmp_path):
    (tmp_path / "twin").write_text(EXAMPLE[1].read_text().replace("(>= Y_", "(<= Y_"))
    assert distbab.verify(EXAMPLE[0], tmp_path / "twin", attack=False, track=False).verdict == "sat"


def test_options_are_the_settings():
    assert list(Options.__annotations__) == [field.name for field in fields(Settings)]
    with pytest.raises(TypeError, match="unknown option 'time_out'"):
        distbab.verify(*EXAMPLE, time_out=1)


def test_bad_arrays():
    with pytest.raises(distbab.InputError, match="NaN"):
        distbab.Property.box([0], [np.nan])
    with pytest.raises(distbab.InputError, match="layer 1"):
        distbab.verify([(np.ones((3, 2)), np.ones(3))] * 2, EXAMPLE[1], track=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


def test_a_wheel_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "distbab", source / "distbab")
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    install = [
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", *install], check=True)
    done = subprocess.run(
        [sys.executable, "-v", tmp_path / "site/bin/distbab", "verify", *EXAMPLE, "--no-track"],
        cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, capture_output=True, text=True,
    )  # fmt: skip
    assert done.stdout == "unsat\n" and str(ROOT / "distbab") + os.sep not in done.stderr


def test_blas_is_held_to_one_thread_and_given_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with threadpool_limits(2, "blas"):
        with Session(Settings(track=False)):
            assert threads() == {1}
        assert 2 in threads()
