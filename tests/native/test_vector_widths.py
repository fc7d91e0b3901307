"""The kernels give the same numbers at every vector width, and without AVX-512."""

import os

import pytest
from conftest import SEEDS, run_script

PRODUCTS = """
import hashlib
import numpy as np
from distbab.native.kernel import kernel
from distbab.native.lanes import work_array
from distbab.problem.sparse import Sparse
from distbab.bounds.panels import PanelBuilder, multiply, multiply_transposed

rng = np.random.default_rng(0)
dense = rng.normal(size=(30, 300)) * (rng.random((30, 300)) < 0.5)
for dtype in np.float32, np.float64:
    builder = PanelBuilder(Sparse.stack([Sparse.empty(300), Sparse.from_dense(dense)]), 1, dtype)
    builder.add_layer(300 + np.arange(30), np.ones(330, bool))
    source, target = work_array(331, dtype), work_array(331, dtype)
    source[:-1] = rng.normal(size=source[:-1].shape)
    kernel(multiply)(builder.panels, 0, source, target)
    kernel(multiply_transposed)(builder.panels, 0, source, target, np.ones(331, bool))
    np.testing.assert_allclose(target[:-1], np.vstack([dense.T @ source[300:-1], dense @ source[:300]]), atol=1e-3)
    print(source.shape, hashlib.sha256(target).hexdigest())
"""
SEARCHES = """
import numpy as np
import distbab

rng = np.random.default_rng(0)
layers = [(rng.normal(size=(m, n)) / n**0.5, rng.normal(size=m) / 4) for n, m in ((4, 20), (20, 20), (20, 20), (20, 1))]
for split in "input", "neuron":
    box = distbab.Property.ball(np.zeros(4), 1)
    found = distbab.bound(layers, box, "Y_0", split=split, max_branches=40, workers=1, attack=False, track=False)
    print(found.nodes, f"{found.upper:.5g}")
"""
NARROW = {"DISTBAB_INSTRUCTIONS": "avx2", "DISTBAB_ROW_BYTES": ""}
WIDTHS = [NARROW, *({"DISTBAB_ROW_BYTES": str(size)} for size in (32, 64, 128, 256))]


def output_of(script, environment=None):
    done = run_script("-c", script, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def products():
    return output_of(PRODUCTS)


@pytest.mark.parametrize("environment", WIDTHS, ids=lambda environment: "".join(environment.values()))
def test_the_products_are_the_same(environment, products):
    assert output_of(PRODUCTS, environment) == products


# Each width compiles every kernel again, so only the long run takes them all.
@pytest.mark.parametrize("environment", WIDTHS if SEEDS > 2 else [NARROW], ids=lambda e: "".join(e.values()))
def test_the_search_is_the_same(environment):
    assert output_of(SEARCHES, environment) == output_of(SEARCHES)


@pytest.mark.parametrize("variable", ["DISTBAB_ROW_BYTES", "DISTBAB_INSTRUCTIONS"])
def test_an_unknown_choice_is_refused(variable):
    done = run_script("-m", "distbab", "compile", env=os.environ | {variable: "48"})
    assert done.returncode == 2 and f"{variable} must be one of" in done.stderr
