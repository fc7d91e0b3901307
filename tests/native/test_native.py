"""Compiled kernels and their cache."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from conftest import EXAMPLE, run_script
from hypothesis import given
from hypothesis import strategies as st

from distbab.bounds.panels import PanelBuilder, multiply, multiply_transposed
from distbab.native import cache
from distbab.native.kernel import kernel
from distbab.native.lanes import work_array
from distbab.problem.sparse import Sparse

forward, backward = kernel(multiply), kernel(multiply_transposed)

SCRIPT = """
import sys
from distbab.native.kernel import kernel
from distbab.native.lanes import larger, load, store, work_array

@kernel
def shift(values, amount):
    store(values, 0, larger(load(values, 0) + amount, {floor}))

values = work_array(1, "float32")
shift(values, 2.0)
print(values.shape[1], values.min(), "numba" in sys.modules)
"""


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(st.integers(1, 30), st.integers(1, 400), st.sampled_from([0.0, 0.02, 0.5, 1.0]))
def test_panel_products_equal_numpy(dtype, rows, columns, density):
    rng = np.random.default_rng(rows)
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    builder = PanelBuilder(Sparse.stack([Sparse.empty(columns), Sparse.from_dense(dense)]), 1, dtype)
    builder.add_layer(columns + np.arange(rows), np.ones(columns + rows, bool))
    source, target = (work_array(columns + rows + 1, dtype) for _ in range(2))
    source[:-1] = rng.normal(size=source[:-1].shape)
    forward(builder.panels, 0, source, target)
    backward(builder.panels, 0, source, target, np.ones(len(source), bool))
    np.testing.assert_allclose(target[columns:-1], dense @ source[:columns], atol=1e-3)
    np.testing.assert_allclose(target[:columns], dense.T @ source[columns:-1], atol=1e-3)


def test_the_cache(tmp_path):
    def run(floor, cache=tmp_path / "cache"):
        (tmp_path / "script.py").write_text(SCRIPT.format(floor=floor))
        environment = os.environ | {"DISTBAB_CACHE": str(cache), "DISTBAB_ROW_BYTES": "64", "TMPDIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True).split()

    assert run(0.0) == ["64", "2.0", "True"]
    assert run(0.0) == ["64", "2.0", "False"]
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-50])
    assert run(0.0) == ["64", "2.0", "True"]
    assert run(5.0) == ["64", "5.0", "True"]
    unwritable = tmp_path / "script.py" / "cache"
    assert [run(5.0, unwritable)[2] for _ in range(2)] == ["True", "False"]
    (tmp_path / f"distbab-kernels-{os.getuid()}").chmod(0o777)
    assert run(5.0, unwritable) == ["64", "5.0", "True"]


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    """It holds the kernel `k`, written under a umask that forbids nothing."""
    monkeypatch.setattr(cache, "CACHE_FOLDER", tmp_path / "cache")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache.writable_folder.cache_clear()
    umask = os.umask(0)
    cache.write_cached("k", b"code")
    os.umask(umask)
    cache.writable_folder.cache_clear()
    yield tmp_path / "cache"
    cache.writable_folder.cache_clear()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", [0o700, 0o755, 0o555])
def test_a_cache_that_others_can_only_read_is_used(cache_folder, mode):
    cache_folder.chmod(mode)
    assert cache.read_cached("k") == b"code"


@pytest.mark.parametrize(
    ("name", "change"), [("", 0o770), ("", 0o1777), ("k", 0o664), ("k", 0o646), ("", "owner"), ("k", "owner")]
)
def test_what_others_can_change_is_not_run(cache_folder, name, change):
    if change != "owner":
        (cache_folder / name).chmod(change)
    elif os.getuid() == 0:
        os.chown(cache_folder / name, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    with pytest.warns(UserWarning, match="another user" if change == "owner" else "other users can write") as warned:
        assert cache.read_cached("k") is None
        cache.write_cached("k", b"compiled again")
        assert cache.read_cached("k") == b"compiled again"
    assert len(warned) == 1 and str(cache_folder / name) in str(warned[0].message)


def test_the_compile_command_fills_the_cache():
    done = run_script("-m", "distbab", "compile")
    assert done.returncode == 0 and str(cache.CACHE_FOLDER) in done.stderr, done.stderr
    code = "import sys, distbab.plan.warm_up as w; w.compile_kernels(); print('numba' in sys.modules)"
    assert run_script("-c", code).stdout.split() == ["False"]


def test_a_rehearsal_names_the_kernels_that_the_example_loads():
    """So helpers compile what a run needs. It compiles nothing itself."""
    code = """
import sys, distbab
from distbab.native import loader
from distbab.native.kernel import rehearse
from distbab.plan.warm_up import STEPS, steps_for
from distbab.formats.sources import load_model

steps = steps_for(load_model(sys.argv[1]).network, splits_inputs=False)
named = {recipe.symbol for step in steps for recipe in rehearse(STEPS[step])}
print(len(loader._addresses))
distbab.verify(*sys.argv[1:], relaxation="lp", track=False)
print(len(loader._addresses) > 5, loader._addresses.keys() <= named)
"""
    assert run_script("-c", code, *EXAMPLE).stdout.split() == ["0", "True", "True"]


def test_one_process_at_a_time_has_a_claim(cache_folder):
    with cache.claim("k", waits=False) as first, cache.claim("k", waits=False) as second:
        assert first and not second
    with cache.claim("k", waits=False) as third:
        assert third
    assert [path.name for path in cache_folder.iterdir()] == ["k"]


def test_a_helper_fills_the_cache_and_ends_with_its_parent(tmp_path):
    start = "from distbab.session.compiling import *; from distbab.plan.warm_up import STEPS; import os, threading\n"
    wait = "start_helpers(['ball'], 1); [t.join() for t in threading.enumerate() if t.daemon]"
    run_script("-c", start + wait, env={"DISTBAB_CACHE": str(tmp_path / "one")})
    assert (
        sorted(path.name.rpartition("_")[0] for path in (tmp_path / "one").iterdir())
        == ["_peak"] + ["_peak_in_lanes"] * 2
    )

    leave = "start_helpers(list(STEPS), 1); print(open(f'/proc/self/task/{os.getpid()}/children').read())"
    helper = run_script("-c", start + leave, env={"DISTBAB_CACHE": str(tmp_path / "all")}).stdout
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(int(helper)).status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)
    assert len(list((tmp_path / "all").iterdir())) < 10
