"""Whole runs under `--rounding float32`, and their proofs."""

import numpy as np
import pytest
from builders import GraphBuilder, at_most, vnnlib
from conftest import SEEDS
from corruption import put_together, take_apart
from float32_runtime import RUNTIMES, enclosure, float32_network
from oracles import exact_maximum, random_instance

import distbab
from distbab import InputError, Property
from distbab.bounds import neuron_bounds
from distbab.plan import many_boxes, strategy

METHODS = [{"split": "input"}, {"split": "neuron"}, {"solver": "highs"}]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(method.values()))
ONE, LOST = np.ones((1, 1)), np.append(1, np.full(64, 2.0**-24))


def verdict(network, prop, rounding="float32", **options):
    return distbab.verify(network, prop, rounding=rounding, track=False, workers=1, **options).verdict


def scaled(g, value, *factors):
    for factor in factors:
        value = g("Mul", value, factor)
    return value


def layered(g, value, *factors):
    for factor in factors:
        value = g("Relu", g("MatMul", value, factor * ONE))
    return value


# A graph, an input, and a number that its real output exceeds, but that of some float32 runtime does not.
TRAPS = {
    "a bias added and taken off": (lambda g: g("Sub", g("Add", "x", 1e8), 1e8), [1.0], 0.5),
    "the same in two layers": (lambda g: g("Gemm", g("Relu", g("Gemm", "x", ONE, [1e8])), ONE, [-1e8]), [1.0], 0.5),
    "a batch norm": (lambda g: g("BatchNormalization", "x", [1.0], [1e8], [1e8], [1.0], epsilon=0.0), [1.0], 0.5),
    "a value added and taken off": (lambda g: g("Sub", g("Add", "x", big := g("Mul", "x", 1e8)), big), [1.0], 0.5),
    "a sum of constants": (lambda g: g("Add", "x", g("ReduceSum", np.array([[1e8, 1.0, -1e8]]))), [0.0], 0.5),
    "an underflow": (lambda g: scaled(g, "x", 1e-25, 1e-25, 1e25, 1e25), [1.0], 0.5),
    "an underflow in layers": (lambda g: layered(g, "x", 1e-25, 1e-25, 1e25, 1e25), [1.0], 0.5),
    "a flushed weight": (lambda g: g("MatMul", "x", 1e-39 * ONE), [1e30], 5e-10),
    "a flushed input": (lambda g: g("Relu", "x"), [1e-39], 5e-40),
    "a flushed constant": (lambda g: g("Add", "x", g("Mul", 1e-39, 1e30)), [0.0], 5e-10),
    "the input's rounding": (lambda g: g("Relu", "x"), [1 + 0.99 * 2.0**-24], 1.0),
    "the order of a long sum": (lambda g: g("MatMul", "x", LOST[:, None]), np.ones(65), 1.0),
    "a bias that starts the sum": (lambda g: g("Gemm", "x", LOST[1:, None], [1.0]), np.ones(64), 1.0),
    "an overflow": (lambda g: g("Sub", 2.0, scaled(g, "x", 1e25, 1e25, 1e-25, 1e-25)), [1.0], 0.5),
    "an overflow with a weight of 0": (
        lambda g: g("Relu", g("Gemm", layered(g, "x", 1e25, 1e25), 0 * ONE, [1.0])), [1.0], 0.5),
    "a product": (lambda g: g("Sub", g("Mul", "x", "x"), 1 + 2.0**-11), [1 + 2.0**-12], 0.0),
}  # fmt: skip


@pytest.mark.parametrize("name", TRAPS)
def test_where_float32_and_the_reals_disagree_nothing_is_proved(name):
    build, x, limit = TRAPS[name]
    build(g := GraphBuilder([1, len(x)]))
    model, prop = g.model(), vnnlib(x, x, 1, f"(<= Y_0 {limit!r})")
    assert min(run(model, x)[0] for run in RUNTIMES) <= limit
    network = float32_network(model)
    assert network.evaluate(x)[0] > limit
    assert (allowed := enclosure(network, x)) is None or allowed[0][0] <= limit  # so it takes no witness
    assert verdict(model, prop) in ("sat", "unknown")


