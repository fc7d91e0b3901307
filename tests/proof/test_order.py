"""Properties with no margin, which the signs of differences decide."""

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib
from conftest import SEEDS
from corruption import put_together, take_apart
from oracles import random_layers

import distbab
from distbab import Property
from distbab.bounds import order
from distbab.formats.sources import load_model
from distbab.problem.deadline import Deadline
from distbab.problem.functions import FUNCTIONS
from distbab.problem.stacking import stacked
from distbab.proof import order as checked

QUIET = {"track": False, "workers": 1}
RISING = ["(<= X_0 X_2)", "(<= X_1 X_3)", "(> Y_0 Y_1)"]


def monotone(seed=0):
    """Its first hidden neuron falls, and is taken off. Weights repeat, so that they alone do not match neurons."""
    rng = np.random.default_rng(seed)
    layers = [(np.ceil(2 * np.abs(w)) / 2, b) for w, b in random_layers(rng, [2, 4, 3, 1])]
    layers[0][0][0] *= -1
    layers[1][0][:, 0] *= -1
    return layers


def applied(graph, value, layers, operator):
    for k, (weights, bias) in enumerate(layers):
        value = graph("Add", graph("MatMul", graph(operator, value) if k else value, weights.T), bias)
    return value


def in_one_graph(first, second, operator="Relu", join="Concat"):
    graph = GraphBuilder([1, 4])
    ends = (
        applied(graph, x, each, operator)
        for x, each in zip(graph("Split", "x", axis=1, outputs=2), (first, second), strict=True)
    )
    graph(join, *ends, **({"axis": 1} if join == "Concat" else {}))
    return load_model(graph.model())


def over_the_box(*assertions, outputs=2):
    return vnnlib([-1] * 4, [1] * 4, outputs, *assertions)


def refuted(model, prop):
    posed = model.fitted(prop)
    (region,), network = posed.regions, model.searched(posed).network
    return bool(list(order.refute_by_order(network, region, np.arange(len(region.cases)), region.cases, Deadline())))


def proof_of(model, prop, path):
    assert distbab.verify(model, prop, proof=path, attack=False, **QUIET).verdict == "unsat"
    assert distbab.check(model, prop, path).valid and take_apart(path.read_bytes())[-2][0] == "order"
    return path


@pytest.mark.parametrize("operator", ["Relu", "Tanh", "Floor"])
def test_two_copies_in_one_graph(operator, tmp_path):
    model = in_one_graph(monotone(), monotone(), operator)
    proof = proof_of(model, over_the_box(*RISING), tmp_path / "p")
    for false in (
        ["(>= X_0 X_2)", *RISING[1:]],
        ["(<= X_0 (+ X_2 0.001))", *RISING[1:]],
        ["(<= X_0 (* 1.001 X_2))", *RISING[1:]],
        [*RISING[:2], "(< Y_0 Y_1)"],
        [*RISING[:2], "(>= Y_0 Y_1)"],
        [*RISING[:2], "(> (+ Y_0 1e-30) Y_1)"],
        [*RISING[:2], "(> (* 1.001 Y_0) Y_1)"],
    ):
        assert not refuted(model, over_the_box(*false)) and not distbab.check(model, over_the_box(*false), proof).valid


def test_a_difference_that_the_graph_takes(tmp_path):
    model = in_one_graph(monotone(), monotone(), join="Sub")
    proof = proof_of(model, over_the_box(*RISING[:2], "(> Y_0 0)", outputs=1), tmp_path / "p")
    assert not distbab.check(model, over_the_box(*RISING[:2], "(< Y_0 0)", outputs=1), proof).valid


def test_a_relu_of_that_difference(tmp_path):
    graph = GraphBuilder([1, 4])
    graph(
        "Relu", graph("Sub", *(applied(graph, x, monotone(), "Relu") for x in graph("Split", "x", axis=1, outputs=2)))
    )
    model = load_model(graph.model())
    proof = proof_of(model, over_the_box(*RISING[:2], "(> Y_0 0)", outputs=1), tmp_path / "p")
    assert not distbab.check(model, over_the_box(RISING[0], "(>= X_1 X_3)", "(> Y_0 0)", outputs=1), proof).valid


