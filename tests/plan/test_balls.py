"""Whole runs over l1 and l2 balls, against a MILP, cone programs and points that are reached."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ball_cases import curved_ball_case, random_ball_case
from builders import GraphBuilder, job_for
from conftest import SEEDS
from corruption import put_together, rejection, take_apart
from oracles import forward

import distbab
from distbab import InputError, Property
from distbab.problem.deadline import Deadline
from distbab.problem.network import PRODUCT

QUIET = {"track": False, "workers": 1, "timeout": 60}
LPS = [{"split": "input"}, {"split": "neuron"}, {"solver": "highs"}, {"solver": "clarabel"}]
SDPS = [{"relaxation": "sdp"}, {"branching": "sdp-coordinate"}]
norms = pytest.mark.parametrize("norm", [1, 2])
methods = pytest.mark.parametrize(
    ("norm", "method"),
    [(norm, method) for norm in (1, 2) for method in LPS + SDPS * (norm == 2)],
    ids=lambda value: "-".join(value.values()) if isinstance(value, dict) else f"l{value}",
)


@cache
def solved(seed, norm, goals=(1, 3)):
    case = random_ball_case(seed, norm, inputs=(3, 5), width=(3, 5), depth=(2, 3), goals=goals)
    return case, case.maximum()


@methods
@pytest.mark.parametrize("seed", range(1, SEEDS + 1))
def test_verdicts_and_proofs_without_the_attack(seed, norm, method, tmp_path):
    (case, maximum), proof, options = solved(seed, norm), tmp_path / "proof", QUIET | method | {"attack": False}
    margin = 0.02 if "branching" in method else 1e-4  # halving inputs under the SDP gets there slowly
    true, false = case.reaches(maximum + margin), case.reaches(maximum - margin)
    assert case.holds(distbab.verify(case.layers, false, **options).witness.x)
    assert distbab.verify(case.layers, true, proof=proof, **options).verdict == "unsat"
    assert distbab.check(case.layers, true, proof).valid
    assert not distbab.check(case.layers, false, proof).valid


@norms
@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_the_maximum(seed, norm):
    case, maximum = solved(seed, norm, goals=(1, 2))
    bracket = distbab.bound(case.layers, case.inputs, case.rows[0], **QUIET)
    assert bracket.verdict == "optimal" and bracket.lower - 1e-6 <= maximum <= bracket.upper + 1e-6
    assert case.holds(bracket.x) and case.rows[0] @ forward(case.layers, bracket.x) == pytest.approx(bracket.lower)


@methods
def test_curves(norm, method, tmp_path):
    model, inputs, row, reached = curved_ball_case(1, norm, kinds=("tanh", PRODUCT), depth=2, width=2)
    true, false = (inputs.outputs_satisfy([row], [reached + margin]) for margin in (0.01, -0.001))
    assert distbab.verify(model, false, **QUIET, **method).verdict == "sat"
    assert distbab.verify(model, true, proof=tmp_path / "proof", **QUIET, **method).verdict == "unsat"
    assert distbab.check(model, true, tmp_path / "proof").valid
    assert not distbab.check(model, false, tmp_path / "proof").valid


def sum_of_relus(size, norm, limit):
    """Over the unit ball `sum(relu(x))` reaches 1 or the root of `size`, and over its box `size`."""
    layers = [(np.eye(size), np.zeros(size)), (np.ones((1, size)), np.zeros(1))]
    return layers, Property.ball(np.zeros(size), 1, norm=norm).outputs_satisfy([[1]], [limit])


@pytest.mark.parametrize(
    ("name", "solver", "norm", "value"),
    [
        *((name, solver, 1, 2.5) for name, solver in (("dual", "native"), ("highs", "highs"), ("lp", "clarabel"))),
        *((name, solver, 2, 3) for name, solver in (("dual", "native"), ("highs", "highs"), ("lp", "clarabel"))),
        ("sdp", "native", 2, 2),
        ("sdp", "clarabel", 2, 2),
    ],
)
def test_each_relaxation_has_the_value_of_its_program(name, solver, norm, value):
    job = job_for(*sum_of_relus(4, norm, 0), name, solver=solver)
    (bound,) = job.relaxation(job.formulation).bound(job.roots(), -np.inf, Deadline()).bound
    assert value <= bound < value + 1e-3


@methods
def test_a_proof_does_not_serve_a_larger_set_in_the_same_box(norm, method, tmp_path):
    layers, prop = sum_of_relus(3, norm, 1.01 * 3 ** (1 - 1 / norm))
    assert distbab.verify(layers, prop, proof=tmp_path / "proof", **QUIET, **method).verdict == "unsat"
    content, (region,) = (tmp_path / "proof").read_bytes(), prop.regions
    assert rejection(layers, prop, content) is None
    wider = replace(region.ball, radii=1.02 * region.ball.radii)
    for ball in None, wider, replace(wider, norm=2), replace(region.ball, centre=region.ball.centre + 0.02):
        assert rejection(layers, replace(prop, regions=(replace(region, ball=ball),)), content)


def test_an_sdp_leaf_needs_its_multiplier_and_an_l2_ball(tmp_path):
    layers, prop = sum_of_relus(4, 2, 2.01)
    assert distbab.verify(layers, prop, proof=tmp_path / "proof", relaxation="sdp", **QUIET).nodes == 1
    content = (tmp_path / "proof").read_bytes()
    for factor, reason in (-1, "wrong sign"), (0, "not positive definite"), (2, "not positive definite"):
        records = take_apart(content)
        dict(records)["ball_sdp"]["on_ball"] *= factor
        assert reason in rejection(layers, prop, put_together(records))
    assert "only an l2 ball" in rejection(*sum_of_relus(4, 1, 2.01), content)


@pytest.mark.parametrize("option", SDPS)
def test_the_sdp_refuses_an_l1_ball_by_name(option):
    with pytest.raises(InputError, match=f"{next(iter(option.values()))} cannot bound an l1 ball"):
        distbab.verify(*sum_of_relus(3, 1, 9), **QUIET, **option)


@norms
def test_the_attack_alone_finds_a_float32_witness_in_many_dimensions(norm):
    rng, graph = np.random.default_rng(0), GraphBuilder([1, 200])
    weights, centre = rng.normal(size=200).astype(np.float32), rng.uniform(size=200)
    graph("Relu", graph("MatMul", "x", weights[:, None] * np.sign(weights @ centre)))
    reach = 0.1 * np.linalg.norm(weights, 2 if norm == 2 else np.inf)
    prop = Property.ball(centre, 0.1, norm=norm).outputs_satisfy([[1]], [abs(weights @ centre) + 0.99 * reach])
    result = distbab.verify(graph.model(), prop, **QUIET)
    assert (result.verdict, result.nodes) == ("sat", 0)
    x = result.witness.x
    assert (x == x.astype(np.float32)).all() and np.linalg.norm(x - centre, norm) <= 0.1


@norms
def test_a_checkpoint_is_resumed_only_for_its_own_ball(norm, tmp_path):
    layers, prop = sum_of_relus(5, norm, 1.01 * 5 ** (1 - 1 / norm))
    options = QUIET | {"checkpoint": tmp_path, "proof": tmp_path / "proof", "relaxation": "lp"}
    stopped = distbab.verify(layers, prop, max_branches=2, **options)
    with pytest.raises(InputError, match="belongs to another"):
        distbab.verify(layers, replace(prop, regions=(replace(prop.regions[0], ball=None),)), **options)
    result = distbab.verify(layers, prop, **options)
    assert (stopped.verdict, result.verdict, result.resumed_nodes) == ("unknown", "unsat", stopped.nodes)
    assert distbab.check(layers, prop, tmp_path / "proof").valid


@norms
def test_a_ball_under_float32(norm, tmp_path):
    """Over the reals the bias cancels, and the maximum is 4 or 5. A runtime's is only near that."""
    graph, proof = GraphBuilder([1, 2]), tmp_path / "proof"
    graph("Sub", graph("Relu", graph("Add", graph("MatMul", "x", [[3.0], [4.0]]), [1e4])), [1e4])
    near, far = (Property.ball([0, 0], 1, norm=norm).outputs_satisfy([[1]], [3 + norm + gap]) for gap in (1e-5, 0.1))
    assert distbab.verify(graph.model(), near, attack=False, **QUIET).verdict == "unsat"
    assert distbab.verify(graph.model(), near, rounding="float32", **QUIET).verdict != "unsat"
    assert distbab.verify(graph.model(), far, rounding="float32", proof=proof, **QUIET).verdict == "unsat"
    assert distbab.check(graph.model(), far, proof).valid and not distbab.check(graph.model(), near, proof).valid