def test_an_overflow_is_named_and_leaves_the_attack_its_turn():
    layered(g := GraphBuilder([1, 1]), "x", 1e20, 1e17, 1e-37)
    result = distbab.verify(g.model(), at_most([0], [1], [1], 2), rounding="float32", track=False)
    assert (
        result.verdict == "unknown" and "the Relu node 'v3_0', or just before it, float32 may overflow" in result.reason
    )
    assert verdict(g.model(), at_most([0], [1], [1], 0.9)) == "sat"


class Shifted:
    """A random network whose first layer adds 1024 and takes it off again, which float32 pays for."""

    def __init__(self, seed):
        rng, layers, self.lower, self.upper = random_instance(seed, inputs=(3, 5), width=(5, 8), depth=(2, 3))
        layers, self.row = (
            [tuple(part.astype(np.float32).astype(float) for part in pair) for pair in layers],
            rng.normal(size=3),
        )
        g = GraphBuilder([1, len(self.lower)])
        value = g("Sub", g("Add", g("Gemm", "x", layers[0][0].T, layers[0][1]), 1024.0), 1024.0)
        for weights, bias in layers[1:]:
            value = g("Gemm", g("Relu", value), weights.T, bias)
        self.model, self.maximum = g.model(), exact_maximum(layers, self.lower, self.upper, self.row)

    def with_margin(self, margin):
        return at_most(self.lower, self.upper, self.row, self.maximum + margin)


@methods
@pytest.mark.parametrize("seed", range(SEEDS))
def test_each_method_and_the_checker_count_the_error(method, seed, tmp_path, monkeypatch):
    case, path = Shifted(seed), tmp_path / "proof"
    wide, narrow = case.with_margin(0.02), case.with_margin(5e-5)
    assert verdict(case.model, wide, proof=path, **method) == "unsat"
    check = distbab.check(case.model, wide, path)
    assert (check.valid, check.rounding) == (True, "float32"), check.reason
    assert verdict(case.model, narrow, attack=False, **method) != "unsat"

    monkeypatch.setattr(neuron_bounds, "runtime_error", lambda layer, _: 0 * layer.bias)
    assert verdict(case.model, narrow, proof=path, attack=False, **method) == "unsat"
    assert not distbab.check(case.model, narrow, path).valid


def test_tightened_bounds_and_wedges_check(tmp_path, monkeypatch):
    monkeypatch.setattr(strategy, "search_seconds", lambda *_: 0.0)
    monkeypatch.setattr("distbab.plan.steps.search_for", _only_on_the_last_rung())
    case, path = Shifted(1), tmp_path / "proof"
    assert verdict(case.model, case.with_margin(0.02), proof=path, split="neuron") == "unsat"
    assert "wedges" in {kind for kind, _ in take_apart(path.read_bytes())}
    assert distbab.check(case.model, case.with_margin(0.02), path).valid


def _only_on_the_last_rung():
    search_for = distbab.plan.steps.search_for
    return lambda search, seconds, *rest: seconds and search_for(search, seconds, *rest)


