"""The ONNX reader against onnxruntime."""

import gzip

import numpy as np
import onnx
import onnxruntime
import pytest
from builders import GraphBuilder
from hypothesis import assume, given
from hypothesis import strategies as st

from distbab.formats.onnx.rules import RULES
from distbab.formats.sources import load_model
from distbab.problem.errors import InputError

onnxruntime.set_default_logger_severity(4)
seeds = st.integers(0, 2**32)


def runtime_outputs(model, inputs):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return np.array([session.run(None, {"x": x})[0].ravel() for x in inputs])


def assert_matches_runtime(graph, tolerance=1e-4, if_it_runs=False):
    shape = [size if isinstance(size, int) else 1 for size in graph.shape]
    inputs = np.random.default_rng(0).normal(size=(4, *shape)).astype(graph.dtype) * 2
    try:
        expected = runtime_outputs(graph.model(), inputs)
    except Exception:
        if if_it_runs:
            assume(False)
        raise
    if if_it_runs:
        assume(expected.size)
    network = load_model(graph.model()).network
    actual = np.array([network.evaluate(x) for x in inputs])
    np.testing.assert_allclose(actual, expected, atol=tolerance * (1 + np.abs(expected).max()))


def ints(*values):
    return np.array(values, np.int64)


# Each keeps the shape (1, 4, 4, 4), so that they can follow each other in any order.
BLOCKS = {
    "Relu": lambda g, x, r: g("Relu", x),
    "LeakyRelu": lambda g, x, r: g("LeakyRelu", x, alpha=float(r.normal())),
    "PRelu": lambda g, x, r: g("PRelu", x, r.normal(size=(4, 1, 1))),
    "Abs": lambda g, x, r: g("Neg", g("Abs", x)),
    "Clip": lambda g, x, r: g("Clip", x, np.array(-0.5), np.array(2.0)),
    "Clip above": lambda g, x, r: g("Clip", x, "", np.array(1.0)),
    "HardSigmoid": lambda g, x, r: g("HardSigmoid", x),
    "Shrink": lambda g, x, r: g("Shrink", x, lambd=0.25, bias=0.25),
    "Max": lambda g, x, r: g("Max", x, r.normal(size=4), g("Transpose", x, perm=[0, 2, 1, 3])),
    "Min": lambda g, x, r: g("Min", r.normal(size=(4, 1)), x, g("Neg", x)),
    "normalise": lambda g, x, r: g("Div", g("Sub", x, r.normal(size=(4, 1, 1))), r.uniform(1, 2, 4)),
    "constant first": lambda g, x, r: g("Mul", r.normal(size=4), g("Sub", r.normal(size=(4, 4)), x)),
    "skip": lambda g, x, r: g(
        "Sum", x, g("Conv", x, r.normal(size=(4, 4, 3, 3)) / 6, r.normal(size=4), pads=[1] * 4), x
    ),
    "Mean": lambda g, x, r: g("Mean", x, g("Relu", x), r.normal(size=1)),
    "BatchNormalization": lambda g, x, r: g("BatchNormalization", x, *r.normal(size=(3, 4)), r.uniform(0.5, 2, 4)),
    "MatMul": lambda g, x, r: g("MatMul", r.normal(size=(4, 4, 4)) / 2, g("MatMul", x, r.normal(size=(4, 4)) / 2)),
    "MatMul vector": lambda g, x, r: g("Add", x, g("MatMul", x, r.normal(size=4))),
    "Gemm": lambda g, x, r: g(
        "Reshape",
        g(
            "Gemm",
            r.normal(size=(4, 4)),
            g("Flatten", x, axis=-1),
            r.normal(size=16),
            transA=1,
            transB=1,
            alpha=0.5,
            beta=2.0,
        ),
        g("Shape", x),
    ),
    "Einsum": lambda g, x, r: g("Einsum", x, r.normal(size=(4, 4)) / 2, equation="nc...,kc->nk..."),
    "CumSum": lambda g, x, r: g(
        "CumSum", x, np.array(r.integers(1, 4)), exclusive=int(r.integers(2)), reverse=int(r.integers(2))
    ),
    "Split": lambda g, x, r: g("Concat", *g("Split", x, ints(1, 3), axis=-1, outputs=2)[::-1], axis=3),
    "Slice": lambda g, x, r: g(
        "Concat", g("Slice", x, ints(-1), ints(-9), ints(2), ints(-2)), r.normal(size=(1, 4, 2, 4)), axis=2
    ),
    "Gather": lambda g, x, r: g("Gather", x, r.integers(-4, 4, 4), axis=int(r.integers(1, 4))),
    "GatherElements": lambda g, x, r: g("GatherElements", x, r.integers(-4, 4, (1, 4, 4, 4)), axis=2),
    "GatherND": lambda g, x, r: g("GatherND", x, r.integers(0, 4, (1, 4, 4, 2)), batch_dims=1),
    "ScatterND": lambda g, x, r: g("ScatterND", x, ints([0, 2]), g("ReduceMean", x, axes=[1], keepdims=0)),
    "Where": lambda g, x, r: g("Where", g("Less", r.normal(size=(4, 4)), np.array(0.0)), x, g("Neg", x)),
    "Trilu": lambda g, x, r: g("Trilu", x, np.array(r.integers(-1, 2)), upper=int(r.integers(2))),
    "Pad": lambda g, x, r: g(
        "Pad", x, ints(0, 0, 1, -1, 0, 0, -1, 1), np.array(0.7), mode=str(r.choice(["constant", "edge", "reflect"]))
    ),
    "Tile": lambda g, x, r: g("Tile", g("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]), ints(1, 1, 2, 2)),
    "Expand": lambda g, x, r: g("Expand", g(str(r.choice(["GlobalAveragePool", "GlobalMaxPool"])), x), g("Shape", x)),
    "Reduce": lambda g, x, r: g("Sub", x, g(str(r.choice(["ReduceMax", "ReduceMin", "ReduceL1"])), x, axes=[1, -1])),
    "ReduceSum": lambda g, x, r: g("Add", x, g("ReduceSum", x, ints(2), keepdims=0)),
    "Squeeze": lambda g, x, r: g("Unsqueeze", g("Squeeze", x), ints(-4)),
    "depth": lambda g, x, r: g(
        "DepthToSpace", g("SpaceToDepth", x, blocksize=2), blocksize=2, mode=str(r.choice(["DCR", "CRD"]))
    ),
    "no-ops": lambda g, x, r: g("Cast", g("Cast", g("Dropout", g("Identity", x)), to=11), to=1),
    "folded": lambda g, x, r: g(
        "Mul",
        x,
        g("Sqrt", g("Add", g("ConstantOfShape", ints(4)), g("Range", np.array(1.0), np.array(5.0), np.array(1.0)))),
    ),
}


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("seed", range(3))
def test_each_operator(name, seed):
    graph = GraphBuilder([1, 4, 4, 4])
    BLOCKS[name](graph, "x", np.random.default_rng(seed))
    assert_matches_runtime(graph)


@given(st.lists(st.sampled_from(list(BLOCKS)), min_size=2, max_size=6), seeds)
def test_random_graphs(names, seed):
    graph, value, rng = GraphBuilder(["batch", 4, 4, 4]), "x", np.random.default_rng(seed)
    for name in names:
        value = BLOCKS[name](graph, value, rng)
    assert_matches_runtime(graph, if_it_runs=True)


@pytest.mark.parametrize("operator", ["Conv", "ConvTranspose", "AveragePool", "MaxPool"])
@given(seed=seeds)
def test_windows(operator, seed):
    rng = np.random.default_rng(seed)
    rank, groups = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    kernel, strides = rng.integers(1, 4, (2, rank))
    graph = GraphBuilder([1, 2 * groups, *rng.integers(5, 8, rank).tolist()], opset=19)
    options, inputs = {"strides": strides.tolist(), "kernel_shape": kernel.tolist()}, []
    if rng.random() < 0.3:
        options["auto_pad"] = str(rng.choice(["SAME_UPPER", "SAME_LOWER", "VALID"]))
        options["strides"] = np.minimum(strides, kernel).tolist()
    else:
        options |= {
            "pads": rng.integers(0, np.tile(kernel, 2)).tolist(),
            "dilations": rng.integers(1, 3, rank).tolist(),
        }
        if operator == "ConvTranspose":
            options["output_padding"] = rng.integers(0, strides).tolist()
        elif "Pool" in operator:
            options["ceil_mode"] = int(rng.integers(2))
    if operator == "AveragePool":
        options["count_include_pad"] = int(rng.integers(2))
    elif "Conv" in operator:
        shape = (3 * groups, 2) if operator == "Conv" else (2 * groups, 3)
        options["group"], inputs = (groups, [rng.normal(size=(*shape, *kernel)), rng.normal(size=3 * groups)])
    graph(operator, "x", *inputs, **options)
    assert_matches_runtime(graph, if_it_runs=True)


@given(seed=seeds)
def test_resizing(seed):
    rng = np.random.default_rng(seed)
    graph = GraphBuilder([1, 2, 4, 5], opset=19)
    modes = {
        "mode": ["nearest", "linear"],
        "coordinate_transformation_mode": ["half_pixel", "asymmetric", "align_corners", "pytorch_half_pixel"],
        "nearest_mode": ["floor", "ceil", "round_prefer_floor", "round_prefer_ceil"],
    }
    by = [np.array([1, 1, *rng.choice([0.5, 1, 2, 4], 2)])] if seed % 2 else ["", ints(1, 2, *rng.choice([1, 2, 8], 2))]
    graph("Resize", "x", "", *by, **{name: str(rng.choice(values)) for name, values in modes.items()})
    assert_matches_runtime(graph, if_it_runs=True)


def test_upsample():
    graph = GraphBuilder([1, 1, 2, 3], opset=9)
    graph("Upsample", graph("Upsample", "x", np.array([1, 1, 2, 3.0])), np.array([1, 1, 2, 2.0]), mode="linear")
    assert_matches_runtime(graph)


def test_attributes_of_old_opsets():
    graph = GraphBuilder([1, 6], opset=8)
    value = graph("Pad", graph("Clip", "x", min=-1.0), pads=[0, 1, 0, 1], value=2.0)
    value = graph("Slice", graph("Unsqueeze", value, axes=[0]), starts=[1], ends=[99], axes=[2])
    graph("ReduceSum", graph("Split", graph("Squeeze", value, axes=[0]), split=[3, 4], axis=1, outputs=2)[1], axes=[0])
    assert_matches_runtime(graph)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float16, 1e-2), (np.float64, 1e-12)])
