"""SDP leaves on curves and products: made by hand, forged, and written by the search."""

import numpy as np
import pytest
from builders import at_most
from conftest import SEEDS
from corruption import put_together, take_apart
from oracles import exact_maximum, random_instance
from test_curved_proofs import DAMAGES, Proved
from test_curved_records import bounds, changed, curves, layer, network, search, split, verdict

import distbab
from distbab.problem.evidence import record

NO_TIES = {"tie_pairs": np.zeros((2, 0), int), "ties": np.zeros(0)}
SQUARE = network(1, layer("square", [[1]]))
START = bounds(0, -1, 1), curves(0, 0, 0, 0, 1.001), search([0, 1], 2)
# (y - limit) - (y - t^2) + (1 - t^2) = 1 - limit
LEAF = record(
    "curved_sdp", node=[0], case=0, variable=[0, 1], is_copy=[0, 0], least=[-1, -0.01], most=[1, 1.01],
    squares=[1.002, 0.002], c=[0.0], lam=[0.0], identities=[-1.0], gamma=[1.0], **NO_TIES,
)  # fmt: skip
# The same, with a copy u = 1.01 w of z: u^2 - t^2 = (u + t) (u - t).
WITH_COPY = changed(
    LEAF, variable=[0, 1, 1], is_copy=[0, 0, 1], least=[-1, -0.01, -1.01], most=[1, 1.01, 1.01],
    squares=[1.002, 0.002, 0.002], tie_pairs=[[3, 1], [3, 3]], ties=[-1.01, -1.0],
)  # fmt: skip


@pytest.mark.parametrize("leaf", [LEAF, WITH_COPY, changed(LEAF, identities=[0.0], c=[1.0], squares=[0.002, 0.002])])
def test_a_leaf_made_by_hand(leaf):
    assert verdict(SQUARE, 1.01, *START, leaf) == "valid"
    assert "not positive definite" in verdict(SQUARE, 0.999, *START, leaf)


@pytest.mark.parametrize(
    ("forged", "reason"),
    [
        (changed(LEAF, least=[-0.5, -0.01], most=[0.5, 1.01], squares=[0.252, 0.002]), "too narrow"),
        (changed(LEAF, identities=[0.0], most=[1, 0.4], squares=[0.002, 0.1]), "too narrow"),
        (changed(WITH_COPY, most=[1, 1.01, 0.5]), "too narrow"),
        (changed(LEAF, squares=[1.0, -0.5]), "wrong sign"),
        (changed(LEAF, gamma=[-1.0]), "not allowed"),
        (changed(LEAF, tie_pairs=[[0], [2]], ties=[-1.0]), "not on a copy"),
        (changed(LEAF, tie_pairs=[[1], [0]], ties=[-1.0]), "not on a copy"),
        (changed(LEAF, is_copy=[1, 0]), "has a copy"),
        (changed(WITH_COPY, is_copy=[0, 0, 0]), "lifted twice"),
        # With no variable, an input is not its middle but anything in its range.
        (
            changed(LEAF, variable=[1], is_copy=[0], least=[-0.01], most=[1.01], squares=[0.002]),
            "not positive definite",
        ),
    ],
)
def test_forgeries(forged, reason):
    assert reason in verdict(SQUARE, 0.5, *START, forged)


def test_only_a_square_is_a_square_and_a_step_has_no_copy():
    assert "does not apply" in verdict(network(1, layer("cos", [[1]])), 1.01, *START, LEAF)
    assert "has a copy" in verdict(network(1, layer("step", [[1]])), 1.01, *START, WITH_COPY)


def test_ranges_that_were_shown_for_one_node_do_not_serve_another():
    """On [0, 0.5], `z` is at most 0.5. The sibling on [0.5, 1] is then closed as if that held there too."""
    start = *START[:2], search([0, 1], 1), split(0, 0, 0.0), split(2, 0, 0.5)
    shown = record(
        "curved_ranges", node=[5], lower=[[0.0]], upper=[[0.5]], phase=[[0]], owner=[0, 0], variable=[1, 1],
        sign=[1, -1], bound=[0.51, 0.01], over=[[0.0]], under=[[0.0]], least=[[0.0]], most=[[0.27]], defined=[1],
    )  # fmt: skip
    by_range = changed(LEAF, identities=[0.0], c=[1.0], squares=[0.002, 0.002])
    own, sibling = (changed(by_range, node=[node]) for node in (5, 6))
    assert "never closed" in verdict(SQUARE, 0.5, *start, shown, own)
    assert "node 6: the SDP's matrix" in verdict(SQUARE, 0.5, *start, shown, sibling)
    assert "node 5: the SDP's matrix" in verdict(SQUARE, 0.5, *start, own)


@pytest.mark.parametrize(("family", "seed"), [("steps", 6), ("mixed", 20), ("domains", 17)])
def test_a_proof_checks_and_fails_for_a_false_twin(family, seed, tmp_path):
    proved = Proved(family, seed, tmp_path / "proof", relaxation="sdp")
    assert "curved_sdp" in proved.kinds
    proved.confirm()


def test_no_damage_to_any_array_proves_a_false_twin(tmp_path):
    proved = Proved("mixed", 20, tmp_path / "proof", relaxation="sdp")
    random = np.random.default_rng(0)
    for name in next(arrays for kind, arrays in take_apart(proved.content) if kind == "curved_sdp"):
        for damage in random.permutation(DAMAGES)[:SEEDS]:
            damaged = take_apart(proved.content)
            for arrays in (arrays for kind, arrays in damaged if kind == "curved_sdp"):
                arrays[name] = np.asarray(damage(arrays[name].astype(float if arrays[name].dtype.kind == "f" else int)))
            assert proved.rejection(proved.twin, put_together(damaged)), name


@pytest.mark.parametrize("seed", [4, 6])
def test_input_splits_under_the_sdp_on_relus(seed, tmp_path):
    """A node keeps only its box, so each leaf rests on the `ranges` record just before it."""
    rng, layers, lower, upper = random_instance(seed, inputs=(3, 4), width=(4, 6), depth=(2, 3))
    maximum = exact_maximum(layers, lower, upper, row := rng.normal(size=3))
    true, false = (at_most(lower, upper, row, maximum + margin) for margin in (3e-3, -1e-5))
    result = distbab.verify(layers, true, relaxation="sdp", split="input", proof=tmp_path / "proof", track=False)
    assert result.verdict == "unsat" and result.nodes > 1
    assert [distbab.check(layers, prop, tmp_path / "proof").valid for prop in (true, false)] == [True, False]
