"""Queries about several networks, several tensors and hidden nodes."""

import json
import pickle
import re
from argparse import Namespace

import numpy as np
import onnx
import pytest
from builders import GraphBuilder
from conftest import SEEDS
from onnx import helper
from oracles import exact_maximum, forward, random_instance, random_layers
from query_files import agrees_at, box, decided, linear, network, query, same, saved, weighted
from scipy.linalg import block_diag

import distbab
from distbab.cli.arguments import build_parser
from distbab.cli.main import _handler
from distbab.formats.network_lists import parse_network_list
from distbab.problem.settings import Settings
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.entries import question_entry, write_artifacts

F, G = network("f", 2, 1), network("g", 2, 1)
SQUARE = box("f", [0, 0], [1, 1])
APART = *SQUARE, *same("f", "g", range(2)), "(>= (- Y_f[0,0] Y_g[0,0]) 0.5)"
SUM, FIRST = linear([1, 1]), linear([1, 0])


def side_by_side(f, g, f_reads, g_reads):
    """One list of layers, whose outputs are those of both."""
    layers = [(block_diag(a, b), np.append(c, d)) for (a, c), (b, d) in zip(f, g, strict=True)]
    reads = np.eye(1 + max(*f_reads, *g_reads))[[*f_reads, *g_reads]]
    return [(layers[0][0] @ reads, layers[0][1]), *layers[1:]]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_two_networks_against_a_milp(seed, tmp_path):
    rng = np.random.default_rng(seed)
    f, g = random_layers(rng, [3, 5, 4, 2]), random_layers(rng, [3, 4, 6, 1])
    lower, upper, weights = -rng.uniform(0.5, 1, 4), rng.uniform(0.5, 1, 4), rng.normal(size=3)
    both = side_by_side(f, g, [0, 1, 2], [2, 3, 0])
    inputs = *box("f", lower[:3], upper[:3]), f"(<= {lower[3]} X_g[0,1] {upper[3]})"
    crossed = "(== X_g[0,0] X_f[0,2])", "(and (<= X_g[0,2] X_f[0,0]) (not (> X_f[0,0] X_g[0,2])))"

    def above(level):
        claim = f"(>= (+ {weighted(weights[:2], 'Y_f')} {weighted(weights[2:], 'Y_g')}) {level})"
        return query(tmp_path, [network("f", 3, 2), network("g", 3, 1)], *inputs, *crossed, claim)

    maximum, networks = exact_maximum(both, lower, upper, weights), {"g": g, "f": f}
    witness = agrees_at(maximum, networks, above)
    x_f, x_g = witness.tensors["X_f"], witness.tensors["X_g"]
    assert x_f.shape == (1, 3) and (x_f[0, [2, 0]] == x_g[0, [0, 2]]).all()
    assert witness.x.tolist() == [*x_f[0], *x_g[0]]
    assert witness.y == pytest.approx(np.append(forward(f, x_f), forward(g, x_g)))
    objective = f"{weights[0]} * Y_0 + {weights[1]} * Y_f[0, 1] + {weights[2]} * Y_g[0,0] + X_g[0,0] - X_2"
    bracket = distbab.bound(networks, above(1e9), objective, track=False, workers=1)
    assert bracket.lower - 1e-6 <= maximum <= bracket.upper + 1e-6 and bracket.verdict == "optimal"
    assert bracket.x.shape == (6,)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_monotonicity_against_a_milp(seed, tmp_path):
    f, ends = random_layers(np.random.default_rng(seed), [2, 6, 5, 1]), np.ones(3)
    declarations = network("f", 2, 1), network("g", 2, 1, "(equal-to f)")
    inputs = *box("f", [-1, -1], [1, 1]), "(<= X_f[0,0] X_g[0,0] 1)", *same("f", "g", [1])
    order = np.array([[1.0, 0, -1]]), np.zeros(1)
    maximum = exact_maximum(side_by_side(f, f, [0, 1], [2, 1]), -ends, ends, np.array([1.0, -1]), polytope=order)
    witness = agrees_at(
        maximum, f, lambda level: query(tmp_path, declarations, *inputs, f"(>= (- Y_f[0,0] Y_g[0,0]) {level})")
    )
    assert witness.x[0] <= witness.x[2] and witness.x[1] == witness.x[3]


