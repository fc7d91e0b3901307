"""A classifier's own labels, and the columns of a table that are no features."""

import csv
import json

import numpy as np
import pytest
from builders import GraphBuilder
from conftest import run_cli
from onnx import helper

import distbab
from distbab.formats.datasets import read_dataset

POSITIONS = np.arange(12) % 3
X = np.eye(3)[POSITIONS] + 0.25
WORDS = "red", "=1+1", "y"


def classifier(labels):
    """Its scores are its inputs."""
    graph, kind = GraphBuilder([1, 3]), "strings" if isinstance(labels[0], str) else "int64s"
    graph("ZipMap", graph("Relu", "x"), domain="ai.onnx.ml", **{f"classlabels_{kind}": labels})
    model = graph.model()
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    return model


def robustness(labels, data, **options):
    return distbab.robustness(classifier(labels), data, [0.4, 0.6], track=False, **options)


@pytest.mark.filterwarnings("error::distbab.InputWarning")
@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ((1, 2, 3), (1, 2, 3)),
        ((1, 2, 3), (1.0, 2.0, 3.0)),
        ((1, 2, 3), (0, 1, 2)),
        ((-1, 7, 4), (-1, 7, 4)),
        ((2, 0, 1), (2, 0, 1)),
        (("1", "2", "3"), (1, 2, 3)),
        (("1", "01", "b"), ("1", "01", "b")),
        (WORDS, WORDS),
        (WORDS, (0, 1, 2)),
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["list", "npz", "csv"])
def test_results_speak_in_the_labels_of_the_data(stored, written, form, tmp_path):
    y = [written[k] for k in POSITIONS]
    np.savez(tmp_path / "npz.npz", x=X, y=y)
    (tmp_path / "csv.csv").write_text("".join(f"{a},{b},{c},{label}\n" for (a, b, c), label in zip(X, y, strict=True)))
    result = robustness(stored, (X, y) if form == "list" else tmp_path / f"{form}.{form}")
    assert result.labels.tolist() == result.predicted.tolist() == y
    assert result.verdicts.tolist() == [["certified", "attacked"]] * 12


@pytest.mark.parametrize("kind", ["S", object])
def test_words_as_bytes_and_objects(kind):
    assert robustness(WORDS, (X, np.array(WORDS)[POSITIONS].astype(kind))).clean_accuracy == 1


def test_the_network_tells_two_readings_apart():
    low, high = POSITIONS < 2, POSITIONS > 0  # with either, the labels are 1 and 2
    assert robustness((1, 2, 3), (X[low], POSITIONS[low] + 1), count=1).correct.tolist() == [True]
    with pytest.warns(distbab.InputWarning, match="read as positions"):
        assert robustness((1, 2, 3), (X[high], POSITIONS[high])).clean_accuracy == 1


@pytest.mark.parametrize(
    ("stored", "data", "message"),
    [
        ((1, 2, 3), (X[:1], [1]), "may be the network's own classes .1, 2, 3. or positions"),
        ((1, 2, 3), (X[POSITIONS < 2], [1] * 8), "gets 4 or 4 of 8"),
        ((1, 2, 3), (X[:4], [1, 2, 3, 0]), "sample 3 has the label 0, but the classes are 1, 2, 3"),
        (WORDS, (X[:2], ["red", "Red"]), "sample 1 has the label 'Red'"),
        (WORDS, (X[:2], [0, np.nan]), "sample 1 has the label nan"),
    ],
)
def test_labels_that_are_ambiguous_or_unknown(stored, data, message):
    with pytest.raises(distbab.InputError, match=message):
        robustness(stored, data)


def test_one_hot_labels_are_positions():
    assert robustness((1, 2, 3), (X[1:2], [[0, 1, 0]])).correct.tolist() == [True]


def test_an_accuracy_near_chance_gives_a_warning():
    with pytest.warns(distbab.InputWarning, match="clean accuracy is only 0.0%"):
        robustness(WORDS, (X, (POSITIONS + 1) % 3))


@pytest.mark.parametrize(
    ("text", "passed_over"),
    [
        ("id,a,b,label\n7,0.5,2,1\n8,1.5,3,0", r"'id' \(id\)"),
        ("Sample ID,a,b,class_id\n7,0.5,2,1\n8,1.5,3,0", r"'Sample ID' \(id\)"),
        ("a,gap,b,label,note\n0.5,,2,1\n1.5,,3,0,seen", r"'gap' \(empty\), 'note' \(text\)"),
        ('a,b,label,note\n0.5,2,1,"x; y"\n1.5,3,0,"z; w"', "'note'"),
        ("day;a;b;y\n01.02.2024;0,5;2;1\n02.02.2024;1,5;3;0", "'day'"),
        ("p,q,r,s,0.5,2,1\nt,u,v,w,1.5,3,0", "column 1 .*column 4"),
        ("p,q,r,s,a,b,label\nt,u,v,w,0.5,2,1\n,,,,1.5,3,0", "'p'.*'s'"),
    ],
)
def test_columns_that_are_no_features_are_named_and_passed_over(text, passed_over, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.warns(distbab.InputWarning, match=passed_over):
        x, y = read_dataset(tmp_path / "data.csv", inputs=2)
    assert (x.tolist(), y.tolist()) == ([[0.5, 2], [1.5, 3]], [1, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "labels"),
    [("index,b,label\n7,2.5,1\n8,3,0", [1, 0]), ("7,2.5,y\n8,3,n", ["y", "n"]), ("a,b,y\n7,2.5,y\n8,3,n", ["y", "n"])],
)
def test_no_feature_or_sample_is_lost_for_its_name(text, labels, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    x, y = read_dataset(tmp_path / "data.csv", inputs=2, classes=("n", "y"))
    assert (x.tolist(), y.tolist()) == ([[7, 2.5], [8, 3]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("serial,a,b,label\n1,0.5,2,1\n2,1.5,3,0", "takes 2 values.*'serial', 'a', 'b'"),
        ("id,a,sex,label\n1,0.5,f,1\n2,1.5,m,0", r"takes 2 values.*'id' \(id\), 'sex' \(text\)"),
        ("a,b,label\nn/a,n/a,1\n1.5,3,0", "line 2, column 1"),
        ("a,label,b\n0.5,red,2\n1.5,,3", "line 3, column 2: the label is missing"),
        ("a,b,label\n0.5,2,\n1.5,3,", "labels in 'label' are all missing"),
    ],
)
def test_nothing_is_dropped_on_a_guess(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(distbab.InputError, match=message):
        read_dataset(tmp_path / "data.csv", inputs=2)


def test_the_radius_command_with_words(tmp_path):
    (tmp_path / "net.onnx").write_bytes(classifier(WORDS).SerializeToString())
    (tmp_path / "data.csv").write_text("id,a,b,c,kind\n1,1,0,0,red\n2,0,1,0,=1+1\n3,0,0,1,red\n")
    words = "radius", "net.onnx", "data.csv", "--no-track", "--out", "."
    done = run_cli(*words, cwd=tmp_path)
    assert "count 1 misclassified sample with radius 0" in done.stdout and "'id' (id)" in done.stderr
    rows = [row[1:3] for row in csv.reader((tmp_path / "samples.csv").read_text().splitlines())]
    assert rows[1:] == [["red", "red"], ["'=1+1", "'=1+1"], ["red", "y"]]
    assert json.loads(run_cli(*words, "--json", cwd=tmp_path).stdout)["misclassified"] == 1
