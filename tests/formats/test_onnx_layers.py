"""What the search may assume of the layers, and which neurons a graph needs."""

from collections import Counter

import numpy as np
import pytest
from builders import GraphBuilder
from hypothesis import given
from hypothesis import strategies as st
from onnx import defs, helper, numpy_helper
from operators.case import Case
from operators.judge import OPERATORS

from distbab.formats.onnx.lowering import lower
from distbab.formats.onnx.reader import supported_operators
from distbab.formats.onnx.rules import RULES
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError
from distbab.problem.functions import FUNCTIONS, Function
from distbab.problem.network import LINEAR, MAX_ROUNDINGS, PRODUCT, RELU
from distbab.problem.pruning import pruned


def check_layers(network, points):
    kinds = np.repeat(["input", *(layer.function for layer in network.layers)], np.diff([0, *network.layer_starts]))
    assert len(set(network.outputs)) == network.output_size and "input" not in kinds[network.outputs]
    for layer, start in zip(network.layers, network.layer_starts, strict=False):
        rows = layer.rows.expanded()
        assert (rows.columns < start).all() and np.isfinite(layer.bias).all()
        assert len(set(zip(rows.row_of_entry, rows.columns, strict=True))) == len(rows.columns)
        assert layer.source or layer.function in (LINEAR, RELU)
        assert layer.limits is None or layer.function not in (RELU, PRODUCT)
        if layer.function == PRODUCT:
            assert not len(rows.columns) and not layer.bias.any() and (layer.factors < start).all()
            assert (np.diff(layer.factors) != 0).all()
            assert not {"input", RELU, PRODUCT} & set(kinds[layer.factors].ravel())
    for x in points:
        with np.errstate(all="ignore"):
            values = network.variables(x)
        for layer in network.layers if np.isfinite(values).all() else ():
            if layer.limits is not None:
                z, slack = layer.inputs(values), 1e-13 * np.abs(values).max()
                assert (layer.limits[0] * (1 + 1e-13 * np.sign(-layer.limits[0])) <= z).all()
                assert (z <= layer.limits[1] + slack).all()


@pytest.mark.parametrize("operator", [name for name in OPERATORS if name in RULES])
def test_layers_keep_their_promises(operator):
    for seed in range(4):
        try:
            case = Case(operator, seed)
            lowered = lower(case.model(), case.output)
        except (InputError, defs.SchemaError):  # the opset that was drawn may lack an operator
            continue
        points, network = [case.inputs() for _ in range(3)], pruned(lowered.network)
        check_layers(network, points)
        assert max(lowered.output.builder.roundings, default=0) <= MAX_ROUNDINGS
        with np.errstate(all="ignore"):
            np.testing.assert_array_equal(network.evaluate(points[0]), lowered.network.evaluate(points[0]))


def neurons(graph, points=None):
    """The counts of all but the linear ones, once the network has agreed with onnxruntime."""
    model = load_model(graph.model())
    network = model.views[0].network
    if points is None:  # whole numbers meet every jump, and tie
        points = np.random.default_rng(0).normal(size=(8, network.input_size)).astype(np.float32) * 2
        points[4:] = points[4:].round()
    for x in points:
        np.testing.assert_allclose(network.evaluate(x), model.run(np.asarray(x)), rtol=1e-4, atol=1e-5)
    check_layers(network, points)
    return Counter(layer.function for layer in network.layers for _ in layer.bias if layer.function != LINEAR)


def sum_of_squares(g):
    return g("ReduceSumSquare", "x", axes=[1])


