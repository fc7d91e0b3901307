"""Properties that are moved through the last operators of a network."""

import json
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import onnx
import pytest
from builders import GraphBuilder, vnnlib, vnnlib_text
from conftest import run_cli
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper

import distbab
from distbab.formats.sources import load_model
from distbab.plan.fingerprint import fingerprint
from distbab.problem.endings import INCREASING
from distbab.problem.errors import InputWarning

BOX = [-1, -1], [1, 1]
WEIGHTS = np.array([[2.0, -1, 0.5], [1, 1, -2]])


def network(end, outputs=3):
    """`end` follows the scores `relu(x) @ WEIGHTS - 1`, of which the first lies in [-1, 2]."""
    graph = GraphBuilder([1, 2])
    end(graph, graph("Add", graph("MatMul", graph("Relu", "x"), WEIGHTS[:, :outputs]), -1.0))
    model = graph.model()
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    return model


def sigmoid(g, z):
    return g("Sigmoid", z)


def softmax(g, z):
    return g("Softmax", z)


def policy(g, z):
    return g("Add", g("Div", g("Add", g("Tanh", z), 1.0), -0.3), 0.7)


def two_classes(g, z):
    p = g("Sigmoid", g("Gather", z, [0], axis=1))
    return g("Concat", g("Sub", 1.0, p), p, axis=1)


def label(g, z, labels=(7, 3, 5)):
    winner = g("ArgMax", z, axis=1)
    return g("Cast", g("ArrayFeatureExtractor", np.array(labels), winner, domain="ai.onnx.ml"), to=7)


def posed(end, assertion):
    model = load_model(network(end))
    prop = model.fitted(vnnlib(*BOX, model.network.output_size, assertion))
    return model, prop, model.searched(prop).network


CHEAP = [
    (sigmoid, "(>= Y_0 0.8807)", "sat"),  # sigmoid(2) = 0.880797
    (sigmoid, "(>= Y_0 0.8809)", "unsat"),
    (sigmoid, "(and (<= Y_0 0.27) (>= X_0 -0.5))", "sat"),
    (sigmoid, "(<= Y_0 0.268)", "unsat"),
    (sigmoid, "(and (>= Y_1 Y_0) (>= X_0 0.01))", "unsat"),
    (sigmoid, "(> Y_1 Y_2)", "sat"),
    (sigmoid, "(or (> Y_0 1) (< Y_1 0) (<= Y_2 0) (>= Y_2 1))", "unsat"),
    (sigmoid, "(> Y_0 1)", "unsat"),
    (sigmoid, "(<= Y_0 1)", "sat"),
    (sigmoid, "(and (>= Y_0 -3) (>= Y_0 0.9))", "unsat"),
    (policy, "(<= Y_0 -5.846)", "sat"),  # -5.84676
    (policy, "(<= Y_0 -5.847)", "unsat"),
    (lambda g, z: g("Mul", g("Tanh", z), 2.0), "(and (>= Y_1 Y_0) (>= X_0 0.01))", "unsat"),
    (lambda g, z: g("Concat", z, g("Tanh", z), axis=1), "(and (>= (+ Y_0 Y_1) -1) (<= Y_3 -0.5))", "unsat"),
    (two_classes, "(>= Y_1 Y_0)", "sat"),
    (two_classes, "(and (>= Y_1 Y_0) (<= X_0 0) (<= X_1 0.99))", "unsat"),
    (lambda g, z: g("Softmax", g("Gather", z, [0, 1], axis=1)), "(>= Y_1 0.51)", "unsat"),
    (
        lambda g, z: g("Normalizer", g("Sigmoid", z), norm="L1", domain="ai.onnx.ml"),
        "(and (>= Y_1 Y_0) (>= X_0 0.01))",
        "unsat",
    ),
    (label, "(>= Y_0 7)", "sat"),
    (label, "(>= Y_0 8)", "unsat"),
    (label, "(>= Y_0 0)", "sat"),
    (lambda g, z: g("ArgMax", z, axis=1, select_last_index=1), "(= Y_0 1)", "sat"),
    (lambda g, z: g("ArgMin", z, axis=1), "(and (= Y_0 1) (<= X_0 -0.1) (>= X_1 0.1))", "unsat"),
    (lambda g, z: label(g, softmax(g, z)), "(and (<= Y_0 6) (>= X_0 0.1))", "unsat"),
    (lambda g, z: label(g, two_classes(g, z), (4, 2)), "(<= Y_0 3)", "sat"),
]


