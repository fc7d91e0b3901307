"""Proofs that check, and damaged ones that do not."""

import numpy as np
import pytest
from builders import GraphBuilder, at_most, linear_text, vnnlib
from conftest import EXAMPLE, SEEDS, run_cli
from corruption import METHODS, Proved, accepts_a_false_claim, put_together, rejection, take_apart
from oracles import exact_maximum, random_instance, random_layers

import distbab
from distbab.plan import strategy
from distbab.problem.evidence import record

methods = pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(method.values()))


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:  # a fresh start, which the clock decides, leaves records unneeded
        patch.setattr(strategy, "search_seconds", lambda *_: 1000.0)
        return [Proved(seed, tmp_path_factory.mktemp("proof") / "proof") for seed in range(10)]


def proves(network, prop, path, **options):
    """The kinds of record in a proof that checks."""
    assert distbab.verify(network, prop, proof=path, track=False, timeout=120, **options).verdict == "unsat"
    check = distbab.check(network, prop, path)
    assert check.valid, check.reason
    return {kind for kind, _ in take_apart(path.read_bytes())}


def test_every_method_gives_a_proof_that_checks(proofs):
    assert [rejection(p.layers, p.prop, p.content) for p in proofs] == [None] * len(proofs)
    assert {kind for p in proofs for kind, _ in take_apart(p.content)} >= {"split", "leaves", "boxes", "ranges", "sdp"}


