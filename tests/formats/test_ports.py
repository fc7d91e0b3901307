"""Several inputs and outputs, hidden tensors, inputs that a property fixes, and fixed batches."""

import pickle
from contextlib import nullcontext

import numpy as np
import onnxruntime
import pytest
from builders import at_most, vnnlib
from onnx import TensorProto, helper
from oracles import forward
from ported_networks import LAYERS, TABLE, Graph, batch_of, embedding, maximum_of

import distbab
from distbab import InputError, Property
from distbab.formats.sources import load_model
from distbab.formats.witness import result_text

pytestmark = pytest.mark.filterwarnings("ignore::distbab.InputWarning")


def replayed(model, x):
    """On onnxruntime, with none of distbab's code. One sample is copied to fill a batch."""
    session, feed = onnxruntime.InferenceSession(model.SerializeToString()), {}
    for port in model.graph.input:
        kind = port.type.tensor_type
        shape = [dim.dim_value for dim in kind.shape.dim]
        own, x = np.split(x, [np.prod(shape[1:], dtype=int)])
        feed[port.name] = np.resize(own, shape).astype(helper.tensor_dtype_to_np_dtype(kind.elem_type))
    return np.concatenate([y[0].ravel() for y in session.run(None, feed)])


def check_twins(model, lower, upper, row, maximum, tmp_path, margin=1e-3, **options):
    """Just above the maximum there is a proof, which fails for the claim just below it. That one has a witness."""
    holds, fails = (at_most(lower, upper, row, maximum + sign * margin) for sign in (1, -1))
    proof, answer = tmp_path / "proof", tmp_path / "answer"
    assert distbab.verify(model, holds, proof=proof, track=False, workers=1, timeout=200, **options).verdict == "unsat"
    assert distbab.check(model, holds, proof, **options).valid
    assert not distbab.check(model, fails, proof, **options).valid
    result = distbab.verify(model, fails, track=False, workers=1, timeout=200, **options)
    assert result.verdict == "sat" and (lower <= result.witness.x).all() and (result.witness.x <= upper).all()
    answer.write_text(result_text(result))
    assert distbab.check(model, fails, answer, **options).valid
    assert not distbab.check(model, holds, answer, **options).valid
    if not options:
        assert replayed(model, result.witness.x) @ row > maximum - margin
    return proof


def critic():
    graph = Graph(state=[1, 3], action=[1, 1])
    scores = graph.dense(graph("Concat", "action", "state", axis=1))
    return graph, scores, graph.model(graph.columns(scores, 1, 3), graph.columns(scores, 0, 1))


def test_ports_are_joined_in_the_order_of_the_graph(tmp_path):
    lower, upper = np.array([-1, 0, 0.5, -2]), np.array([1, 1, 0.5, 0])
    maximum = maximum_of(np.roll(lower, 1), np.roll(upper, 1), [2, 1, -1])
    check_twins(critic()[2], lower, upper, [1, -1, 2], maximum, tmp_path)


def test_outputs_and_hidden_tensors_are_chosen_by_name(tmp_path):
    graph, _, model = critic()
    first, ones = model.graph.output[1].name, np.ones(4)
    check_twins(model, -ones, ones, [1], maximum_of(-ones, ones, [1, 0, 0]), tmp_path, output=first)
    row = np.array([1, -1, 0, 2, 0, 0, -1])
    last = np.vstack([np.eye(6), LAYERS[1][0][:1]]), np.append(np.zeros(6), LAYERS[1][1][0])
    maximum = maximum_of(-ones, ones, row, [LAYERS[0], last])
    check_twins(model, -ones, ones, row, maximum, tmp_path, output=f"{graph.hidden}, {first}")
    with pytest.raises(InputError, match="no output 'nothing'"):
        load_model(model, "nothing")