def test_a_proof_says_what_it_is_about(tmp_path):
    case, path = Shifted(0), tmp_path / "proof"
    prop = case.with_margin(0.02)
    assert verdict(case.model, prop, "real", proof=path) == "unsat"
    assert distbab.check(case.model, prop, path).rounding == "real"
    assert "about the real numbers" in distbab.check(case.model, prop, path, rounding="float32").reason
    path.write_bytes(put_together([("float32", {}), *take_apart(path.read_bytes())]))
    assert not distbab.check(case.model, prop, path).valid

    assert verdict(case.model, prop, proof=path) == "unsat"
    first, region, *others = take_apart(path.read_bytes())
    halvings = "halvings", {"regions": np.zeros(1, int), "cuts": np.full(1, -1)}
    for records, reason in [
        ([region, first, *others], "out of place"),
        ([first, ("pruned_region", region[1]), *others], "does not hold in float32"),
        ([first, region, ("forward", others[0][1]), *others[1:]], "does not hold in float32"),
        ([first, halvings, others[-1]], "does not hold in float32"),
    ]:
        path.write_bytes(put_together(records))
        assert reason in distbab.check(case.model, prop, path).reason


def test_the_checker_wants_overflow_ruled_out_where_no_row_reads(tmp_path):
    g = GraphBuilder([1, 1])
    model = g.model(g("Relu", "x"), layered(g, "x", 1e38))
    names, path = ",".join(port.name for port in model.graph.output), tmp_path / "proof"
    large = at_most([0], [10], [1, 0], 100)
    assert verdict(model, large, output=names) == "unknown"
    region = "region", {"region": np.array(0), "middle": np.array([5.0]), "radius": np.array([5.0])}
    bounds = "bounds", {"layer": np.array(0), "lower": np.array([-1.0]), "upper": np.array([11.0])}
    path.write_bytes(put_together([("float32", {}), region, bounds, ("close", {"cases": np.array([0])}), ("end", {})]))
    assert "may overflow" in distbab.check(model, large, path, output=names).reason


def test_many_boxes_and_large_networks_count_the_error_too(monkeypatch):
    (g := GraphBuilder([1, 1]))("Relu", g("MatMul", g("Sub", g("Add", "x", 1e4), 1e4), np.ones((1, 40))))
    boxes = " ".join(f"(and (>= X_0 {k / 100}) (<= X_0 {(k + 0.5) / 100}))" for k in range(many_boxes.MANY_REGIONS))
    many = vnnlib([0], [1], 40, f"(or {boxes})", "(>= Y_0 0.6351)")
    monkeypatch.setattr("distbab.problem.network.LARGE", 0)
    for prop in many, vnnlib([0], [0.635], 40, "(>= Y_0 0.6351)"):
        assert [verdict(g.model(), prop, rounding, attack=False) for rounding in ("real", "float32")] == [
            "unsat",
            "unknown",
        ]


@pytest.mark.parametrize("options", [{"relaxation": "sdp"}, {"branching": "sdp-multilayer"}])
def test_the_sdp_is_refused(options):
    with pytest.raises(InputError, match="only with the LP, not with the relaxation sdp"):
        verdict(Shifted(0).model, Property.box([0], [1]), **options)


def test_a_checkpoint_is_for_one_rounding_and_resumes_with_its_proof(tmp_path):
    case, files = Shifted(1), {"checkpoint": tmp_path / "saved", "proof": tmp_path / "proof"}
    prop = case.with_margin(0.02)
    assert verdict(case.model, prop, max_branches=0, **files) == "unknown"
    with pytest.raises(InputError, match="another"):
        verdict(case.model, prop, "real", **files)
    assert verdict(case.model, prop, **files) == "unsat"
    assert distbab.check(case.model, prop, files["proof"], rounding="float32").valid


def test_a_maximum_and_a_data_set_allow_for_the_runtime():
    (g := GraphBuilder([1, 2]))("Sub", g("Add", "x", 1e4), 1e4)
    box, data = Property.box([0, 0], [0.6, 1]), ([[0.6, 0.5]], [0])
    bracket = distbab.bound(g.model(), box, "Y_0", rounding="float32", track=False)
    assert bracket.lower <= 0.6 and bracket.upper > 0.6 + 2.0**-11
    certified = [distbab.robustness(g.model(), data, 0.0495, rounding=r, track=False) for r in ("real", "float32")]
    assert [found.certified_accuracy[0] for found in certified] == [1, 0]
