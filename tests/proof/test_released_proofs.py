"""Released proofs about balls, float32, bounds, two networks and nogoods still check."""

import pytest
from conftest import ROOT
from corruption import take_apart

import distbab

FILES = ROOT / "tests/released/3/questions"


@pytest.mark.parametrize(
    ("name", "prop", "record", "options"),
    [
        ("ball", "ball", "boxes", {}),
        ("float32", "box", "float32", {"rounding": "float32"}),
        ("limits", "box", "limits", {"maximize": "Y_0"}),
        ("ties", "box", "tied_boxes", {"other": FILES / "other.onnx", "tolerance": 0.1}),
        ("order", "box", "order", {"other": FILES / "net.onnx", "tolerance": 0}),
    ],
)
def test_a_released_proof_checks(name, prop, record, options):
    proof = FILES / f"{name}.proof"
    assert record in {kind for kind, _ in take_apart(proof.read_bytes())}
    assert distbab.check(FILES / "net.onnx", FILES / f"{prop}.vnnlib", proof, **options).valid


def test_a_released_proof_by_nogoods_checks():
    folder = ROOT / "tests/released/4"
    assert "nogoods" in {kind for kind, _ in take_apart((folder / "nogoods.proof").read_bytes())}
    assert distbab.check(folder / "net.onnx", folder / "prop.vnnlib", folder / "nogoods.proof").valid