def test_number_types(dtype, tolerance):
    graph, rng = GraphBuilder([5], dtype=dtype), np.random.default_rng(0)
    graph("MatMul", graph("Relu", graph("MatMul", "x", rng.normal(size=(5, 9)))), rng.normal(size=(9, 2)))
    assert_matches_runtime(graph, tolerance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: g("Softsign", g("Det", "x")), "unsupported operator: Det, Softsign"),
        (lambda g: g("Relu", "x", domain="custom"), "unsupported operator: Relu"),
        (lambda g: g("PRelu", "x", "x"), "PRelu.*must be a constant"),
        (lambda g: g("Div", g("Cast", "x", to=7), ints(2)), "Div.*not supported on int64"),
        (lambda g: g("IsNaN", g("Log", "x")), "IsNaN.*may be undefined"),
        (lambda g: g("Relu", g("Add", "x", np.array(-np.inf))), "infinite"),
        (lambda g: g("Add", "x", np.array([np.nan, 0, 0])), "NaN"),
        (lambda g: g("Div", "x", np.zeros(3)), "divides by zero"),
        (lambda g: g("MatMul", "x", np.ones((4, 2))), "do not fit"),
        (lambda g: g("Cast", "x", to=2), "cast from float32 to uint8"),
        (lambda g: g("Add", "x", "ghost"), "ghost"),
        (lambda g: g("Expand", "x", ints(10**6, 10**6, 3)), "limit"),
    ],
)
def test_refusals_name_the_cause(build, message):
    graph = GraphBuilder([1, 3])
    build(graph)
    with pytest.raises(InputError, match=message):
        load_model(graph.model())