@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_hidden_nodes_against_a_milp(seed, tmp_path):
    """A value before a ReLU, one after a ReLU, and the output in one sum."""
    rng, layers, lower, upper = random_instance(seed, inputs=(2, 5), depth=(2, 3), outputs=2)
    (w0, b0), (w1, b1), (w2, b2) = layers
    on_z, on_y, on_output = (rng.normal(size=len(bias)) for bias in (b0, b1, b2))
    # For the oracle, z = relu(z) - relu(-z) goes through the later layers.
    eye = np.eye(len(b0))
    last = np.concatenate([on_y + on_output @ w2, on_z, -on_z])
    carried = [
        (np.vstack([w0, -w0]), np.append(b0, -b0)),
        (np.block([[w1, 0 * w1], [eye, 0 * eye], [0 * eye, eye]]), np.append(b1, np.zeros(2 * len(b0)))),
        (last[None], np.array([on_output @ b2])),
    ]
    hidden = f'(declare-hidden Z real [1,{len(b0)}] "z0")', f'(declare-hidden H real [1,{len(b1)}] "y2")'
    total = f"(+ {weighted(on_z, 'Z')} {weighted(on_y, 'H')} {weighted(on_output, 'Y_f')})"

    def above(level):
        return query(tmp_path, [network("f", len(lower), 2, *hidden)], *box("f", lower, upper), f"(> {total} {level})")

    maximum = exact_maximum(carried, lower, upper, np.ones(1))
    found = agrees_at(maximum, layers, above, attack=bool(seed % 2)).tensors
    assert list(found) == ["X_f", "Z", "H", "Y_f"]
    assert found["Z"] == pytest.approx(found["X_f"] @ w0.T + b0)
    assert found["H"] == pytest.approx(np.maximum(forward(layers[:2], found["X_f"]), 0))
    assert found["Y_f"] == pytest.approx(forward(layers, found["X_f"]))


def test_equal_networks_have_hidden_nodes_of_their_own(tmp_path):
    layers = linear([1, -1]) + linear([2])
    declarations = [
        network("f", 2, 1, '(declare-hidden Z real [1] "z0")', '(declare-hidden again real [1] "z1")'),
        network("g", 2, 1, "(equal-to f)", '(declare-hidden H real [1] "y1")'),
    ]
    inputs = *SQUARE, *same("f", "g", range(2))
    agrees_at(1, layers, lambda level: query(tmp_path, declarations, *inputs, f"(> (- H[0] Z[0]) {level})"))
    agrees_at(0, layers, lambda level: query(tmp_path, declarations, *inputs, f"(> (- again[0] Y_f[0,0]) {level})"))


def test_only_what_every_case_asserts_is_merged(tmp_path):
    first, second = same("f", "g", range(2))
    inputs = *SQUARE, *box("g", [0, 0], [1, 1]), f"(or (and {first} {second}) (and {first} (<= X_g[0,1] 0.25)) false)"

    def above(level):
        return query(tmp_path, [F, G], *inputs, f"(>= (- Y_g[0,0] Y_f[0,0]) {level})")

    assert Question({"f": SUM, "g": SUM}, above(0), Settings()).pose()[1].declared.places.tolist() == [0, 1, 0, 2]
    agrees_at(0.25, {"f": SUM, "g": SUM}, above)


def squares(name):
    return f"(+ (* X_{name}[0,0] X_{name}[0,0]) (* X_{name}[0,1] X_{name}[0,1]))"


@pytest.mark.parametrize(
    ("inputs", "maximum"),
    [
        ([f"(<= {squares('g')} 1)", *same("f", "g", range(2))], 5**0.5),
        ([f"(<= (+ {squares('f')} {squares('g')}) 1)"], 3**0.5),
        ([f"(<= {squares('f')} 1)", f"(<= {squares('g')} 0.25)"], 2**0.5 + 0.5),
    ],
    ids=["shared", "over both", "one each"],
)
def test_two_networks_in_balls(inputs, maximum, tmp_path):
    agrees_at(
        maximum, {"f": SUM, "g": FIRST}, lambda t: query(tmp_path, [F, G], *inputs, f"(> (+ Y_f[0,0] Y_g[0,0]) {t})")
    )