def test_a_property_of_another_size_is_told_the_ports():
    with pytest.raises(InputError, match=r"has 3 inputs, but the network has 4, in 'state' \[1, 3\], 'action'"):
        distbab.verify(critic()[2], at_most([0] * 3, [1] * 3, [1, 0, 0], 0), track=False)
    with pytest.raises(InputError, match=r"has 2 outputs, but the network has 3, in .* --output"):
        distbab.verify(critic()[2], at_most([0] * 4, [1] * 4, [1, 0], 0), track=False)


@pytest.mark.parametrize("kind", ["i8", "i4", "cast", "wrapped"])
def test_an_index_that_the_property_fixes(kind, tmp_path):
    model, row, index = embedding(kind), [1, -1, 0], -2 if kind == "wrapped" else 3
    maxima = [maximum_of([*entry, -1, -1], [*entry, 1, 1], row) for entry in TABLE]
    proof = check_twins(model, [index, -1, -1], [index, 1, 1], row, maxima[3], tmp_path)
    worst = int(np.argmax(maxima))
    assert maxima[worst] > maxima[3] + 0.01
    assert not distbab.check(model, at_most([worst, -1, -1], [worst, 1, 1], row, maxima[3] + 1e-3), proof).valid


@pytest.mark.parametrize("kind", ["i8", "cast"])
@pytest.mark.parametrize(
    ("low", "high", "condition", "cause"),
    [
        (1, 2, "true", "X_0 .* is not fixed: it ranges from 1.0 to 2.0"),
        (1.5, 1.5, "true", "X_0 .* is fixed at 1.5, which is not a whole number"),
        (0, 4, "(or (= X_0 1) (= X_0 2))", "X_0 .* is fixed at different values"),
        (1e17, 1e17, "true", "X_0 .* is too large"),
        (5, 5, "true", "Gather.* out of bounds"),
    ],
)
def test_any_other_index_is_refused(kind, low, high, condition, cause):
    prop = vnnlib([low, -1, -1], [high, 1, 1], 3, condition, "(>= Y_0 100)")
    with pytest.raises(InputError, match=cause):
        distbab.verify(embedding(kind), prop, track=False)


def test_a_model_that_is_read_for_one_index_takes_no_other():
    claims = [at_most([index, -1, -1], [index, 1, 1], [1, 0, 0], 0) for index in (1, 2)]
    model = pickle.loads(pickle.dumps(load_model(embedding("i8"))))  # as it goes to a Ray actor
    for index, claim in enumerate(claims, 1):
        x = np.array([index, 0.5, -0.5])
        assert np.allclose(model.searched(claim).network.evaluate(x), replayed(embedding("i8"), x), atol=1e-6)
    with pytest.raises(InputError, match="the property has others"):
        model.suited(claims[0]).fitted(claims[1])


def masked_mean(kind):
    """Of three items with four features, under a mask."""
    if kind in ("bool", "equal"):  # in one input with the items
        graph = Graph(x=[1, 15])
        items, mask = graph("Reshape", graph.columns("x", 0, 12), [1, 3, 4]), graph.columns("x", 12, 15)
        mask = graph("Reshape", mask, [1, 3, 1])
        mask = graph("Cast", mask, to=TensorProto.BOOL) if kind == "bool" else graph("Equal", mask, 1.0)
    else:
        graph, items, mask = Graph(items=[1, 3, 4], mask=([1, 3, 1], kind)), "items", "mask"
    scores, weights = graph.dense(items), graph("Cast", mask, to=TensorProto.FLOAT)
    kept = graph("Mul", scores, weights) if kind in ("f4", "i8") else graph("Where", mask, scores, 0.0)
    graph("Div", *(graph("ReduceSum", value, [1], keepdims=0) for value in (kept, weights)))
    return graph.model()


