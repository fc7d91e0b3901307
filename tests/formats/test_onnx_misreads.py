"""Where onnxruntime departs from the specification or a node has more than its rule knows."""

import numpy as np
import onnxruntime
import pytest
from builders import GraphBuilder
from onnx import defs, helper

from distbab.formats.onnx import versions
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError

ML = "ai.onnx.ml"


def with_ml(model):
    model.opset_import.append(helper.make_opsetid(ML, 1))
    return model


def resized(*scales, **attributes):
    return lambda g: g("Resize", "x", "", np.array([1, 1, *scales]), **attributes)


def same(operator, *weights, mode="SAME_UPPER", **attributes):
    return lambda g: g(operator, "x", *weights, auto_pad=mode, **attributes)


DEPARTURES = {
    "a dilated MaxPool": ([1, 1, 7], 19, same("MaxPool", kernel_shape=[3], dilations=[2])),
    "a MaxPool that crops": (
        [1, 1, 3], 19, same("MaxPool", kernel_shape=[2], dilations=[2], strides=[3], ceil_mode=1)
    ),
    "an AveragePool that skips": ([1, 1, 8], 19, same("AveragePool", kernel_shape=[2], strides=[4])),
    "a pool in another layout": ([1, 16, 4, 4], 17, same("MaxPool", kernel_shape=[1, 1], strides=[2, 2])),
    "a Conv that skips": ([1, 1, 16], 17, same("Conv", np.ones((1, 1, 1)), strides=[8])),
    "a Conv that skips less": ([1, 1, 16], 17, same("Conv", np.ones((1, 1, 1)), mode="SAME_LOWER", strides=[8])),
    "places in float32": (
        [1, 1, 1, 10], 19, resized(1, 1.2, coordinate_transformation_mode="asymmetric", nearest_mode="floor")
    ),
    "ties in float32": ([1, 1, 10, 10], 19, resized(0.8, 0.6)),
    "places in both types": (
        [1, 1, 1, 5], 19, resized(1, 0.3, coordinate_transformation_mode="half_pixel_symmetric", nearest_mode="floor")
    ),
    "backward to int32's end": ([5], 17, lambda g: g("Slice", "x", [3], [2**31 - 1], [0], [-1])),
    "backward to int64's end": ([5], 17, lambda g: g("Slice", "x", [3], [2**63 - 1], [0], [-1])),
    "a newer attribute": ([1, 2, 2, 2], 28, lambda g: g("SpaceToDepth", "x", blocksize=2, mode="CRD")),
}  # fmt: skip


@pytest.mark.parametrize("name", DEPARTURES)
def test_the_reader_follows_onnxruntime(name):
    shape, opset, build = DEPARTURES[name]
    build(graph := GraphBuilder(shape, opset))
    x = np.random.default_rng(0).permutation(np.prod(shape)).astype(np.float32)
    try:
        session = onnxruntime.InferenceSession(graph.model().SerializeToString())
        (expected,) = session.run(None, {"x": x.reshape(shape)})
    except Exception as error:
        pytest.skip(f"this onnxruntime does not run it on this CPU: {error}")
    np.testing.assert_allclose(load_model(graph.model()).network.evaluate(x), expected.ravel(), rtol=1e-6)


def classifier(graph, **attributes):
    weights = {"coefficients": [1.0, 0.0, 0.0, 1.0], "intercepts": [0.0, 0.5], "classlabels_ints": [3, 7]}
    return graph("LinearClassifier", "x", outputs=2, domain=ML, **weights, **attributes)


def batch_norm(graph, **attributes):
    return graph("Neg", graph("BatchNormalization", "x", *np.ones((4, 2)), **attributes)[0])


def shape_of_a_slice(graph):
    backward = graph("Slice", "x", [1], [2**31 - 1], [1], [-1])
    graph("Reshape", backward, graph("Shape", backward))


@pytest.mark.parametrize(
    ("opset", "build", "message"),
    [
        (9, lambda g: batch_norm(g, outputs=5), "training mode"),
        (15, lambda g: batch_norm(g, outputs=3, training_mode=1), "training mode"),
        (17, lambda g: g("Dropout", "x", 0.5, True), "training mode"),
        (10, lambda g: g("Where", g("Dropout", "x", outputs=2)[1], "x", 0.0), "mask"),
        (17, lambda g: g("Relu", "x", leak=0.1), "Relu.*attribute leak"),
        (17, lambda g: g("Softmax", "x", temperature=2.0), "Softmax.*attribute temperature"),
        (17, lambda g: g("Relu", "x", "x"), "Relu.*2 inputs"),
        (17, lambda g: g("Relu", "x", outputs=2), "Relu.*2 outputs"),
        (17, lambda g: g("Pad", "x", [0, 1, 0, 1], mode="mirror"), "mode is mirror"),
        (17, lambda g: g("Gemm", "x", np.eye(2), transB=2), "transB is 2"),
        (17, lambda g: g("Sub", "x", ""), "Sub.*missing"),
        (17, lambda g: g("Constant", value_string="two"), "attribute value_string"),
        (17, lambda g: g("Shrink", g("Cast", "x", to=6), bias=0.3), "Shrink.*integers"),
        (17, lambda g: g("Resize", g("Cast", "x", to=6), "", [1.0, 2.0], mode="linear"), "Resize.*integers"),
        (17, shape_of_a_slice, "Slice.*different shapes"),
        (999, lambda g: g("Relu", "x"), "opset 999"),
    ],
)
def test_what_a_rule_does_not_know_is_refused(opset, build, message):
    build(graph := GraphBuilder([1, 2], opset))
    with pytest.raises(InputError, match=message):
        load_model(graph.model())


def test_a_newer_opset_will_do_for_an_operator_that_has_not_changed(monkeypatch):
    monkeypatch.setitem(versions.SURVEYED, versions.STANDARD, 17)
    assert defs.get_schema("Relu", 19).since_version == 14
    graph = GraphBuilder([1, 2], 19)
    graph("Relu", "x")
    assert load_model(graph.model()).network.evaluate(np.array([-1, 2])).tolist() == [0, 2]
    graph("Pad", "x", [0, 1, 0, 1])
    with pytest.raises(InputError, match="Pad changed in opset 19"):
        load_model(graph.model())


@pytest.mark.parametrize(
    ("build", "expected", "cause"),
    [
        (lambda g: g("Add", "x", g("Cast", classifier(g)[0], to=1)), [3 + 50, 3 + 49], "label"),
        (
            lambda g: g("Add", "x", classifier(g, post_transform="SOFTMAX")[1]),
            [50 + 1 / (1 + np.exp(-0.5)), 49 + 1 / (1 + np.exp(0.5))],
            "SOFTMAX",
        ),
    ],
)
def test_no_placeholder_stands_for_a_classifiers_output(build, expected, cause):
    build(graph := GraphBuilder([1, 2]))
    try:
        network = load_model(with_ml(graph.model())).network
    except InputError as error:
        assert cause in str(error)
    else:
        np.testing.assert_allclose(network.evaluate(np.array([50, 49])), expected)


@pytest.mark.parametrize("keys", [{"classlabels_int64s": [9, 2, 5]}, {"classlabels_strings": ["c", "a", "b"]}])
def test_a_zip_map_keeps_the_order_of_its_scores(keys):
    graph = GraphBuilder([1, 3])
    graph("ZipMap", graph("Neg", "x"), domain=ML, **keys)
    model, x = load_model(with_ml(graph.model())), np.array([1.0, 2, 3])
    assert model.run(x).tolist() == model.network.evaluate(x).tolist() == [-1, -2, -3]
    assert model.class_labels == tuple(*keys.values())