def two_ports():
    """`a - b` and `a + b`, where `b` is cast from an integer."""
    kinds = {"a": onnx.TensorProto.FLOAT, "b": onnx.TensorProto.INT64}
    nodes = [helper.make_node("Cast", ["b"], ["c"], to=kinds["a"])]
    nodes += [helper.make_node(operator, ["a", "c"], [operator]) for operator in ("Sub", "Add")]
    inputs = [helper.make_tensor_value_info(name, kind, [1]) for name, kind in kinds.items()]
    graph = helper.make_graph(nodes, "ports", inputs, [onnx.ValueInfoProto(name=name) for name in ("Sub", "Add")])
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])


def ports_of(name, *more):
    ports = [("input", "A", "float32"), ("input", "B", "int64"), ("output", "S", "real"), ("output", "T", "real")]
    parts = (f"(declare-{side} {letter}{name} {kind} [1])" for side, letter, kind in ports)
    return f"(declare-network {name} {' '.join([*more, *parts])})"


def test_several_tensors_and_an_integer_for_each_copy(tmp_path, cli):
    declarations = ports_of("f"), ports_of("g", "(equal-to f)")
    inputs = "(<= 0 Af[0] 1)", "(== Af[0] Ag[0])", "(== Bf[0] 2)", "(== Bg[0] 5)"
    agrees_at(7, two_ports(), lambda level: query(tmp_path, declarations, *inputs, f"(> (- Tg[0] Sf[0]) {level})"))
    onnx.save(two_ports(), "ports.onnx")
    assert "\nBf int64 [1]\n2\n" in cli("verify", "query.vnnlib", "--network", "g=ports.onnx", "--no-track")
    with pytest.raises(distbab.InputError, match="must be fixed at whole numbers"):
        decided(two_ports(), query(tmp_path, declarations, *inputs[:3], "(<= 5 Bg[0] 6)", "(> Tg[0] 0)"))


def test_products_of_a_network_that_waits_for_its_integers(tmp_path):
    inputs = "(<= 0 Af[0] 1)", "(== Bf[0] 2)"
    agrees_at(-3, two_ports(), lambda level: query(tmp_path, [ports_of("f")], *inputs, f"(> (* Sf[0] Tf[0]) {level})"))


@pytest.mark.parametrize(("slope", "other", "is_valid"), [(1, 0.5 + 1e-12, False), (-1, 0.5 + 1e-6, True)])
def test_inputs_that_must_differ_do_so_on_the_runtime(slope, other, is_valid, tmp_path):
    declarations = network("f", 1, 1), network("g", 1, 1, "(equal-to f)")
    claim = "(< X_f[0,0] X_g[0,0])", "(>= Y_f[0,0] Y_g[0,0])"
    path = query(tmp_path, declarations, *box("f", [0], [1]), *box("g", [0], [1]), *claim)
    (witness := tmp_path / "witness").write_text(f"sat\n((X_0 0.5) (X_1 {other!r}))")
    assert distbab.check([(np.full((1, 1), slope, "f4"), np.zeros(1, "f4"))], path, witness).valid == is_valid


def test_the_graphs_own_names(tmp_path):
    def ask(first, second):
        inputs = f"(declare-input U real [] {first}) (declare-input V real [] {second})"
        declaration = f'(declare-network f {inputs} (declare-output S real [] "Add"))'
        return decided(two_ports(), query(tmp_path, [declaration], "(== U 1)", "(== V 2)", "(> S 0)"))

    assert ask('"a"', '"b"').witness.tensors == {"U": 1, "V": 2, "S": 3}
    for names in ('"b"', '"a"'), ('"a"', '"other"'):
        with pytest.raises(distbab.InputError, match=r"matched by their order, which is \['a', 'b'\]"):
            ask(*names)


@pytest.mark.parametrize(
    ("on_input", "output", "chosen", "message"),
    [
        ("", 'Y real [1] "v0_0"', None, "declared as 'v0_0', .* use declare-hidden"),
        ("", 'Y real [1] "v2_0"', "v1_0", "declared as 'v2_0'"),
        ('"other"', "Y real [1]", None, "declared as 'other'"),
        ("", "v2_0 real [1]", None, "v2_0 names an output that is not among"),
    ],
)
def test_a_single_tensor_must_be_the_one_that_it_names(on_input, output, chosen, message, tmp_path):
    graph = GraphBuilder([1])
    score = graph("Neg", graph("Relu", "x"))
    model = graph.model(score, graph("ArgMax", score))
    model.graph.output[1].type.tensor_type.elem_type = onnx.TensorProto.INT64
    declaration = f"(declare-network f (declare-input X real [1] {on_input}) (declare-output {output}))"
    path = query(tmp_path, [declaration], "(<= 0 X[0] 1)", f"(> {output.split()[0]}[0] 0.5)")
    with pytest.raises(distbab.InputError, match=message):
        decided(model, path, output=chosen)