@pytest.mark.parametrize("kind", ["f4", "i8", "?", "bool", "equal"])
def test_a_fixed_mask_leaves_a_relu_network(kind, tmp_path):
    centre, row = np.linspace(-1, 1, 12), [1, 0, -1]
    maxima = [maximum_of(item - 0.5, item + 0.5, row) for item in centre.reshape(3, 4)]
    lower, upper = (np.append(centre + offset, [1, 0, 1]) for offset in (-0.5, 0.5))
    model = masked_mean(kind)
    assert load_model(model).searched(Property.box(lower, upper)).network.is_piecewise_linear
    check_twins(model, lower, upper, row, (maxima[0] + maxima[2]) / 2, tmp_path)


@pytest.mark.parametrize("joined", [False, True])
def test_a_fixed_mask_may_put_minus_infinity_into_a_softmax(joined):
    graph = Graph(x=[1, 7]) if joined else Graph(x=[1, 4], mask=([1, 3], "i8"))
    x, mask = (graph.columns("x", 0, 4), graph.columns("x", 4, 7)) if joined else ("x", "mask")
    graph("Softmax", graph("Where", graph("Cast", mask, to=TensorProto.BOOL), graph.dense(x), -np.inf))
    x, model = np.array([0.5, -1, 0.25, 1, 1, 0, 1]), load_model(graph.model())
    network = model.searched(Property.ball(x, [1] * 4 + [0] * 3)).network
    assert np.allclose(network.evaluate(x), replayed(graph.model(), x), atol=1e-6) and network.evaluate(x)[1] == 0
    with pytest.raises(InputError, match=r"X_5 .* is not fixed"):
        model.fitted(Property.ball(x, [1] * 4 + [0, 1, 0]))


@pytest.mark.parametrize("hidden", [-np.inf, np.finfo("f4").min])
def test_attention_under_a_causal_mask_and_one_for_padding(hidden):
    graph = Graph(x=[1, 3, 4], padding=([1, 3], "?"))
    causal = np.triu(np.full((3, 3), -np.inf), 1)
    mask = graph("Add", graph("Unsqueeze", graph("Where", "padding", float(hidden), 0.0), [1]), causal)
    scores = graph("Div", graph("MatMul", "x", graph("Transpose", "x", perm=[0, 2, 1])), 3.0)
    graph("MatMul", graph("Softmax", graph("Add", scores, mask)), "x")
    x = np.append(np.linspace(-1, 1, 12), [0, 1, 0])
    model, prop = load_model(graph.model()), Property.ball(x, [0.1] * 12 + [0] * 3)
    assert np.allclose(model.searched(model.fitted(prop)).network.evaluate(x), replayed(graph.model(), x), atol=1e-6)


@pytest.mark.parametrize("dtype", ["i8", "f4"])
@pytest.mark.parametrize(("operator", "index"), [("OneHot", 2), ("OneHot", -3), ("OneHot", 7), ("OneHotEncoder", 9)])
def test_a_fixed_category_in_a_one_hot_code(operator, index, dtype):
    graph = Graph(category=([1, 1], dtype), x=[1, 1])
    if operator == "OneHot":
        code = graph(operator, "category", np.array(3, dtype), [-0.5, 2.0], axis=1)
    else:
        code = graph(operator, "category", cats_int64s=[4, 9, 2], zeros=0, domain="ai.onnx.ml")
    graph.dense(graph("Concat", graph("Flatten", code), "x", axis=1))
    (model := graph.model()).opset_import.append(helper.make_opsetid("ai.onnx.ml", 3))
    x = np.array([index, 0.5])
    network = load_model(model).searched(Property.ball(x, [0, 1])).network
    assert np.allclose(network.evaluate(x), replayed(model, x), atol=1e-6)
    assert load_model(model).output_shape == (1, 3)
    with pytest.raises(InputError, match=r"X_0 .* is not fixed"):
        load_model(model).fitted(Property.ball(x, 1))