SPELLINGS = {
    "silu": (lambda g: g("Mul", "x", g("Sigmoid", "x")), {"silu": 3}),
    "a gate": (lambda g: g("Mul", g("Neg", "x"), g("Sigmoid", "x")), {"sigmoid": 3, "product": 3}),
    "mish": (lambda g: g("Mul", g("Tanh", g("Softplus", "x")), "x"), {"mish": 3}),
    "a square": (lambda g: g("Mul", "x", g("Mul", "x", -3.0)), {"square": 3}),
    "a Gram matrix": (lambda g: g("MatMul", g("Transpose", "x"), "x"), {"square": 3, "product": 3}),
    "a term twice": (
        lambda g: g("MatMul", "x", g("Transpose", g("Gather", "x", [1, 0, 2], axis=1))),
        {"square": 1, "product": 1},
    ),
    "constant items": (
        lambda g: g("Mul", g("Pad", "x", [0, 1, 0, 0]), g("Exp", g("Pad", "x", [0, 0, 0, 1], 2.0))),
        {"exp": 2, "product": 2},
    ),
    "by a root": (
        lambda g: g("Div", "x", g("Sqrt", g("Add", sum_of_squares(g), 0.5))),
        {"square": 3, "inverse_power": 1, "product": 3},
    ),
    "by a spread sum": (
        lambda g: g("Div", "x", g("Expand", g("Add", sum_of_squares(g), 0.5), [1, 3])),
        {"square": 3, "reciprocal": 1, "product": 3},
    ),
    "leaky": (lambda g: g("Where", g("Greater", "x", 0.0), "x", g("Mul", "x", 0.1)), {"relu": 3}),
    "leaky, turned": (lambda g: g("Where", g("Less", "x", 0.0), g("Mul", 0.1, "x"), "x"), {"relu": 3}),
    "abs": (lambda g: g("Where", g("LessOrEqual", 0.0, "x"), "x", g("Neg", "x")), {"relu": 3}),
    "max": (lambda g: g("Where", g("Greater", "x", 1.0), "x", 1.0), {"relu": 3}),
    "min": (lambda g: g("Where", g("Greater", "x", 1.0), 1.0, "x"), {"relu": 3}),
    "a jump": (lambda g: g("Where", g("Greater", "x", 1.0), "x", 0.0), {"step": 3, "product": 3}),
    "binarised": (lambda g: g("Sign", g("Add", g("Sign", "x"), 0.1)), {"step": 3}),
    "binarised down": (lambda g: g("Sign", g("Add", -0.1, g("Sign", "x"))), {"step": 3}),
    "not binarised": (lambda g: g("Sign", g("Add", g("Sign", "x"), 1.0)), {"sign": 3, "step": 6}),
    "rounded twice": (lambda g: g("Ceil", g("Round", "x")), {"round": 3}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gets_its_tightest_neurons(name):
    graph, (build, expected) = GraphBuilder([1, 3]), SPELLINGS[name]
    build(graph)
    assert neurons(graph) == expected


# Each takes two values of the shape (3, 3), and gives another.
JOINS = [
    lambda g, a, b, r: g("Mul", a, b),
    lambda g, a, b, r: g("MatMul", g("Softmax", a, axis=int(r.integers(2))), b),
    lambda g, a, b, r: g("Einsum", a, b, equation="ij,kj->ik"),
    lambda g, a, b, r: g("Div", a, g("Sqrt", g("Add", g("Mul", b, b), 0.3))),
    lambda g, a, b, r: g("Sub", g("Div", a, r.uniform(1, 2, 3)), g("ReduceMean", b, axes=[0])),
    lambda g, a, b, r: g("Gemm", a, r.normal(size=(3, 3)), b),
    lambda g, a, b, r: g("Where", r.random((3, 3)) < 0.5, a, r.integers(-1, 2, 3) / 3),
    lambda g, a, b, r: g("Where", g("Greater", a, r.normal(size=3)), a, b),
    lambda g, a, b, r: g("LayerNormalization", a, r.normal(size=3), r.normal(size=3), epsilon=0.1),
    lambda g, a, b, r: g("Add", g(str(r.choice(["Tanh", "Sigmoid", "Sin", "Relu", "Elu", "Transpose"])), a), b),
]


@given(st.integers(0, 2**32))
def test_nodes_that_share_their_neurons(seed):
    graph, values, rng = GraphBuilder([3, 3]), ["x"], np.random.default_rng(seed)
    for join in rng.choice(JOINS, 6):
        values.append(join(graph, values[-1], str(rng.choice(values)), rng))
    model = load_model(graph.model())
    points = rng.uniform(-1, 1, (2, 9)).astype(np.float32)
    check_layers(model.views[0].network, points)
    for x in points:
        expected = model.run(x)
        np.testing.assert_allclose(model.views[0].network.evaluate(x), expected, atol=1e-4 * (1 + abs(expected).max()))


@pytest.mark.parametrize("operator", ["Greater", "GreaterOrEqual", "Equal"])
@pytest.mark.parametrize("threshold", [1.0, -0.25])
def test_a_step_on_integers_is_far_from_them(operator, threshold):
    graph = GraphBuilder([1, 3])
    graph("Cast", graph(operator, graph("MatMul", graph("Floor", "x"), np.array([1.0, -2, 1])), threshold), to=1)
    assert neurons(graph)["step"]
    network = load_model(graph.model()).network
    assert all(bias % 1 == 0.5 for layer in network.layers if layer.function == "step" for bias in layer.bias)


@pytest.mark.parametrize("count", [2, 3, 7])
@pytest.mark.parametrize("operator", ["Softmax", "LogSoftmax"])
def test_huge_logits_do_not_overflow(operator, count):
    graph = GraphBuilder([2, count])
    graph(operator, "x")
    assert neurons(graph, np.random.default_rng(0).normal(size=(6, 2 * count)).astype(np.float32) * 1e6)


@pytest.mark.parametrize("masking", [-np.inf, np.finfo(np.float32).min, -1e9])
@pytest.mark.parametrize("by_where", [False, True])
def test_masked_attention(masking, by_where):
    graph, hidden = GraphBuilder([4, 2]), np.tri(4, k=-1, dtype=bool)
    scores = graph("MatMul", "x", graph("Transpose", "x"))
    masked = graph("Where", hidden, masking, scores) if by_where else graph("Add", scores, np.where(hidden, masking, 0))
    weights = graph("Softmax", masked)
    graph("MatMul", graph("Where", graph("IsNaN", weights), 0.0, weights), "x")
    assert neurons(graph)["exp"] == 10 or masking > -np.inf


@pytest.mark.parametrize(("operator", "reach"), [("LayerNormalization", 3**0.5), ("RMSNormalization", 2)])
def test_the_limits_of_a_normalisation_are_reached(operator, reach):
    graph = GraphBuilder([1, 4], opset=23)
    graph(operator, "x", np.ones(4))
    neurons(graph, [[1e4, 0, 0, 0], [0, -1e4, 0, 0], [0, 0, 0, 0]])
    variance, result = (layer.limits for layer in load_model(graph.model()).network.layers if layer.limits is not None)
    assert variance[:, 0].tolist() == [np.float32(1e-5), np.inf]
    assert result[1] == pytest.approx(reach, rel=1e-15) and (result[0] == -result[1]).all()


def test_a_graph_inside_a_graph_keeps_its_names_apart():
    def inner(nodes, inputs=(), weights=()):
        ports = (
            [helper.make_tensor_value_info(name, 1, None) for name in names] for names in (inputs, nodes[-1].output)
        )
        return helper.make_graph(nodes, "inner", *ports, weights)

    graph, node = GraphBuilder([1, 3]), helper.make_node
    branches = {
        "then_branch": inner(
            [node("Mul", ["item", "k"], ["a"], "n")], (), [numpy_helper.from_array(np.float32(3), "k")]
        ),
        "else_branch": inner([node("Add", ["item", "x"], ["a"], "n")]),
    }
    test = [node("Size", ["item"], ["size"], "n"), node("Equal", ["size", graph._name(np.array(2))], ["is_pair"])]
    body = inner([*test, node("If", ["is_pair"], ["b"], **branches)], ["item"])
    parts = graph("SequenceMap", graph("SplitToSequence", "x", [2, 1], axis=1), body=body)
    graph("ConcatFromSequence", parts, axis=1)
    assert load_model(graph.model()).network.evaluate(np.array([1, 2, 4])).tolist() == [3, 6, 5, 6, 8]


def test_a_new_entry_in_the_table_is_read(monkeypatch):
    graph = GraphBuilder([1, 3])
    graph("Asinh", "x")
    with monkeypatch.context() as patch:
        entry = Function(lambda z, _: np.arcsinh(z), lambda z, _: (1 + z * z) ** -0.5, (0.0,), operator="Asinh")
        patch.setitem(FUNCTIONS, "asinh", entry)
        assert "Asinh" in supported_operators() and neurons(graph) == {"asinh": 3}
    with pytest.raises(InputError, match="unsupported operator: Asinh"):
        load_model(graph.model())
