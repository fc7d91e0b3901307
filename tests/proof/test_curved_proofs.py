"""The search's proofs for random networks with curves, steps and products."""

import io

import numpy as np
import pytest
from builders import at_most
from conftest import SEEDS
from corruption import put_together, take_apart
from curved_networks import KINDS, STEPS, model_of, random_case

import distbab
from distbab.plan import strategy
from distbab.problem.network import PRODUCT, RELU
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected

FAMILIES = {
    "any": KINDS,
    "steps": (*STEPS, RELU, PRODUCT),
    "mixed": (RELU, RELU, PRODUCT, "tanh", "gelu"),
    "domains": ("log", "sqrt", "reciprocal", "inverse_power", "exp", RELU),
}


@pytest.fixture(autouse=True)
def no_tightening(monkeypatch):
    """Otherwise the clock decides which kinds of record a proof has."""
    monkeypatch.setattr(strategy, "search_seconds", lambda *_: 1000.0)


class Proved:
    """A property that holds narrowly, its proof, and a twin that a known input violates."""

    def __init__(self, family, seed, path, first_try=None, **options):
        self.network, lower, upper, row, reached = random_case(seed, kinds=FAMILIES[family])
        self.prop, self.twin = (at_most(lower, upper, row, reached + margin) for margin in (1e-2, -1e-9))
        options = {"solver": "native"} | options  # or HiGHS would take cores this small
        options = {"proof": path, "attack": False, "workers": 1, "track": False, "timeout": 300} | options
        if first_try:
            assert distbab.verify(model_of(self.network), self.prop, **options, **first_try).verdict == "unknown"
        self.result = distbab.verify(model_of(self.network), self.prop, **options)
        assert self.result.verdict == "unsat"
        self.content = path.read_bytes()
        self.kinds = {kind for kind, _ in take_apart(self.content)}

    def rejection(self, prop, content=None):
        try:
            check_proof(self.network, prop, io.BytesIO(content or self.content))
        except Rejected as reason:
            return str(reason)
        return None

    def confirm(self):
        assert self.rejection(self.prop) is None
        assert self.rejection(self.twin)


# Seeds whose first bounds do not settle the property.
CASES = [
    ("any", 1),
    ("any", 2),
    ("steps", 6),
    ("steps", 7),
    ("mixed", 4),
    ("mixed", 20),
    ("domains", 13),
    ("domains", 17),
]
splits = pytest.mark.parametrize(("split", "kind"), [("input", "curved_boxes"), ("neuron", "leaves")])


@splits
@pytest.mark.parametrize(("family", "seed"), CASES)
def test_a_proof_checks_and_fails_for_a_false_twin(family, seed, split, kind, tmp_path):
    proved = Proved(family, seed, tmp_path / "proof", split=split)
    assert proved.kinds >= {"split", kind}
    proved.confirm()


@splits
def test_a_resumed_proof(split, kind, tmp_path):
    proved = Proved("any", 1, tmp_path / "proof", {"max_branches": 2}, split=split, checkpoint=tmp_path / "saved")
    assert proved.result.resumed_nodes and kind in proved.kinds
    proved.confirm()


@pytest.mark.parametrize(("family", "seed"), [("mixed", 31), ("mixed", 39), ("steps", 25)])
def test_tightened_bounds(family, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(strategy, "search_seconds", lambda *_: 1e-9)
    monkeypatch.setattr(strategy, "EXTENSION", 1)
    proved = Proved(family, seed, tmp_path / "proof", split="neuron")
    assert proved.kinds & {"wedges", "trees", "wedged_trees"}
    proved.confirm()


DAMAGES = [
    lambda a: 0 * a,
    lambda a: -1 * a,
    lambda a: a + 1,
    lambda a: a - 1,
    lambda a: a * 1e140 if a.dtype == float else a + 2**40,
    lambda a: a + np.nan,
    lambda a: np.flip(a).copy(),
    lambda a: np.atleast_1d(a)[..., 1:],
]


@pytest.mark.parametrize(("family", "seed", "split"), [("mixed", 20, "neuron"), ("domains", 17, "input")])
def test_no_damage_to_any_array_proves_a_false_twin(family, seed, split, tmp_path):
    proved, random = Proved(family, seed, tmp_path / "proof", split=split), np.random.default_rng(0)
    for kind, name in sorted({(kind, name) for kind, arrays in take_apart(proved.content) for name in arrays}):
        for damage in random.permutation(DAMAGES)[:SEEDS]:
            # In every record of that kind, as one that is left alone would still reject the twin.
            damaged = take_apart(proved.content)
            for arrays in (arrays for its_kind, arrays in damaged if its_kind == kind):
                arrays[name] = np.asarray(damage(arrays[name].astype(float if arrays[name].dtype.kind == "f" else int)))
            assert proved.rejection(proved.twin, put_together(damaged)), (kind, name)