def test_a_checkpoint_belongs_to_its_index(tmp_path):
    row, model = [1, -1, 0], embedding("i8")
    limit = maximum_of([*TABLE[3], -3, -3], [*TABLE[3], 3, 3], row) + 1e-6
    claim, other = (at_most([index, -3, -3], [index, 3, 3], row, limit) for index in (3, 2))
    options = {"checkpoint": tmp_path, "track": False, "workers": 1}
    first, again = (distbab.verify(model, claim, **options) for _ in range(2))
    assert first.verdict == again.verdict == "unsat" and again.resumed_nodes == first.nodes
    with pytest.raises(InputError, match="another"):
        distbab.verify(model, other, **options)


def test_a_mask_that_varies_is_a_factor_like_any_other():
    x = np.append(np.linspace(-1, 1, 12), [1, 0.25, 1])
    network = load_model(masked_mean("f4")).searched(Property.ball(x, 0.1)).network
    assert np.allclose(network.evaluate(x), replayed(masked_mean("f4"), x), atol=1e-6)


@pytest.mark.parametrize("step", [lambda g, t: g("Floor", t), lambda g, t: g("Floor", g("Sub", t, 7.0))])
def test_a_step_that_rounding_flips_at_a_fixed_input_keeps_its_warning(step):
    """10 times 0.7 is 7 in float32, and less over the real numbers."""
    graph, prop = Graph(t=[1, 1], x=[1, 1]), Property.box([10, 0], [10, 1])
    graph("Add", step(graph, graph("Mul", "t", 0.7)), "x")
    model, x = load_model(graph.model()), prop.regions[0].lower
    assert model.run(x) == model.searched(prop).network.evaluate(x) + 1
    assert "(floor)" in model.warning(model.fitted(prop))


def test_one_sample_of_a_fixed_batch(tmp_path):
    lower, upper, row = np.array([-1, 0, 0.5, -2]), np.array([1, 1, 0.5, 0]), [2, 1, -1]
    check_twins(batch_of(4), lower, upper, row, maximum_of(lower, upper, row), tmp_path)


@pytest.mark.parametrize("kind", ["i8", "wrapped"])
def test_an_index_in_one_sample_of_a_fixed_batch(kind, tmp_path):
    model, row = embedding(kind, batch=2), [1, -1, 0]
    check_twins(model, [3, -1, -1], [3, 1, 1], row, maximum_of([*TABLE[3], -1, -1], [*TABLE[3], 1, 1], row), tmp_path)
    with pytest.raises(InputError, match=r"X_0 .* is not fixed"):
        load_model(model).fitted(Property.box([2, -1, -1], [3, 1, 1]))


_INDEXED = {
    "Gather": lambda g, index: g("Flatten", g("Gather", TABLE[:, :1], index)),
    "OneHot": lambda g, index: g("Flatten", g("OneHot", index, np.int64(3), [0.0, 1.0], axis=1)),
    "Where": lambda g, index: g("Softmax", g("Add", "x", g("Where", g("Equal", index, [0, 1, 2]), -np.inf, 0.0))),
    "Mul": lambda g, index: g("Cast", g("Mul", index, index), to=TensorProto.FLOAT),
}


@pytest.mark.parametrize("node", _INDEXED)
def test_a_sample_that_reads_the_index_of_another_is_refused(node):
    """A batch of copies could never show it."""

    def model(order):
        graph = Graph(index=([2, 1], "i8"), x=[2, 3])
        graph("Add", _INDEXED[node](graph, graph("Gather", "index", order)), "x")
        return graph.model()

    prop = Property.ball(x := np.array([1, 0.5, -1, 2]), [0, 1, 1, 1])
    assert np.allclose(load_model(model([0, 1])).searched(prop).network.evaluate(x), replayed(model([0, 1]), x))
    for order in [1, 0], [0, 0]:
        with pytest.raises(InputError, match="its samples mix"):
            load_model(model(order)).fitted(prop)


def test_an_index_that_cannot_be_traced_through_a_batch_is_refused():
    graph = Graph(index=([2, 1], "i8"), x=[2, 3])
    graph("GatherElements", "x", "index", axis=0)
    with pytest.raises(InputError, match=r"cannot show that its samples do not mix.* GatherElements"):
        load_model(graph.model()).fitted(Property.ball([0, 0, 0, 0], [0, 1, 1, 1]))