# The first two scores tie where x_0 <= 0.
TIES = [(label, "(<= Y_0 6)"), (sigmoid, "(> Y_1 Y_0)"), (sigmoid, "(>= Y_1 Y_0)")]


@pytest.mark.parametrize(("end", "assertion", "verdict"), CHEAP)
def test_the_problem_stays_a_relu_one(end, assertion, verdict, tmp_path):
    model, _, searched = posed(end, assertion)
    assert searched.is_piecewise_linear
    prop, proof = vnnlib(*BOX, model.network.output_size, assertion), tmp_path / "proof"
    result = distbab.verify(network(end), prop, track=False, proof=proof, workers=1)
    assert (result.verdict, bool(result.warning)) == (verdict, verdict == "unsat")
    if verdict == "sat":
        assert (result.witness.y == model.run(result.witness.x)).all()
        assert prop.regions[0].is_met(result.witness.x, result.witness.y)
    else:
        assert distbab.check(network(end), prop, proof).valid


@pytest.mark.parametrize(("end", "assertion"), [case[:2] for case in CHEAP] + [(softmax, "(>= Y_0 0.6)"), *TIES])
def test_the_same_inputs_are_unsafe(end, assertion):
    model, prop, searched = posed(end, assertion)
    written = vnnlib(*BOX, model.network.output_size, assertion).regions[0]
    for x in np.random.default_rng(0).uniform(written.lower, written.upper, (40, 2)):
        met = prop.regions[0].rows_met(x, searched.evaluate(x))
        is_unsafe = any(met[list(case)].all() for case in prop.regions[0].cases)
        assert is_unsafe == written.is_met(x, model.network.evaluate(x))


