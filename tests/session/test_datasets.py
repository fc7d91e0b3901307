"""`robustness` and `radius`, and the files that they read."""

import csv
import json

import numpy as np
import pytest
from builders import GraphBuilder
from conftest import run_cli
from oracles import exact_maximum, forward, random_layers

import distbab
from distbab.formats.datasets import read_dataset
from distbab.formats.sources import dense_onnx, load_model
from distbab.problem.errors import InputWarning
from distbab.session.samples import Samples

RNG = np.random.default_rng(0)
LAYERS, X = random_layers(RNG, [4, 8, 3], bias=0.05), RNG.uniform(-1, 1, (10, 4))
Y = (forward(LAYERS, X).argmax(1) + (np.arange(10) == 0)) % 3


def is_robust(lower, upper, label):
    return all(exact_maximum(LAYERS, lower, upper, np.eye(3)[k] - np.eye(3)[label]) < 0 for k in range(3) if k != label)


def test_robustness_equals_the_milp():
    radii, shape, mean, std = [0.3, 0.02, 0.1, 0.6], np.array([1, 0, 2, 1]), np.array([1, 2, 3, 4]), 2.0
    data = X * std + mean
    result = distbab.robustness(
        LAYERS, (data, Y), radii, clip=(-1, 6), mean=mean, std=std, feature_radii=shape, track=False
    )
    assert result.clean_accuracy == 0.9 and set(result.verdicts[0]) == {"misclassified"}
    for i in range(1, 10):
        boxes = [[((data[i] + side * r * shape).clip(-1, 6) - mean) / std for side in (-1, 1)] for r in sorted(radii)]
        assert result.verdicts[i].tolist() == ["certified" if is_robust(*box, Y[i]) else "attacked" for box in boxes]
    assert result.adversarial and all(forward(LAYERS, x).argmax() != Y[i] for i, x in result.adversarial.items())
    assert (result.certified_accuracy == result.attacked_accuracy).all()


def test_radius_brackets_the_true_one():
    result = distbab.radius(LAYERS, (X, Y), count=6, tolerance=0.01, max_radius=5, track=False)
    assert (result.certified[0], result.attacked[0]) == (0, 0)
    for i in range(1, 6):
        low, high = result.certified[i], result.attacked[i]
        assert 0.99 * high <= low < high == pytest.approx(np.abs(result.adversarial[i] - X[i]).max())
        assert is_robust(X[i] - low, X[i] + low, Y[i])


def test_a_single_output_is_the_logit_of_class_one():
    result = distbab.robustness([(np.ones((1, 1)), np.zeros(1))], ([[1.0], [-3.0]], [1, 0]), [0.5, 2], track=False)
    assert result.verdicts.tolist() == [["certified", "attacked"], ["certified", "certified"]]


def test_bytes_are_scaled_and_channels_are_moved():
    graph, image = GraphBuilder([1, 2, 4, 3]), np.arange(24, dtype=np.uint8).reshape(1, 3, 2, 4)
    graph("Flatten", "x")
    samples = Samples(graph.model(), (image, [0]), None, {"mean": [0, 1, 2]})
    expected = image.transpose(0, 2, 3, 1) / 255 - [0, 1, 2]
    assert samples.network_input(samples.x[0]) == pytest.approx(expected.ravel())
    assert samples.ball(0, 0.5, [1]).regions[0].lower == pytest.approx(np.tile([0, -1, -2], 8))


