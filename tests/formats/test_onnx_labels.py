"""What a model says of its outputs: their shape, and a classifier's labels."""

import numpy as np
import pytest
from builders import GraphBuilder
from onnx import helper

from distbab.formats.sources import load_model

ML = {"domain": "ai.onnx.ml"}


def with_ml(graph, *outputs):
    model = graph.model(*outputs)
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    return model


@pytest.mark.parametrize(("kind", "labels"), [("int64s", (7, 2, 5)), ("strings", ("red", "blue", "green"))])
def test_a_zip_map_keeps_the_order_of_its_scores(kind, labels):
    graph = GraphBuilder([1, 3])
    graph("ZipMap", graph("Neg", "x"), **{f"classlabels_{kind}": labels}, **ML)
    model = load_model(with_ml(graph))
    assert model.class_labels == labels
    assert model.run(np.array([1, 2, 3])).tolist() == [-1, -2, -3]


@pytest.mark.parametrize("labels", [(3, 1, 2), ("b", "c", "a")])
@pytest.mark.parametrize("lookup", ["Gather", "ArrayFeatureExtractor"])
def test_labels_looked_up_after_arg_max(lookup, labels):
    graph = GraphBuilder([1, 3])
    scores = graph("Softmax", "x")
    table = np.array(labels, object if isinstance(labels[0], str) else np.int64)
    label = graph(lookup, table, graph("ArgMax", scores, axis=1), **({} if lookup == "Gather" else ML))
    output = graph("Identity", scores)
    assert load_model(with_ml(graph, label, output), output).class_labels == labels


def test_labels_of_a_linear_classifier():
    graph = GraphBuilder([1, 1])
    weights = {"coefficients": [1.0, 2.0, 3.0], "intercepts": [0.0] * 3}
    _, scores = graph("LinearClassifier", "x", outputs=2, classlabels_ints=[4, 9, 6], **weights, **ML)
    assert load_model(with_ml(graph, scores)).class_labels == (4, 9, 6)


def test_the_output_shape_is_that_after_a_trailing_softmax():
    graph = GraphBuilder([1, 6])
    graph("Reshape", graph("Softmax", "x"), np.array([2, 3]))
    model = load_model(graph.model())
    assert (model.output_shape, model.class_labels) == ((2, 3), None)