def test_a_property_may_describe_the_whole_batch():
    x, model = np.linspace(-1, 1, 8), batch_of(2, lambda graph, y: graph("Sub", y, graph("ReduceMean", y, axes=[0])))
    network = load_model(model).searched(Property.ball(x, 1)).network
    feed = {"state": x[:6].reshape(2, 3).astype("f4"), "action": x[6:].reshape(2, 1).astype("f4")}
    (y,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
    assert np.allclose(network.evaluate(x), y.ravel(), atol=1e-6)


def behind_a_dead_relu(graph, value):
    return graph("Relu", graph("Sub", value, 1e4))


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        (lambda g, y: g("Sub", y, g("ReduceMean", y, axes=[0])), "its samples mix"),
        (lambda g, y: g("Softmax", y, axis=0), "its samples mix"),
        (lambda g, y: g("Transpose", y), "its samples mix"),
        (lambda g, y: g("Add", y, behind_a_dead_relu(g, g("Gather", y, [1, 2, 0]))), "its samples mix"),
        (lambda g, y: g("CumSum", y, np.int64(0)), "its samples mix"),
        (lambda g, y: g("GatherElements", y, [[0, 1, 2], [0, 1, 2], [0, 2, 1]], axis=1), "not compute the same"),
        (lambda g, y: g("Mul", y, g("GatherElements", y, [[0], [0], [1]], axis=1)), "not compute the same"),
        (lambda g, y: g("Add", y, [[0.0], [0.0], [1e-6]]), "not compute the same function at each place"),
        (lambda g, y: g("Add", y, behind_a_dead_relu(g, g("Mul", y, [[1.0], [2], [1]]))), "not compute the same"),
    ],
)
def test_samples_that_mix_or_differ_are_refused(last, cause):
    with pytest.raises(InputError, match=f"a batch of 3 .* {cause}"):
        load_model(batch_of(3, last)).fitted(Property.box(np.zeros(4), 1))


@pytest.mark.parametrize("operator", ["Softmax", "Sigmoid", "ArgMax"])
def test_the_ending_of_a_batch_is_moved_into_the_property(operator):
    model = load_model(batch_of(3, lambda graph, y: graph(operator, y, **{"axis": 1} if operator != "Sigmoid" else {})))
    claim = "(>= Y_0 0.5)" if operator == "ArgMax" else "(>= Y_0 Y_1)"
    fitted = model.fitted(vnnlib([0] * 4, [1] * 4, 1 if operator == "ArgMax" else 3, claim))
    network, x = model.searched(fitted).network, np.linspace(0, 1, 4)
    assert network.is_piecewise_linear and np.allclose(network.evaluate(x), replayed(batch_of(3), x), atol=1e-6)


def test_a_batch_of_large_convolutions_is_cut_as_filters():
    graph, rng = Graph(x=[2, 3, 16, 16]), np.random.default_rng(1)
    features = graph("Relu", graph("Conv", "x", rng.normal(size=(16, 3, 3, 3)), pads=[1] * 4))
    graph("Flatten", graph("GlobalAveragePool", features))
    x = rng.normal(size=768)
    network = load_model(graph.model()).searched(Property.ball(x, 0.1)).network
    assert network.layers[0].convolutions and network.input_size == 768
    assert np.allclose(network.evaluate(x), replayed(graph.model(), x), atol=1e-4)


@pytest.mark.parametrize("differing", ["", "filter", "window"])
def test_places_that_are_convolved_one_by_one(differing):
    graph, filters = Graph(x=[2, 3, 16, 16]), np.random.default_rng(1).normal(size=(16, 3, 3, 3))
    first, second = graph("Split", "x", outputs=2)
    second = graph("Transpose", second, perm=[0, 1, 3, 2]) if differing == "window" else second
    pairs = (first, filters), (second, filters + (differing == "filter") * (filters == filters.max()))
    graph("Relu", graph("Concat", *(graph("Conv", *pair, pads=[1] * 4) for pair in pairs), axis=0))
    with pytest.raises(InputError, match="not compute the same") if differing else nullcontext():
        assert load_model(graph.model()).searched(Property.box(np.zeros(768), 1)).network.layers[0].convolutions


