"""The comparison at load finds a rule that is broken on purpose, and lets honest rounding pass."""

import pickle

import numpy as np
import pytest
from builders import GraphBuilder
from operators.chains import false_refusal

import distbab
from distbab.formats.onnx.control_flow import Unrolling
from distbab.formats.onnx.rules import RULES
from distbab.formats.onnx.tensor import minimum, scale
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError
from distbab.problem.property import Property


def break_rule(monkeypatch, operator, change):
    rule = RULES[operator]
    monkeypatch.setitem(RULES, operator, rule._replace(read=lambda node: change(rule.read(node))))


def dead(graph, value):
    return graph("Relu", graph("Sub", value, 1e4))


HIDDEN = {
    "before a dead ReLU": lambda g: dead(g, g("Abs", "x")),
    "after a dead ReLU": lambda g: g("Abs", dead(g, "x")),
    "between two": lambda g: dead(g, g("Abs", dead(g, "x"))),
    "before a confident Softmax": lambda g: g("Softmax", g("Add", g("Abs", "x"), np.array([1e3, 0, 0]))),
    "beside a large value": lambda g: g("Add", g("Abs", "x"), 1e9),
    "before a step": lambda g: g("Sign", g("Abs", "x")),
    "before a saturated Tanh": lambda g: g("Tanh", g("Add", g("Abs", "x"), 50.0)),
    "after a logarithm": lambda g: dead(g, g("Abs", g("Log", "x"))),
    "in a constant": lambda g: dead(g, g("Add", "x", g("Abs", np.array([1.0, -2, 3])))),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_no_node_hides_behind_another(name, monkeypatch):
    HIDDEN[name](graph := GraphBuilder([1, 3]))
    load_model(graph.model())
    break_rule(monkeypatch, "Abs", lambda value: scale(value, 1.01))
    with pytest.raises(InputError, match=r"disagree.*the Abs node"):
        load_model(graph.model())


@pytest.mark.parametrize("travels", [False, True])
def test_a_misread_that_shows_only_in_the_region_is_refused(travels, monkeypatch):
    break_rule(monkeypatch, "Abs", lambda value: minimum(value, np.array(500.0)))
    graph = GraphBuilder([1, 3])
    dead(graph, graph("Abs", "x"))
    model = load_model(graph.model())
    model = pickle.loads(pickle.dumps(model)) if travels else model
    for _ in range(6):  # the later properties of a data set are compared too
        model.fitted(Property.box([0] * 3, [1] * 3))
    with pytest.raises(InputError, match=r"inside the property's region.*the Abs node"):
        model.fitted(Property.box([1000] * 3, [1001] * 3))


def test_verify_compares_inside_the_region(monkeypatch):
    break_rule(monkeypatch, "Abs", lambda value: minimum(value, np.array(500.0)))
    graph = GraphBuilder([1, 1])
    graph("Abs", "x")
    with pytest.raises(InputError, match="inside the property's region"):
        distbab.verify(graph.model(), Property.box([1000], [1001]).outputs_satisfy([[1]], [600]), track=False)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("size", [1e-30, 1e-6, 1, 1e4, 1e30, 1e300])
def test_cancelling_and_overflow_are_no_reason_to_refuse(dtype, size):
    graph, rng = GraphBuilder([1, 40], dtype=dtype), np.random.default_rng(0)
    value = graph("Sub", graph("Add", "x", 1000.0), 1000.0)
    for _ in range(4):
        weights = rng.normal(size=(40, 40))
        value = graph("Relu", graph("MatMul", value, weights - weights.mean(0)))
    prop = Property.box([size] * 40, [size * 1.001] * 40)
    assert load_model(graph.model()).fitted(prop).output_size == 40


def test_a_huge_item_does_not_excuse_its_neighbours(monkeypatch):
    graph = GraphBuilder([1, 3])
    graph("Abs", graph("Add", "x", np.array([1e12, 0, 0])))
    break_rule(monkeypatch, "Abs", lambda value: scale(value, np.array([1, 1, 1.01])))
    with pytest.raises(InputError, match="item 2 of the Abs node"):
        load_model(graph.model())


def test_a_sequence_is_compared_as_it_is_written(monkeypatch):
    graph = GraphBuilder([1, 3])
    dead(graph, graph("SequenceAt", graph("SequenceConstruct", "x", graph("Neg", "x")), 0))
    load_model(graph.model())
    monkeypatch.setattr(Unrolling, "_sequence", lambda self, name: self._sequences[name][::-1])
    with pytest.raises(InputError, match="the SequenceAt node"):
        load_model(graph.model())


def test_a_graph_that_onnxruntime_changes_by_fusing_is_refused():
    graph, value = GraphBuilder([1, 8]), "x"
    for grid in (np.array(0.5), np.uint8(100)), (np.array(0.03), np.uint8(100)):
        value = graph("DequantizeLinear", graph("QuantizeLinear", value, *grid), *grid)
    graph("Neg", value)
    with pytest.raises(InputError, match="fuses nodes"):
        load_model(graph.model())


def test_int8_products_that_overflow_on_this_cpu_get_a_warning(recwarn):
    """With VNNI, or on another kind of CPU, they do not overflow."""
    graph, grids = GraphBuilder([1, 2]), [(np.array(step), np.uint8(0)) for step in (2.0**-8, 2.0**-6)]
    value = graph("DequantizeLinear", graph("QuantizeLinear", "x", *grids[0]), *grids[0])
    weights = graph("DequantizeLinear", np.full((2, 2), 127, np.int8), np.array(2.0**-7), np.int8(0))
    graph("DequantizeLinear", graph("QuantizeLinear", graph("MatMul", value, weights), *grids[1]), *grids[1])
    model, x = load_model(graph.model()), np.full(2, 0.875)
    model.fitted(Property.box(x, 1))
    assert model.network.evaluate(x).tolist() == [111 / 64] * 2
    assert sum("x64quantprecision" in str(w.message) for w in recwarn) == (model.run(x)[0] != 111 / 64)


def test_rounding_in_deep_graphs_is_no_reason_to_refuse():
    assert not {seed: reason for seed in range(60) if (reason := false_refusal(seed))}


def test_a_constant_that_cancels_is_no_reason_to_refuse():
    graph = GraphBuilder([1, 1])
    small = graph("Sub", graph("Erf", np.array([0.7, 2.9, 3.3])), 1.0)
    graph("Add", graph("Identity", small), dead(graph, "x"))
    assert load_model(graph.model()).network.evaluate(np.zeros(1))[0] == pytest.approx(-0.3222, abs=1e-4)
