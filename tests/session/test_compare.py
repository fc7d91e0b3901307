import importlib

import numpy as np
import onnx
import pytest
from builders import GraphBuilder, vnnlib_text
from conftest import SEEDS
from oracles import forward
from ported_networks import Graph
from query_files import query
from two_networks import KINDS, clearest_disagreement, largest_difference, random_pair

import distbab
from distbab import InputError, InputWarning, Property
from distbab.cli.arguments import build_parser
from distbab.formats.sources import dense_onnx
from distbab.problem.settings import Settings
from distbab.session.comparison import Comparison
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.entries import answered_entry, question_entry
from distbab.tracking.report.run_page import run_page

QUIET = {"track": False, "workers": 1}
LINE = Property.box([-1], [1])


def line(weights, bias, *endings):
    graph = GraphBuilder([1, 1])
    value = graph("Add", graph("MatMul", "x", np.array([weights], float)), np.array(bias, float))
    for ending in endings:
        value = graph(ending, value, **({"axis": 1} if ending == "ArgMax" else {}))
    return graph.model()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_a_tolerance_against_the_milp(seed, kind, tmp_path):
    first, second, lower, upper = random_pair(seed, kind, width=4, outputs=2)
    largest, box, proof = largest_difference(first, second, lower, upper), Property.box(lower, upper), tmp_path / "p"
    assert distbab.compare(first, second, box, tolerance=largest + 1e-4, proof=proof, **QUIET).verdict == "unsat"
    assert distbab.check(first, box, proof, other=second, tolerance=largest + 1e-4).valid
    assert not distbab.check(first, box, proof, other=second, tolerance=largest - 1e-4).valid
    witness = distbab.compare(first, second, box, tolerance=largest - 1e-4, attack=False, **QUIET).witness
    assert np.abs(forward(first, witness.x) - forward(second, witness.x)).max() > largest - 1e-4
    np.testing.assert_allclose(witness.tensors["Y_other"], [forward(second, witness.x)])


@pytest.mark.parametrize(("seed", "verdict"), [(0, "sat"), (1, "unsat")])
def test_the_same_class_against_the_milp(seed, verdict, tmp_path):
    first, second, lower, upper = random_pair(seed, "retrained", width=4)
    assert (clearest_disagreement(first, second, lower, upper) > 0) == (verdict == "sat")
    box, proof = Property.box(lower, upper), tmp_path / "p"
    result = distbab.compare(first, second, box, same_class=True, proof=proof, **QUIET)
    assert result.verdict == verdict
    if result.witness:
        assert forward(first, result.witness.x).argmax() != forward(second, result.witness.x).argmax()
    else:
        assert distbab.check(first, box, proof, other=second, same_class=True).valid


@pytest.mark.parametrize(
    ("first", "second", "verdict"),
    [
        (([1, 0], [2, 0], "Softmax"), ([5, 0], [6, 0]), "unsat"),
        (([1, 0], [2, 0], "Softmax"), ([5, 0], [4, 0]), "sat"),
        (([1, 0], [2, 0], "Softmax", "ArgMax"), ([5, 0], [6, 0], "ArgMax"), "unsat"),
        (([1, 0], [2, 0], "ArgMax"), ([5, 0], [4, 0], "ArgMax"), "sat"),
        (([0.1], [0.2]), ([1], [1.1], "Sigmoid"), "unsat"),  # a logit above 0, and a probability above 0.5
        (([0.1], [0.2]), ([1], [0.9], "Sigmoid"), "sat"),
        (([1, 0], [1, 0]), ([0, 0], [1, 0]), "unsat"),  # in a tie the first class wins
        (([0, 1], [0, 1]), ([0, 0], [0, 1]), "sat"),
    ],
)
def test_what_a_class_is(first, second, verdict):
    found = distbab.compare(line(*first), line(*second), LINE, same_class=True, **QUIET).verdict
    # With no margin at the tie, it may stay open.
    assert found == verdict or (found, first) == ("unknown", ([1, 0], [1, 0]))


def class_from_one(slope):
    graph = GraphBuilder([1, 1])
    scores = graph("Add", graph("MatMul", "x", np.array([[slope, 0.0]])), [0.0, 2])
    graph("Add", graph("ArgMax", scores, axis=1), np.int64(1))
    return graph.model()


@pytest.mark.parametrize(("slope", "verdict"), [(0.5, "unsat"), (4, "sat")])
def test_whole_numbers_are_labels_however_they_are_made(slope, verdict):
    assert distbab.compare(class_from_one(1), class_from_one(slope), LINE, same_class=True, **QUIET).verdict == verdict


def test_a_probability_that_is_not_recognised_gets_a_warning():
    clipped = line([1], [0], "Sigmoid", "Relu")
    with pytest.warns(InputWarning, match="whether its one output is above 0"):
        Question(Comparison.of(clipped, clipped, None, True), LINE, Settings()).pose()


def test_tensors_of_the_same_names_in_another_order_are_refused():
    graphs = Graph(a=[1, 1], b=[1, 1]), Graph(b=[1, 1], a=[1, 1])
    graphs[0]("Sub", "a", "b"), graphs[1]("Sub", "b", "a")
    with pytest.raises(InputError, match=r"inputs are matched by their order, but are \['a', 'b'\] and \['b', 'a'\]"):
        distbab.compare(*(graph.model() for graph in graphs), Property.box([0, 0], 1), tolerance=0.1, **QUIET)