@norms
def test_two_networks_that_are_tied_within_a_ball(norm, tmp_path):
    case = random_ball_case({1: 3, 2: 5}[norm], norm, inputs=(3, 4), width=(3, 4), depth=(1, 2))
    (weights, bias), (last, offset) = first = [case.layers[0], (case.layers[1][0][:1], np.zeros(1))]
    second = [(weights + 0.01, bias), (last, offset)]
    both = [(np.vstack([weights, weights + 0.01]), np.tile(bias, 2)), (np.hstack([last, -last]), offset)]
    apart = max(case._replace(layers=both, rows=np.array([[sign]])).maximum() for sign in (1, -1))
    options = QUIET | {"split": "input", "proof": tmp_path / "proof"}
    assert case.holds(distbab.compare(first, second, case.inputs, tolerance=0.99 * apart, **options).witness.x)
    assert distbab.compare(first, second, case.inputs, tolerance=1.01 * apart, **options).verdict == "unsat"
    assert "tied_boxes" in dict(take_apart((tmp_path / "proof").read_bytes()))
    for share in 1.01, 0.99:
        checked = distbab.check(first, case.inputs, tmp_path / "proof", other=second, tolerance=share * apart)
        assert checked.valid == (share > 1)


@norms
def test_ranges(norm):
    layers = [(np.array([[3.0, 4.0]]), np.array([9.0])), (np.ones((1, 1)), np.zeros(1))]
    found, reach = distbab.ranges(layers, Property.ball([0, 0], 1, norm=norm), **QUIET), 5 if norm == 2 else 4
    assert [*found.lower, *found.upper] == pytest.approx([9 - reach, 9 + reach])
