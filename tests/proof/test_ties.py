"""Bounds on the differences between two networks' neurons, and their records."""

import io

import numpy as np
import pytest
from builders import GraphBuilder
from corruption import put_together, take_apart
from oracles import random_layers
from two_networks import largest_difference, random_pair

import distbab
from distbab import Property
from distbab.formats.sources import load_model
from distbab.plan import steps
from distbab.problem.stacking import stacked
from distbab.proof.checker import check_proof
from distbab.proof.curves import Curve
from distbab.proof.functions import TABLE
from distbab.proof.reader import Rejected

QUIET = {"track": False, "workers": 1}
BOTH_WAYS = np.array([[1.0, -1], [-1, 1]])


def with_function(layers, operator):
    graph, value = GraphBuilder([1, layers[0][0].shape[1]], dtype=np.float32), "x"
    for k, (weights, bias) in enumerate(layers):
        value = graph("Add", graph("MatMul", graph(operator, value) if k else value, weights.T), bias)
    return load_model(graph.model())


def nudged(rng, layers, size):
    return [(w + size * rng.normal(size=w.shape), b + size * rng.normal(size=b.shape)) for w, b in layers]


def proved(model, prop, path, **options):
    result = distbab.verify(model, prop, proof=path, timeout=600, **QUIET, **options)
    assert result.verdict == "unsat"
    records = take_apart(path.read_bytes())
    assert rejection(model, prop, records) is None
    return result, records


def rejection(model, prop, records):
    posed = model.fitted(prop)
    try:
        check_proof(model.searched(posed).network, posed, io.BytesIO(put_together(records)))
    except Rejected as reason:
        return str(reason)
    return None


@pytest.mark.parametrize("operator", ["Relu", "Tanh", "Softplus"])
def test_near_networks_are_decided_at_the_root_however_many_inputs_vary(operator, tmp_path):
    rng = np.random.default_rng(0)
    layers = random_layers(rng, [24, 12, 12, 1])
    model = stacked([with_function(each, operator) for each in (layers, nudged(rng, layers, 1e-5))], [range(24)] * 2)
    box = Property.ball(np.zeros(24), 1)
    result, records = proved(model, box.outputs_satisfy(BOTH_WAYS, [0.02] * 2), tmp_path / "p")
    assert result.nodes == 1 and records[-2][0].startswith("tied_")
    reached = max(abs(np.diff(model.network.evaluate(x))[0]) for x in rng.choice([-1.0, 1], (20, 24)))
    assert rejection(model, box.outputs_satisfy(BOTH_WAYS, [reached] * 2), records)


def test_ties_save_nodes_on_a_shuffled_network(monkeypatch):
    first, second, lower, upper = random_pair(0, "retrained", width=16)
    box, options = Property.box(lower - 1, upper + 1), {"tolerance": 0.4, "split": "input", **QUIET}
    with_ties = distbab.compare(first, second, box, **options)
    monkeypatch.setattr(steps, "find_twins", lambda *_: None)
    without = distbab.compare(first, second, box, **options)
    assert with_ties.verdict == without.verdict == "unsat" and 2 * with_ties.nodes < without.nodes


def test_three_networks(tmp_path):
    rng = np.random.default_rng(0)
    layers = random_layers(rng, [24, 12, 12, 1])
    model = stacked([load_model(nudged(rng, layers, 1e-5)) for _ in range(3)], [range(24)] * 3)
    prop = Property.ball(np.zeros(24), 1).outputs_satisfy([[1, 0, -1], [0, -1, 1]], [0.02] * 2)
    assert proved(model, prop, tmp_path / "p")[0].nodes == 1


def test_inputs_that_rows_keep_close(tmp_path):
    """Global robustness: one network, at any two inputs within 1e-3 of each other."""
    network = load_model(random_layers(np.random.default_rng(0), [6, 12, 12, 1]))
    model, rows = stacked([network, network]), np.kron(BOTH_WAYS, np.eye(6))
    near, far = (
        Property.polytope(rows, [limit] * 12, -1, 1).outputs_satisfy(BOTH_WAYS, [0.05] * 2) for limit in (1e-3, 0.1)
    )
    result, records = proved(model, near, tmp_path / "p", split="input")
    assert result.nodes == 1 and rejection(model, far, records)
    assert distbab.verify(model, far, **QUIET).verdict == "sat"


def test_forged_ties(tmp_path):
    first, second, lower, upper = random_pair(0, "retrained", outputs=1)
    model = stacked([load_model(first), load_model(second)], [range(3)] * 2)
    largest = largest_difference(first, second, lower, upper)
    prop, false = (Property.box(lower, upper).outputs_satisfy(BOTH_WAYS, [largest * k] * 2) for k in (1.01, 0.99))
    _, records = proved(model, prop, tmp_path / "p", split="input")
    assert rejection(model, false, records)
    at, arrays = next((k, arrays) for k, (kind, arrays) in enumerate(records) if kind == "tied_boxes")
    low, high = arrays["difference"]
    for changes, reason in [
        ({"difference": np.array([low, high - 1e-3 * (high - low)])}, "difference between neurons"),
        ({"difference": np.array([low + 1e-3 * (high - low), high])}, "difference between neurons"),
        ({"difference": np.array([high, low])}, "is empty"),
        ({"slopes": arrays["slopes"] * 0.9}, "steeper or flatter"),
        ({"slopes": arrays["slopes"] + 0.1}, "steeper or flatter"),
        ({"twins": arrays["twins"][::-1]}, "earlier layer"),
        ({"twins": np.array([np.roll(arrays["twins"][0], 1), arrays["twins"][1]])}, "difference between neurons"),
        ({"twins": arrays["twins"][:, :1] + 0 * arrays["twins"]}, "in two pairs"),
        ({"twins": arrays["twins"] * np.int32([[0], [1]])}, "an input has no twin"),
        ({"links": np.array([0])}, "a link is not"),
    ]:
        assert reason in rejection(model, prop, [*records[:at], ("tied_boxes", arrays | changes), *records[at + 1 :]])


@pytest.mark.parametrize("name", TABLE)
def test_the_checkers_slopes_hold_every_chord(name):
    parameter = {"even_power": 4, "odd_power": 3, "inverse_power": -1}.get(name, 1.5)
    curve, (lower, upper) = Curve(name, parameter), np.sort(np.random.default_rng(0).normal(size=(2, 50)) * 3, 0)
    if curve.is_step or not curve.is_total or name in ("sin", "cos"):
        with pytest.raises(Rejected):
            curve.slopes(lower, upper)
        return
    z = np.linspace(lower, upper, 200)
    chords, (least, most) = (
        np.diff(TABLE[name].value(z, parameter), axis=0) / np.diff(z, axis=0),
        curve.slopes(lower, upper),
    )
    room = 1e-8 * (1 + np.abs(chords))
    assert (least - room <= chords).all() and (chords <= most + room).all()


@pytest.mark.parametrize("norm", [1, 2])
def test_ties_use_the_ball_and_not_its_box(norm, tmp_path):
    rng = np.random.default_rng(0)
    first = random_layers(rng, [24, 12, 12, 1])
    model = stacked([load_model(first), load_model(nudged(rng, first, 1e-4))], [range(24)] * 2)
    on_ball, on_box = (
        Property.ball(np.zeros(24), 2, norm=own).outputs_satisfy(BOTH_WAYS, [0.008] * 2) for own in (norm, np.inf)
    )
    result, records = proved(model, on_ball, tmp_path / "p")
    assert result.nodes == 1 and records[-2][0] == "tied_boxes"
    assert rejection(model, on_box, records)