@pytest.mark.parametrize(("declared", "message"), [("real [3,2]", "shape"), ("int32 [2,3]", "unsupported type")])
def test_the_inputs_that_a_query_declares_must_fit(declared, message, tmp_path):
    (graph := GraphBuilder([2, 3]))("Relu", "x")
    shape = (3, 2) if message == "shape" else (2, 3)
    limits = (f"(<= 0 X[{i},{j}] 1)" for i, j in np.ndindex(shape))
    path = query(tmp_path, [f"(declare-network f (declare-input X {declared}))"], *limits)
    with pytest.raises(InputError, match=message):
        distbab.compare(graph.model(), graph.model(), path, tolerance=0.1, **QUIET)


def test_only_the_inputs_of_the_property_count(tmp_path):
    first, second = [(np.array([[1.0, 0]]), np.zeros(1))], [(np.array([[0.0, 1]]), np.zeros(1))]
    for inputs, tolerance, verdict in [
        ("(<= X_0 X_1) (<= X_1 (+ X_0 0.25))", 0.3, "unsat"),
        ("(<= X_0 X_1) (<= X_1 (+ X_0 0.25))", 0.2, "sat"),
        ("(= X_0 X_1)", 1e-6, "unsat"),
        ("(<= (+ (* X_0 X_0) (* X_1 X_1)) 0.01)", 0.09, "sat"),
    ]:
        (prop := tmp_path / "p.vnnlib").write_text(vnnlib_text([0, 0], [1, 1], 7, f"(and {inputs} (> Y_6 100))"))
        assert distbab.compare(first, second, prop, tolerance=tolerance, **QUIET).verdict == verdict


@pytest.mark.parametrize(
    ("other", "claim", "message"),
    [
        (line([1], [0]), {}, "either a tolerance or same_class"),
        (line([1], [0]), {"tolerance": 1, "same_class": True}, "not both"),
        (line([1], [0]), {"tolerance": -1}, "at least 0"),
        (line([1], [0]), {"tolerance": float("nan")}, "at least 0"),
        (line([1, 2], [0, 0]), {"tolerance": 1}, "have 1 and 2 outputs"),
        ([(np.ones((1, 2)), np.ones(1))], {"tolerance": 1}, "has 1 inputs, but the network has 2"),
        (line([1, 2], [0, 0], "ArgMax"), {"same_class": True}, "one network gives a label"),
    ],
)
def test_refusals(other, claim, message):
    with pytest.raises(InputError, match=message):
        distbab.compare(line([1], [0]), other, LINE, **claim, **QUIET)


def test_inputs_in_another_layout_get_a_warning():
    graphs = GraphBuilder([1, 2, 3]), GraphBuilder([1, 3, 2])
    for graph in graphs:
        graph("Flatten", graph("Relu", "x"))
    with pytest.warns(InputWarning, match=r"shapes \[1, 2, 3\] and \[1, 3, 2\]"):
        distbab.compare(*(graph.model() for graph in graphs), Property.ball(np.zeros(6), 1), tolerance=3, **QUIET)


def test_the_command_line(tmp_path, capfd):
    def command(*words):
        arguments = build_parser().parse_args(list(map(str, words)))
        arguments.started = None
        getattr(importlib.import_module(f"distbab.cli.{arguments.handler}"), arguments.command)(arguments)
        return capfd.readouterr()

    files, evidence = [tmp_path / name for name in ("a.onnx", "b.onnx", "p.vnnlib")], tmp_path / "evidence"
    files[0].write_bytes(dense_onnx([(np.ones((1, 1)), np.zeros(1))]))
    onnx.save(line([1.5], [0]), files[1])
    files[2].write_text(vnnlib_text([-1], [1], 0))
    assert command("compare", *files, "--tolerance", "3/5", "--proof", evidence, "--no-track").out == "unsat\n"
    assert command("check", *files, evidence, "--tolerance", 0.6).out == "valid\n"
    assert command("check", *files, evidence, "--tolerance", 0.4).out == "invalid\n"
    out, err = command("compare", *files, "--tolerance", 0.4, "--result", evidence, "--no-track")
    assert out == "sat\n" and "The networks differ" in err
    assert command("check", *files, evidence, "--tolerance", 0.4).out == "valid\n"
    assert command("check", *files, evidence, "--tolerance", 0.6).out == "invalid\n"
    with pytest.raises(InputError, match="NET OTHER PROP PROOF"):
        command("check", *files, "--same-class")
    with pytest.raises(InputError, match="overwrite"):
        command("compare", *files, "--same-class", "--proof", files[1], "--no-track")


def test_what_is_logged():
    with Session(Settings(**QUIET)) as session:
        _, record = session.verify(Comparison.of(line([1], [0]), line([2], [0]), 0.5, False), LINE)
    entry = answered_entry(question_entry("distbab", record, None), record)
    assert (entry.tags["command"], entry.tags["verdict"]) == ("compare", "sat")
    assert (entry.params["other"], entry.params["tolerance"]) == ("(in memory)", "0.5")
    assert "The networks differ" in run_page(record)