def test_only_a_strictly_rising_function_keeps_a_strict_order(tmp_path):
    prop, relu = over_the_box("(< X_0 X_2)", RISING[1], "(>= Y_0 Y_1)"), in_one_graph(monotone(), monotone())
    proof_of(in_one_graph(monotone(), monotone(), "Tanh"), prop, tmp_path / "p")
    assert not refuted(relu, prop)
    assert not distbab.check(relu, prop, proof_of(relu, over_the_box("(< X_0 X_2)", *RISING[1:]), tmp_path / "p")).valid


@pytest.mark.parametrize("layer", range(3))
def test_the_least_change_to_a_copy_spoils_the_proof(layer, tmp_path):
    prop = over_the_box(*RISING)
    proof = proof_of(in_one_graph(monotone(), monotone()), prop, tmp_path / "p")
    weight, bias, sign = monotone(), monotone(), monotone()
    weight[layer][0][-1, -1] += 1e-6
    bias[layer][1][-1] -= 1e-6
    sign[layer][0][-1, -1] *= -1
    for model in in_one_graph(monotone(), weight), in_one_graph(monotone(), bias), in_one_graph(sign, sign):
        assert not refuted(model, prop) and not distbab.check(model, prop, proof).valid


def test_weights_that_are_equal_only_once_rounded(tmp_path):
    """A third is not the float next to it, unless both are the same file's."""

    def scaled(operator, factor):
        graph = GraphBuilder([1, 1], dtype=np.float64)
        graph("Relu", graph(operator, "x", np.array([factor])))
        return load_model(graph.model())

    third, near, prop = scaled("Div", 3.0), scaled("Mul", 1 / 3), vnnlib([-1], [1], 2, "(> Y_0 Y_1)")
    proof, model = (
        proof_of(stacked([third, third], [[0], [0]]), prop, tmp_path / "p"),
        stacked([third, near], [[0], [0]]),
    )
    assert not refuted(model, prop) and not distbab.check(model, prop, proof).valid


@pytest.mark.parametrize("claim", [{"tolerance": 0}, {"same_class": True}])
def test_a_network_agrees_with_its_shuffled_self(claim, tmp_path):
    first, box = random_layers(np.random.default_rng(1), [2, 5, 3]), Property.ball([0, 0], 3)
    (weights, bias), (last, offset) = first
    second, proof = [(weights[::-1], bias[::-1]), (last[:, ::-1], offset)], tmp_path / "p"
    assert distbab.compare(first, second, box, **claim, attack=False, proof=proof, **QUIET).verdict == "unsat"
    assert distbab.check(first, box, proof, other=second, **claim).valid
    assert not distbab.check(
        first, box, proof, other=[second[0], (second[1][0], offset + 1e-9 * np.eye(3)[0])], **claim
    ).valid


def test_no_damaged_record_proves_a_false_twin(tmp_path):
    model, rng = in_one_graph(monotone(), monotone()), np.random.default_rng(0)
    *before, (_, arrays), end = take_apart(proof_of(model, over_the_box(*RISING), tmp_path / "p").read_bytes())
    false = over_the_box(RISING[0], "(>= X_1 X_3)", RISING[2])
    for name in ["rows", "given", "pairs", "mates"] * 3 * SEEDS:
        damaged = arrays[name].copy()
        damaged.flat[rng.integers(damaged.size)] = rng.integers(-2, damaged.max() + 2)
        (tmp_path / "p").write_bytes(put_together([*before, ("order", arrays | {name: damaged}), end]))
        assert not distbab.check(model, false, tmp_path / "p").valid


def test_the_functions_that_count_as_rising_are():
    assert (set(order.STRICTLY_RISING), set(order.RISING)) == (checked.KEEP_LESS, checked.KEEP_AT_MOST)
    for name in (checked.KEEP_LESS | checked.KEEP_AT_MOST | {"elu"}) & FUNCTIONS.keys():
        values = FUNCTIONS[name].at(np.linspace(-4, 4, 161), 0.5 if name == "power" else 3)
        steps = np.diff(values[np.isfinite(values)])
        assert len(steps) > 70 and (steps >= 0 if name in checked.KEEP_AT_MOST else steps > 0).all()