def test_seeded_corruptions(proofs):
    seeds = [seed for seed in range(1000) if seed % 100 < 10 * SEEDS]
    outcomes = np.array([accepts_a_false_claim(proofs[seed // 100], seed) for seed in seeds])
    print(f"{outcomes[:, 0].sum()} of {len(seeds)} were accepted, of which {outcomes[:, 1].sum()} were false claims")
    assert not outcomes[:, 1].any()


@methods
@pytest.mark.parametrize("seed", range(3))
def test_several_boxes_cases_and_a_polytope(method, seed, tmp_path):
    rng, layers, lower, upper = random_instance(seed, inputs=(3, 4), width=(4, 7), depth=(2, 3))
    cases, middle = [rng.normal(size=(size, 3)) for size in (1, 2)], float(lower[0] + upper[0]) / 2
    polytope = np.ones((1, 3)), [float((lower + upper).sum() / 2)]
    limit = max(exact_maximum(layers, lower, upper, rows, polytope=polytope) for rows in cases) + 1e-3
    unsafe = (" ".join(f"(>= {linear_text(row, 'Y')} {limit!r})" for row in rows) for rows in cases)
    prop = vnnlib(
        lower, upper, 3, f"(<= (+ X_0 X_1 X_2) {polytope[1][0]!r})", f"(or (<= X_0 {middle!r}) (>= X_0 {middle!r}))",
        "(or {})".format(" ".join(f"(and {text})" for text in unsafe)),
    )  # fmt: skip
    assert "search" in proves(layers, prop, tmp_path / "proof", **method)


def test_tightened_bounds_and_fresh_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(strategy, "search_seconds", lambda *_: 0.002)
    monkeypatch.setattr(strategy, "EXTENSION", 1)
    rng = np.random.default_rng(0)
    layers, box = random_layers(rng, [25, 12, 12, 12, 1]), (-np.ones(25) / 2, np.ones(25) / 2)
    polytope = rng.normal(size=(1, 25)), [0.0]
    prop = at_most(*box, [1], exact_maximum(layers, *box, [1], polytope=polytope) + 1e-3, polytope)
    assert "wedged_trees" in proves(layers, prop, tmp_path / "proof")
    records = take_apart((tmp_path / "proof").read_bytes())
    next(arrays for kind, arrays in records if kind == "wedged_trees")["bound"][0] -= 1e-3
    assert "tree for neuron" in rejection(layers, prop, put_together(records))


def test_an_exact_zero(tmp_path):
    _, layers, lower, upper = random_instance(3, inputs=(4, 5), depth=(2, 3), outputs=1)
    graph, value = GraphBuilder([1, 4], dtype=np.float64), "x"
    for weights, bias in [
        *layers[:-1],
        (layers[-1][0], layers[-1][1] - exact_maximum(layers, lower, upper, [1]) - 1e-3),
    ]:
        value = graph("Relu", graph("Gemm", value, weights, bias, transB=1))
    assert "signs" in proves(graph.model(), vnnlib(lower, upper, 1, "(> Y_0 0)"), tmp_path / "proof", split="neuron")
    assert not distbab.check(graph.model(), vnnlib(lower, upper, 1, "(>= Y_0 0)"), tmp_path / "proof").valid


def test_a_rejection_names_the_node_and_the_reason(proofs):
    proved = proofs[1]
    records = take_apart(proved.content)
    last = max(k for k, (kind, _) in enumerate(records) if kind == "leaves")
    node = records[last][1]["node"][0]
    assert "is never closed" in rejection(
        proved.layers, proved.prop, put_together(records[:last] + records[last + 1 :])
    )
    records[last][1]["lam"][0] += 100
    assert rejection(proved.layers, proved.prop, put_together(records)) == f"node {node}: its bound is not below 0"


@pytest.mark.parametrize(
    "forged",
    [
        [],
        [record("close", cases=[0])],
        [record("search", cases=[0], node=np.zeros(0, int), open=np.zeros(0, int), variables=[0], boxed=0, rows=[0])],
        [record("bounds", layer=0, lower=[-1.0], upper=[0.0]), record("close", cases=[0])],
    ],
)
def test_forged_short_cuts(forged):
    layers, prop = [(np.ones((1, 1)), np.zeros(1))] * 2, at_most([-1], [1], [1], 0.5)
    start = [
        record("region", region=0, middle=[0.0], radius=[1.0]),
        record("bounds", layer=0, lower=[-2.0], upper=[2.0]),
    ]
    reason = rejection(layers, prop, put_together([*start, *forged, record("end")]))
    assert "malformed" not in reason and "no such" not in reason


def test_the_command_on_a_proof_from_ray_and_on_a_witness(tmp_path):
    proof, result, twin = tmp_path / "proof", tmp_path / "result", tmp_path / "twin"
    twin.write_text(EXAMPLE[1].read_text().replace("(>= Y_", "(<= Y_"))
    assert run_cli("verify", *EXAMPLE, "--proof", proof, "--address", "local", "--no-track").stdout == "unsat\n"
    assert run_cli("verify", EXAMPLE[0], twin, "--proof", proof, "--result", result, "--no-track").stdout == "sat\n"
    pairs = (
        (EXAMPLE[1], proof),
        (twin, proof),
        (twin, result),
        (EXAMPLE[1], result),
        (twin, twin),
        (twin, tmp_path / "none"),
    )
    runs = [run_cli("check", EXAMPLE[0], *pair) for pair in pairs]
    assert [run.returncode for run in runs] == [0, 3, 0, 3, 3, 2]
    assert not any("Traceback" in run.stderr for run in runs)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["proof", "result", "twin"]


def one_relu(weight):
    return [(np.full((1, 1), weight), np.zeros(1)), (np.ones((1, 1)), np.zeros(1))]


@pytest.mark.parametrize("gamma", [1.0, 1e149, 1e308])
def test_overflow_proves_nothing(gamma):
    forged = [
        record("region", region=0, middle=[1.5], radius=[1.0]),
        record("bounds", layer=0, lower=[0.4], upper=[2.6]),
        record("search", cases=[0], node=[0], open=[1], variables=[0], boxed=0, rows=[0]),
        record("leaves", node=[0], case=[0], lam=np.zeros((1, 0)), gamma=[[gamma]]),
    ]
    reason = rejection(one_relu(1.0), at_most([0.5], [2.5], [1], 2), put_together([*forged, record("end")]))
    assert "out of range" in reason or "node 0" in reason


@pytest.mark.parametrize("lower", [-1e-21, -1e149, -1e308])
def test_a_chord_that_underflows_proves_nothing(lower):
    products = 1e22 * np.eye(8, 1, -4)
    leaf = {"lower": [-1.0, lower], "upper": [1.0, 1e-21], "products": products, "gamma": [1e22], "squares": [0.5, 0.5]}
    forged = [
        record("region", region=0, middle=[0.0], radius=[1.0]),
        record("bounds", layer=0, lower=[lower], upper=[1e-21]),
        record("search", cases=[0], node=[0], open=[1], variables=[0, 1], boxed=0, rows=[0]),
        record("sdp", node=[0], case=0, keep_active=0, **leaf),
    ]
    reason = rejection(one_relu(2.0**-70), at_most([-1], [1], [1], 4e-22), put_together([*forged, record("end")]))
    assert "positive definite" in reason or "out of range" in reason


def test_the_excluded_end_of_a_box_is_no_witness(tmp_path):
    declared = "(declare-const X_0 Real)(declare-const Y_0 Real)"
    (tmp_path / "prop.vnnlib").write_text(f"{declared}(assert (> X_0 0.5))(assert (<= X_0 1))(assert (<= Y_0 0.5))")
    (tmp_path / "result.txt").write_text("sat\n((X_0 0.5))")
    assert not distbab.check(one_relu(1.0), tmp_path / "prop.vnnlib", tmp_path / "result.txt").valid