@pytest.mark.parametrize(
    ("end", "assertion"),
    [
        (sigmoid, "(>= (+ Y_0 Y_1) 1)"),
        (sigmoid, "(>= Y_0 (+ Y_1 0.1))"),
        (sigmoid, "(>= Y_0 (* 2 Y_1))"),
        (sigmoid, "(>= Y_0 X_0)"),
        (sigmoid, "(or (>= Y_0 0.5) (>= (+ Y_0 Y_1) 1))"),
        (policy, "(>= Y_0 Y_1)"),  # rounded scales that look alike may differ
        (softmax, "(>= (+ Y_0 Y_1) 0.9)"),
        (label, "(>= Y_0 X_0)"),
    ],
)
def test_other_rows_need_the_whole_network(end, assertion):
    model, prop, searched = posed(end, assertion)
    x = np.array([0.3, 0.9])
    assert prop.view == 0 and prop.regions[0].written is None
    np.testing.assert_allclose(searched.evaluate(x), model.run(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("end", "row"), [(sigmoid, [1, 1, 0]), (softmax, [1, 0, 0]), (softmax, [0, 1, 1]), (policy, [1, -1, 0])]
)
def test_the_maximum_of_the_real_outputs(end, row):
    model, box, options = load_model(network(end)), distbab.Property.box(*BOX), {"track": False, "workers": 1}
    outputs = np.array([model.run(np.array([a, b])) for a in np.linspace(0, 1, 41) for b in np.linspace(0, 1, 41)])
    largest = (outputs @ row).max()
    bracket = distbab.bound(network(end), box, row, gap=1e-3, timeout=30, **options)
    assert bracket.verdict == "optimal" and largest - 1e-6 <= bracket.upper <= largest + 3e-3
    found = distbab.ranges(network(end), box, splits=8, **options)
    assert (found.lower <= outputs.min(0) + 1e-6).all() and (outputs.max(0) <= found.upper + 1e-6).all()
    assert (found.upper - found.lower <= 2 * np.ptp(outputs, axis=0)).all()
    for margin, verdict in (-0.01, "sat"), (0.01, "unsat"):
        claim = box.outputs_satisfy([row], [largest + margin])
        assert distbab.verify(network(end), claim, timeout=30, **options).verdict == verdict


def test_the_maximum_of_a_label():
    bracket = distbab.bound(network(label), distbab.Property.box([0.1, -1], [1, 1]), [-1], track=False, timeout=30)
    assert (bracket.verdict, bracket.lower) == ("optimal", -7)


_EXACT = {"sigmoid": lambda z: 1 / (1 + mpmath.exp(-z)), "tanh": mpmath.tanh, "erf": mpmath.erf, "exp": mpmath.exp}


@pytest.mark.parametrize("name", INCREASING)
def test_a_threshold_is_rounded_outwards(name):
    graph, (scale, offset) = GraphBuilder([1, 1]), np.float32([1, 0] if name == "exp" else [-0.3, 0.7]).tolist()
    graph("Add", graph("Div", graph(name.title(), "x"), scale), offset)
    model = load_model(graph.model() if name != "exp" else graph.model(graph.nodes[0].output[0]))

    @given(st.floats(-40, 40), st.sampled_from([-1, 1]))
    def check(z, sign):
        with mpmath.workprec(3000):
            threshold = float(_EXACT[name](mpmath.mpf(z)) / scale + offset)
            prop = model.fitted(distbab.Property.box([-1], [1]).outputs_satisfy([[sign]], [sign * threshold]))
            (region,) = prop.regions
            assert prop.view and (len(region.rows.values) or (region.constants[0] > 0 or name == "exp"))
            if len(region.rows.values):
                edge = -Fraction(region.constants[0]) / Fraction(region.rows.values[0])
                margin = sign * (threshold - _EXACT[name](mpmath.mpf(float(edge))) / scale - offset)
                assert 0 < margin < 1e-12 * max(1, abs(threshold))

    check()


def test_comparisons_after_a_softmax_are_the_problem_without_it():
    prints = []
    for end in softmax, lambda g, z: g("Flatten", g("LogSoftmax", z)), lambda g, z: z:
        model, prop, searched = posed(end, "(> Y_1 Y_0)")
        prints.append(fingerprint(searched, prop, ""))
        assert model.warning(prop) is None
    assert len(set(prints)) == 1


@pytest.mark.parametrize(
    ("end", "assertion", "names"),
    [
        (softmax, "(>= Y_0 0.9)", "(softmax)"),
        (lambda g, z: softmax(g, g("Sign", z)), "(>= Y_0 Y_1)", "(sign)"),
        (lambda g, z: softmax(g, softmax(g, z)), "(>= Y_0 Y_1)", "(softmax)"),
        (lambda g, z: label(g, sigmoid(g, z)), "(>= Y_0 4)", "(argmax, sigmoid)"),
        (lambda g, z: g("Mul", z, sigmoid(g, z)), "(>= Y_0 4)", None),
    ],
)
def test_the_warning_names_what_rounding_can_upset(end, assertion, names):
    model, prop, _ = posed(end, assertion)
    warning = pickle.loads(pickle.dumps(model)).warning(prop)
    assert names in warning if names else warning is None


def test_the_command_line_warns(tmp_path):
    onnx.save(network(sigmoid), tmp_path / "net.onnx")
    (tmp_path / "prop.vnnlib").write_text(vnnlib_text(*BOX, 3, "(>= Y_0 0.9)"))
    done = run_cli("verify", tmp_path / "net.onnx", tmp_path / "prop.vnnlib", "--json", "--no-track")
    answer = json.loads(done.stdout)
    assert answer["verdict"] == "unsat" and "sigmoid" in answer["warning"] and answer["warning"] in done.stderr


@pytest.mark.parametrize(
    ("end", "labels"),
    [
        (lambda g, z: sigmoid(g, g("Gather", z, [0], axis=1)), [0, 1]),
        (two_classes, [0, 1]),
        (lambda g, z: label(g, two_classes(g, z), (4, 2)), [4, 2]),
    ],
)
def test_two_class_classifiers_on_data(end, labels):
    """The boundary is 2 relu(x_0) + relu(x_1) = 1."""
    data = np.array([[0.1, 0.2], [0.6, 0.7]]), labels
    with pytest.warns(InputWarning, match="sigmoid"):
        found = distbab.radius(network(end), data, track=False, workers=1)
    assert found.correct.all() and found.predicted.tolist() == labels
    assert found.certified == pytest.approx([0.2, 0.3], rel=0.03) and (found.certified < found.attacked).all()


def test_a_winning_label_on_data():
    graph = GraphBuilder([1, 3])
    graph("ArgMax", "x", axis=1)
    data = np.array([[1, 0.5, 0], [0, 0.25, 1], [0, 1, 0]]), [0, 2, 0]
    with pytest.warns(InputWarning, match="argmax"):
        found = distbab.robustness(graph.model(), data, [0.2, 0.3, 0.4], track=False, workers=1)
    assert found.verdicts.tolist() == [
        ["certified", "attacked", "attacked"],
        ["certified", "certified", "attacked"],
        ["misclassified"] * 3,
    ]