@pytest.mark.parametrize(
    ("declarations", "networks", "message"),
    [
        ([F, G], SUM, "about the networks 'f', 'g': give each with --network"),
        ([F, G], {"f": SUM}, "'g' has no file"),
        ([F, G], {"f": SUM, "g": SUM, "h": SUM}, "declares no network 'h', but 'f', 'g'"),
        ([F, G], {}, "needs the name"),
        ([F, G], {"f": SUM, "g": linear([1, 1, 1])}, r"X_g is declared with the shape \[1, 2\]"),
        ([F, G], {"f": linear([1, 1], [1, 1]), "g": SUM}, r"Y_f is declared with the shape \[1, 1\]"),
        ([F, network("g", 2, 1, "(equal-to f)")], {"f": SUM, "g": FIRST}, "equal-to 'f', but their weights"),
        ([F, network("g", 2, 1, "(isomorphic-to f)")], {"f": SUM, "g": SUM + linear([1])}, "their operators"),
        ([F, network("g", 2, 1, "(isomorphic-to f)")], {"f": SUM}, "'g' has no file"),
        ([F, network("g", 2, 1, "(equal-to h)")], SUM, "line 3: equal-to names h, which is no earlier network"),
        ([F, F], SUM, "the network f is declared twice"),
        ([F, G.replace("X_g", "X_f")], SUM, "the name X_f is declared twice"),
        ([F, network("g", 2, 1, '(declare-hidden H real [1] "no")')], {"f": SUM, "g": SUM}, "'no'"),
        ([F, network("g", 2, 1, '(declare-hidden H real [3] "z0")')], {"f": SUM, "g": SUM}, "H is declared with"),
        ([F, network("g", 2, 1, "(declare-hidden H real [1])")], SUM, "H needs its name in the graph"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, declarations, networks, message):
    with pytest.raises(distbab.InputError, match=message):
        decided(networks, query(tmp_path, declarations, *APART))


def test_relations_do_not_depend_on_names(tmp_path):
    def leaky(alpha, name):
        (graph := GraphBuilder([1, 2]))("LeakyRelu", graph("MatMul", "x", np.ones((2, 1))), alpha=alpha)
        return onnx.compose.add_prefix(graph.model(), name)

    def verdict(relation, alpha):
        path = query(tmp_path, [F, network("g", 2, 1, f"({relation} f)")], *APART)
        return decided({"f": leaky(0.1, "a"), "g": leaky(alpha, "b")}, path).verdict

    assert verdict("equal-to", 0.1) == verdict("isomorphic-to", 0.2) == "unsat"
    with pytest.raises(distbab.InputError, match="attributes"):
        verdict("equal-to", 0.2)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command in this process, beside `f.onnx` and `g.onnx`, and gives its standard output."""
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "f.onnx", SUM)
    saved(tmp_path / "g=1.onnx", FIRST)

    def run(*words):
        arguments = build_parser().parse_args(words, Namespace(started=None))
        _handler(arguments)(arguments)
        return capfd.readouterr().out

    return run


NAMED = "--network", "f=f.onnx", "--network=g=g=1.onnx"
LISTED = "[('f', 'f.onnx'), ('g', 'g=1.onnx')]"


def test_the_command_line(cli, tmp_path):
    query(tmp_path, [F, G], *APART, "(== X_f[0,0] 0.25)", "(>= X_g[0,1] 1)")
    answer = "sat\nX_f real [1,2]\n0.25\n1.0\nY_f real [1,1]\n1.25\nX_g real [1,2]\n0.25\n1.0\nY_g real [1,1]\n0.25\n"
    assert cli("verify", "query.vnnlib", *NAMED, "--no-track") == answer
    assert cli("verify", LISTED, "--no-track", "query.vnnlib", "--result", "answer") == "sat\n"
    assert (tmp_path / "answer").read_text() == answer
    assert cli("check", "query.vnnlib", "answer", *NAMED) == cli("check", LISTED, "query.vnnlib", "answer") == "valid\n"
    for forged in answer.replace("1.0\nY_g", "0.0\nY_g"), answer.replace("X_g", "X_h"), answer.replace("1.0", "0.4"):
        (tmp_path / "forged").write_text(forged)
        assert cli("check", "query.vnnlib", "forged", *NAMED) == "invalid\n"
    printed = json.loads(cli("verify", "query.vnnlib", *NAMED, "--no-track", "--json"))
    assert printed["witness"]["tensors"]["X_g"] == [[0.25, 1.0]]
    assert cli("bound", "query.vnnlib", *NAMED, "--no-track", "--maximize", "Y_g[0,0]").split()[2] == "0.25"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("verify", "q", "--network", "f.onnx"), "takes NAME=NET"),
        (("verify", "q", "--network", "f=a", "--network", "f=b"), "'f' is given twice"),
        (("verify", "f.onnx", "q", *NAMED), "either NET PROP"),
        (("verify", "[('f', 'f.onnx'), 'g']", "q"), "not a list of networks"),
        (("verify", "q", *NAMED, "--result", "g=1.onnx"), "overwrite"),
        (("check", "f.onnx", "q"), "either NET PROP PROOF"),
    ],
)
def test_wrong_command_lines(cli, words, message):
    with pytest.raises(distbab.InputError, match=message):
        cli(*words)


def test_instance_lists(cli, tmp_path):
    query(tmp_path, [F, G], *APART)
    twins = "[('f', 'f.onnx'), ('g', 'f.onnx')]"
    (tmp_path / "list.csv").write_text(f'"{LISTED}",query.vnnlib,60\n"{twins}",query.vnnlib,60\n')
    done = json.loads(cli("bench", "list.csv", "--no-track", "--json", "--results", "out", "--workers", "1"))
    assert [row["verdict"] for row in done["instances"]] == ["sat", "unsat"]
    assert cli("check", LISTED, "query.vnnlib", "out/1.txt") == "valid\n"
    (tmp_path / "list.csv").write_text(f"{LISTED},query.vnnlib,60\n")
    with pytest.raises(distbab.InputError, match=r"line 1.*double quotes"):
        cli("bench", "list.csv", "--no-track")


def test_what_is_logged(tmp_path):
    networks = {"f": saved(tmp_path / "one.onnx", SUM), "g": saved(tmp_path / "two.onnx", FIRST)}
    with Session(Settings(track=False, workers=1)) as session:
        _, record = session.verify(networks, query(tmp_path, [F, G], *APART, "(> (* Y_f[0,0] Y_g[0,0]) 0)"))
    entry = question_entry("experiment", record, None)
    assert entry.name.endswith(": one.onnx two.onnx query.vnnlib")
    assert parse_network_list(entry.params["network"]) == {name: str(path) for name, path in networks.items()}
    write_artifacts(record, tmp_path)
    assert distbab.check(networks, tmp_path / "query.vnnlib", tmp_path / "witness.txt").valid
    assert re.findall(r"[XY]_\w+\[[\d,]+\]", (tmp_path / "report.html").read_text()) == [
        "X_f[0,0]", "X_f[0,1]", "Y_f[0,0]", "Y_g[0,0]",
    ]  # fmt: skip


def test_a_query_travels_to_other_processes(tmp_path):
    path = query(tmp_path, [F, G], *APART, "(> (* Y_f[0,0] Y_g[0,0]) 0)")
    model, prop = pickle.loads(pickle.dumps(Question({"f": SUM, "g": FIRST}, path, Settings()).pose()))
    assert [prop.regions[0].is_met(x, model.run(x)) for x in np.array([[1.0, 1], [0, 1], [1, 0]])] == [1, 0, 0]


def test_a_checkpoint_knows_both_networks(tmp_path):
    path, options = query(tmp_path, [F, G], *APART), {"checkpoint": tmp_path / "saved", "track": False}
    first, again = (distbab.verify({"f": SUM, "g": FIRST}, path, **options) for _ in range(2))
    assert first.verdict == "sat" and first.witness.x.tolist() == again.witness.x.tolist()
    with pytest.raises(distbab.InputError, match="another"):
        distbab.verify({"f": SUM, "g": SUM}, path, **options)
