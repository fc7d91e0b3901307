import pickle

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib
from oracles import forward, random_layers

import distbab
from distbab.formats.sources import load_model
from distbab.problem.stacking import stacked


def ending_in(operator, weights):
    graph = GraphBuilder([1, 2])
    graph(operator, graph("MatMul", "x", np.array(weights, float)))
    return load_model(graph.model())


@pytest.mark.parametrize("inputs", [None, [[0, 1, 2], [0, 1, 2]], [[0, 1, 2], [3, 1, 0]], [[0, 0, 1], [1, 2, 2]]])
def test_each_part_computes_on_its_own_inputs(inputs):
    rng = np.random.default_rng(0)
    parts = random_layers(rng, [3, 5, 4, 2]), random_layers(rng, [3, 6, 3])
    model = pickle.loads(pickle.dumps(stacked([load_model(layers) for layers in parts], inputs)))  # as Ray sends it
    x = rng.normal(size=model.network.input_size)
    expected = np.concatenate(
        [forward(p, x[own]) for p, own in zip(parts, inputs or [[0, 1, 2], [3, 4, 5]], strict=True)]
    )
    np.testing.assert_allclose(model.network.evaluate(x), expected)
    np.testing.assert_allclose(model.run(x), expected)


def test_products_keep_their_factors():
    graph = GraphBuilder([1, 2])
    graph("Mul", graph("Tanh", "x"), graph("MatMul", "x", np.array([[1.0, 2], [3, 4]])))
    model, x = stacked([load_model(graph.model())] * 2, [[0, 1], [2, 0]]), np.array([0.5, -1, 2])
    np.testing.assert_allclose(model.network.evaluate(x), model.run(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("operator", "claim", "view", "verdict"),
    [
        ("Softmax", "(and (> Y_0 Y_1) (> Y_3 Y_2))", 2, "unsat"),
        ("Softmax", "(> Y_0 Y_2)", 1, "sat"),  # the second's scores are lower, and its probability is not
        ("Softmax", "(< Y_0 Y_2)", 1, "sat"),
        ("Sigmoid", "(> Y_2 Y_0)", 1, "unsat"),
        ("Sigmoid", "(> Y_0 (+ Y_2 0.1))", 0, "sat"),
    ],
)
def test_endings_are_cut_only_where_the_rows_allow(operator, claim, view, verdict):
    first, second = ending_in(operator, [[2, 1], [0, 0]]), ending_in(operator, [[1, -0.5], [0, 1]])
    model, prop = stacked([first, second], [[0, 1], [0, 1]]), vnnlib([1, 0], [2, 1], 4, claim)
    assert model.fitted(prop).view == view  # a Softmax's view 1 lacks only its last Exp
    assert distbab.verify(model, prop, track=False, workers=1).verdict == verdict