def exact_verdicts(x, labels, radii):
    """For samples of the dense network's inputs."""
    rivals = [[np.eye(3)[k] - np.eye(3)[label] for k in range(3) if k != label] for label in labels]
    margins = [max(maximum_of(s - radii, s + radii, row) for row in rows) for s, rows in zip(x, rivals, strict=True)]
    assert min(margins) < 0 < max(margins)
    return ["certified" if margin < 0 else "attacked" for margin in margins]


SAMPLES = np.random.default_rng(2).normal(size=(6, 4))


@pytest.mark.parametrize("ending", ["Identity", "ArgMax"])
def test_robustness_of_a_fixed_batch(ending):
    model = batch_of(4, lambda graph, y: graph(ending, y, **{"axis": 1} if ending == "ArgMax" else {}))
    labels = forward(LAYERS, SAMPLES).argmax(1)
    result = distbab.robustness(model, (SAMPLES, labels), 0.3, track=False, workers=1)
    assert result.verdicts[:, 0].tolist() == exact_verdicts(SAMPLES, labels, 0.3)


def test_robustness_with_a_category_for_each_sample():
    x = np.column_stack([np.arange(6) % 5, SAMPLES[:, :2]])
    embedded = np.column_stack([TABLE[np.arange(6) % 5], SAMPLES[:, :2]])
    data = x, forward(LAYERS, embedded).argmax(1)
    result = distbab.robustness(embedding("i8", batch=4), data, 0.6, feature_radii=[0, 1, 1], track=False, workers=1)
    assert result.verdicts[:, 0].tolist() == exact_verdicts(embedded, data[1], np.array([0, 0, 0.6, 0.6]))
    with pytest.raises(InputError, match=r"X_0 .* is not fixed.* --feature-radii"):
        distbab.robustness(embedding("cast"), data, 0.6, track=False)
    x[3, 0] = 2.5
    with pytest.raises(InputError, match=r"2\.5, which is not a whole number"):
        distbab.robustness(embedding("i8"), data, 0.6, feature_radii=[0, 1, 1], track=False)


def test_columns_go_to_the_inputs_of_their_names(tmp_path):
    graph = Graph(**{name: [1, 1] for name in "abcd"})
    graph.dense(graph("Concat", *"abcd", axis=1))
    labels = forward(LAYERS, SAMPLES).argmax(1)
    table = np.column_stack([SAMPLES[:, ::-1], labels])
    np.savetxt(tmp_path / "data.csv", table, delimiter=",", header="d,c,b,a,label", comments="")
    result = distbab.robustness(graph.model(), tmp_path / "data.csv", 0.3, track=False, workers=1)
    assert result.verdicts[:, 0].tolist() == exact_verdicts(SAMPLES, labels, 0.3)


def test_candidates_of_which_one_wins_are_no_batch(tmp_path):
    model = batch_of(3, lambda graph, y: graph.columns(y, 0, 1))
    x = np.append(SAMPLES[:3, :3], SAMPLES[:3, 3])
    np.savetxt(tmp_path / "data.csv", [[*x, forward(LAYERS, SAMPLES[:3])[:, 0].argmax()]], delimiter=",")
    result = distbab.robustness(model, tmp_path / "data.csv", 1e-3, label_column="last", track=False, workers=1)
    assert result.verdicts.tolist() == [["certified"]]


def test_robustness_asks_which_output_has_the_classes():
    with pytest.raises(InputError, match=r"several outputs.* --output"):
        distbab.robustness(critic()[2], (SAMPLES, [0] * 6), 0.1, track=False)