def test_a_wrong_import_is_refused(monkeypatch):
    monkeypatch.setitem(RULES, "Abs", RULES["Relu"])
    graph = GraphBuilder([1, 8])
    graph("Abs", "x")
    with pytest.raises(InputError, match="disagree"):
        load_model(graph.model())


def test_choosing_among_several_outputs():
    graph = GraphBuilder([1, 2])
    model = graph.model(graph("Softsign", "x"), negated := graph("Neg", "x"))
    with pytest.raises(InputError, match="Softsign"):
        load_model(model)
    assert load_model(model, negated).network.evaluate(np.array([1, 2])).tolist() == [-1, -2]


def test_files(tmp_path):
    graph = GraphBuilder([1, 2])
    graph("MatMul", "x", np.array([[1.0], [2.0]]))
    content, folder = graph.model().SerializeToString(), tmp_path / "model"
    folder.mkdir()
    (folder / "packed.onnx").write_bytes(gzip.compress(content))
    onnx.save(graph.model(), folder / "split.onnx", save_as_external_data=True, location="w.bin", size_threshold=0)
    for name in "packed.onnx", "split.onnx":
        assert load_model(folder / name).network.evaluate(np.ones(2)).tolist() == [3]

    escaping = onnx.load(folder / "split.onnx", load_external_data=False)
    escaping.graph.initializer[0].external_data[0].value = "../w.bin"
    (tmp_path / "w.bin").write_bytes((folder / "w.bin").read_bytes())
    broken = {
        "outside the model's folder": escaping.SerializeToString(),
        "not an ONNX model": content[:-20],
        "damaged gzip": gzip.compress(content)[:-9],
    }
    for message, data in broken.items():
        (folder / "bad.onnx").write_bytes(data)
        with pytest.raises(InputError, match=f"bad.onnx.*{message}"):
            load_model(folder / "bad.onnx")
