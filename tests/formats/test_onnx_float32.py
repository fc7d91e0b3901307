"""What the reader says a float32 runtime may do, against runtimes. tests/long/float32.py runs many more graphs."""

import re

import numpy as np
import onnxruntime
import pytest
from builders import GraphBuilder
from conftest import ROOT, SEEDS
from float32_runtime import enclosure, escapes, float32_network
from onnx import TensorProto
from operators.judge import OPERATORS, Case
from ported_networks import Graph

from distbab import InputError, Property
from distbab.formats.onnx import tensor
from distbab.formats.onnx.float32_rules import READINGS
from distbab.formats.onnx.rules import RULES
from distbab.formats.sources import load_model


def holds_onnxruntime(model, x):
    y = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x})[0].ravel()
    least, most = enclosure(float32_network(model), x.ravel())
    return ((least <= y) & (y <= most)).all() and (most - least <= 0.01 * (40 + np.abs(y).max(initial=0))).all()


def test_no_order_of_summation_and_no_flushing_escapes_the_bounds():
    outcomes = [escapes(seed) for seed in range(20 * SEEDS)]
    assert not any(outcomes) and outcomes.count(None) < len(outcomes) / 10


@pytest.mark.parametrize("operator", sorted(set(READINGS) & set(OPERATORS)))
def test_each_covered_operator_encloses_onnxruntime(operator):
    for seed in range(40):
        try:
            case = Case(operator, seed)
            model = case.model()
            float32_network(model)
            holds = holds_onnxruntime(model, case.inputs())
        except Exception as error:
            # The random case may be invalid, or of a type or an operator that is not covered.
            assert isinstance(error, InputError) or "onnx" in type(error).__module__
            continue
        assert holds
        return
    pytest.fail("no case was read")


@pytest.mark.parametrize("small", [0, np.inf])
def test_a_residual_block_that_onnxruntime_fuses(small, monkeypatch):
    monkeypatch.setattr(tensor, "SMALL_CONVOLUTION", small)
    r, g = np.random.default_rng(0), GraphBuilder([1, 16, 4, 4])
    image = g("Relu", g("Div", g("Sub", "x", 0.3), 0.7))
    convolved = g("Conv", image, r.normal(size=(16, 16, 3, 3)) / 12, 50 + r.normal(size=16), pads=[1] * 4)
    normal = g("BatchNormalization", convolved, *r.normal(size=(2, 16)), np.full(16, 50.0), r.uniform(0.5, 2, 16))
    g("GlobalAveragePool", g("MaxPool", g("Relu", g("Add", normal, image)), kernel_shape=[2, 2]))
    assert holds_onnxruntime(g.model(), r.normal(size=g.shape).astype(np.float32))
    assert load_model(g.model()).under("float32").network.has_roundoff


def on_an_integer(operator, **attributes):
    graph = Graph(n=([1, 1], "i8"), x=[1, 1])
    result = graph(operator, "n", domain="ai.onnx.ml", **attributes)
    graph("Concat", result, graph("Relu", "x"), axis=1)
    return load_model(graph.model()).under("float32")


@pytest.mark.parametrize("n", [10, 2**24 + 1])
def test_a_scaler_rounds_integers_too(n):
    x = np.array([n, 0.0])
    model = on_an_integer("Scaler", offset=[0.0], scale=[0.1]).searched(Property.ball(x, [0, 1]))
    least, most = enclosure(model.network, x)
    assert least[0] <= model.run(x)[0] <= most[0] and model.run(x)[0] != model.network.evaluate(x)[0]


def test_an_operator_that_is_not_covered_is_refused_on_integers_too():
    with pytest.raises(InputError, match=r"the Normalizer node .* does not cover this operator"):
        on_an_integer("Normalizer", norm="L1").fitted(Property.box([3, 0], [3, 1]))


def test_a_long_sum_may_add_terms_that_cancel_last():
    g, tiny = GraphBuilder([1, 1]), np.float32(2.0**-4)
    value = g("Relu", "x")
    g("Sum", g("Mul", value, 2.0**20), -(2.0**20), value, *[tiny] * 40)
    in_another_order = sum([tiny] * 40, np.float32(2**20)) - 2**20 + 1
    least, most = enclosure(float32_network(g.model()), np.ones(1))
    assert least <= in_another_order <= most


def test_a_chain_of_sums_and_factors_is_still_one_layer():
    g = GraphBuilder([1, 3])
    g("Relu", g("Mul", g("Add", g("MatMul", "x", np.ones((3, 2))), np.ones(2)), 3.0))
    assert len(load_model(g.model()).under("float32").network.layers) == 1


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda g: g("Sigmoid", "x"), "the Sigmoid node .* does not cover this operator"),
        (lambda g: g("Softmax", "x"), "the Softmax node .* does not cover this operator.*--output"),
        (lambda g: g("Sign", "x"), "the Sign node"),
        (lambda g: g("Add", "x", g("Exp", np.ones(2))), "the Exp node"),
        (lambda g: g("Div", 1.0, "x"), "the Div node .* a divisor that varies"),
        (lambda g: g("Cast", g("Cast", "x", to=TensorProto.FLOAT16), to=1), "the Cast node .* type float16"),
        (lambda g: g("Cast", g("Cast", "x", to=TensorProto.INT64), to=1), "the Cast node .* a cast to int64"),
        (
            lambda g: g("PRelu", "x", g("ReduceSum", np.full(3, 0.1))),
            "the PRelu node .* the ReduceSum node .* no constant",
        ),
        (lambda g: g("BatchNormalization", "x", *np.ones((3, 2)), np.full(2, 1e35)), "a variance"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(build, cause):
    build(g := GraphBuilder([1, 2]))
    model = load_model(g.model())
    with pytest.raises(InputError, match=cause):
        model.under("float32").fitted(Property.box([0, 0], 1))


@pytest.mark.parametrize("dtype", ["float16", "float64"])
def test_a_graph_of_another_type_is_refused(dtype):
    (g := GraphBuilder([1, 2], dtype=dtype))("Relu", "x")
    with pytest.raises(InputError, match=f"does not cover the input 'x' of type {dtype}"):
        load_model(g.model()).under("float32")


def test_the_guarantees_list_just_the_covered_operators():
    section = (ROOT / "docs/guarantees.md").read_text().split("### Operators")[1].split("\n\n")[1]
    listed = {word for row in section.splitlines() for word in re.findall(r"\w+", row.split("|")[2])}
    assert listed & set(RULES) == set(READINGS)