@pytest.mark.parametrize(
    "text",
    [
        "a,b,label\n0.5,-2,1\n1.25,3,0\n",
        "\ufeffMy data;;\r\nlabel;a;b\r\n;;\r\n1;0,5;-2\r\n0;1,25;3\r\n",
        ",0,1,y\n0,0.5,-2,1\n1,1.25,3,0",
        '"0.5"\t-2\t1.0\n1.25e0\t 3 \t0\n\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tables_as_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    x, y = read_dataset(tmp_path / "data.csv")
    assert (x.tolist(), y.tolist()) == ([[0.5, -2], [1.25, 3]], [1, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.5,0\n0,0.5,1\n", "--label-column"),
        ("a;y\n1,234;0\n2;1\n", "line 2.*decimals or thousands"),
        ("a;y\n1,5;0\n2.5;1\n", "line 2.*thousands"),
        ("a;y\n980;0\n1.250;1\n", "line 3.*point.*decimals or thousands"),
        ("a\ty\n980\t0\n1.250\t1\n", "line 3.*point.*decimals or thousands"),
        ("a,b,y\n1,2,0\n1,0\n", "line 3: 2 values"),
        ("a,b,y\n1,2,0\n1,n/a,0\n", "line 3, column 2"),
        ("a,b,y\n#DIV/0!,2,0\n1,2,0\n", "line 2, column 1"),
        ("a,b,y\n1,2,0\n#N/A,2,0\n", "line 3, column 1"),
        ("a,b,c,y\n,,,0\n1,2,3,0\n", "line 2"),
        ("nothing here\n", "no row holds a sample"),
    ],
)
def test_ambiguous_or_broken_tables(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(distbab.InputError, match=message):
        read_dataset(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("text", "features"),
    [
        ("a;y\n1\xa0250,5;1\n980;0\n", [1250.5, 980]),
        ("a,y\n1.250,1\n980,0\n", [1.25, 980]),
        ("a\ty\n1.250\t1\n9.800\t0\n", [1.25, 9.8]),
        ("```\nid,a,y\n1,3,True\n2,4,FALSE\nTotal,7,\n```\n", [3, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore::distbab.InputWarning")
def test_thousands_totals_and_booleans(text, features, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    samples = Samples([(np.ones((1, 1)), np.zeros(1))], tmp_path / "data.csv", None, {})
    assert (samples.x.ravel().tolist(), samples.labels.tolist()) == (features, [1, 0])


def test_columns_are_matched_to_inputs_that_have_their_names(tmp_path):
    (tmp_path / "data.csv").write_text("kind,Y,x pos,age\n1,2,3,40\n")
    with pytest.warns(distbab.InputWarning, match="Passed over: 'age'"):
        x, y = read_dataset(tmp_path / "data.csv", "kind", 2, feature_names=["x_pos", "y"])
    assert (x.tolist(), y.tolist()) == ([[3, 2]], [1])


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "data.npz", x=np.array([{}]), y=[0])
    with pytest.raises(distbab.InputError, match="pickle"):
        read_dataset(tmp_path / "data.npz")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y + 3), {}, "classes are 0 to 2"),
        ((X[:, :3], Y), {}, "the network takes"),
        ((X, Y), {"clip": (0, 1)}, "outside"),
        ((X, Y), {"std": [1, 2]}, "std has 2 values"),
    ],
)
def test_data_that_does_not_fit(data, options, message):
    with pytest.raises(distbab.InputError, match=message):
        Samples(load_model(LAYERS), data, None, options)


def test_the_commands(tmp_path):
    (tmp_path / "net.onnx").write_bytes(dense_onnx(LAYERS))
    np.savez(tmp_path / "data.npz", x=X, y=Y)
    answer = json.loads(
        run_cli("robustness", "net.onnx", "data.npz", "--epsilon", 0.01, 2, "--json", cwd=tmp_path).stdout
    )
    rows = list(csv.DictReader((tmp_path / "robustness-1/samples.csv").read_text().splitlines()))
    assert answer["radii"][0]["certified_accuracy"] == np.mean([row["epsilon 0.01"] == "certified" for row in rows])
    assert answer["run_id"] and answer["radii"][1]["attacked_accuracy"] == 0
    found = np.load(tmp_path / "robustness-1/adversarial.npz")
    assert (forward(LAYERS, found["network_input"][:, 0]).argmax(1) != Y[found["sample"]]).all()
    assert "median certified radius" in run_cli("radius", "net.onnx", "data.npz", "--no-track", cwd=tmp_path).stdout


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), ("2", 2), ("inf", 1)])
def test_a_linear_classifiers_radius_is_its_margin_over_the_dual_norm(norm, dual):
    weights, shape, mean, std = np.array([1.0, -2, 3, 0.5]), np.array([1, 0, 2, 1]), 0.5, np.array([1, 2, 4, 0.5])
    layers, margin = [(weights[None], np.zeros(1))], (X[:3] - mean) / std @ weights
    truth = np.abs(margin) / np.linalg.norm(weights * shape / std, dual)
    options = {"norm": norm, "mean": mean, "std": std, "feature_radii": shape, "track": False, "workers": 1}
    found = distbab.radius(layers, (X[:3], 1 * (margin > 0)), max_radius=20, **options)
    assert (0.97 * truth < found.certified).all() and (found.certified < truth).all()
    assert (truth * (1 - 1e-12) <= found.attacked).all() and (found.attacked < 1.03 * truth).all()


def test_a_ball_is_clipped_and_a_norm_is_one_of_three():
    """With the first feature held at its limit, the second must move by all of the margin."""
    layers, data = [(np.ones((1, 2)), np.array([-2.0]))], ([[1.0, 0.5]], [0])
    for clip, expected in ((0, 1.001), ["certified", "attacked"]), (None, ["attacked"] * 2):
        found = distbab.robustness(layers, data, [0.49, 0.51], norm=2, clip=clip, track=False, workers=1)
        assert found.verdicts.tolist() == [expected]
    with pytest.raises(distbab.InputError, match="norm must be inf, 2 or 1, not 3"):
        distbab.robustness(layers, data, [0.1], norm=3, track=False)


def test_a_probability_that_is_not_recognised_gets_a_warning():
    graph = GraphBuilder([1, 1])
    graph("Relu", graph("Sigmoid", "x"))
    with pytest.warns(InputWarning, match="one output is above 0"):
        Samples(graph.model(), ([[-3.0], [3.0]], [1, 1]), None, {})
