"""Whole runs on networks with curves, steps and products."""

import numpy as np
import pytest
from builders import GraphBuilder, at_most, check_tree, inline_workers
from conftest import SEEDS
from curved_networks import STEPS, grid, model_of, outputs_at, random_case

import distbab
from distbab.bounds.cases import Cases
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.branching.rule import View
from distbab.branching.worst_case import worst_cases
from distbab.problem.deadline import Deadline
from distbab.problem.functions import FUNCTIONS, Function
from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.proof.functions import TABLE, Entry
from distbab.relax.dual import DualRelaxation
from distbab.relax.relaxation import Formulation
from distbab.session.session import Session

QUIET = {"track": False, "workers": 1, "timeout": 200}


@pytest.mark.parametrize("seed", range(15 * SEEDS))
def test_no_bound_lies_below_a_value_that_is_reached(seed):
    network, lower, upper, row, reached = random_case(seed)
    for split in "neuron", "input":
        bracket = distbab.bound(
            model_of(network), distbab.Property.box(lower, upper), row, split=split, max_branches=25, **QUIET
        )
        assert reached <= bracket.upper
    ranges, y = (
        distbab.ranges(model_of(network), distbab.Property.box(lower, upper), splits=8, **QUIET),
        outputs_at(network, grid(lower, upper)),
    )
    assert (ranges.lower <= y).all() and (y <= ranges.upper).all()


@pytest.mark.parametrize("seed", range(5 * SEEDS))
def test_a_false_twin_is_found_and_a_true_one_proved(seed):
    network, lower, upper, row, reached = random_case(100 + seed, depth=2)
    with Session(Settings(attack=False, **QUIET)) as session:
        for margin, verdict in (-1e-2, "sat"), (5e-2, "unsat"):
            result, record = session.verify(model_of(network), at_most(lower, upper, row, reached + margin))
            assert result.verdict == verdict
            check_tree(record.nodes)


@pytest.mark.parametrize("seed", range(5 * SEEDS))
def test_a_staircase_gets_its_exact_maximum(seed):
    """With one input, the greatest value is on one of the pieces between the jumps."""
    random = np.random.default_rng(seed)
    weights, bias, row = 3 * random.normal(size=(4, 1)), random.normal(size=4), random.normal(size=4)
    network = Network(1, (Layer(Sparse.from_dense(weights), bias, STEPS[seed % 4]),), np.arange(1, 5))
    jumps = np.sort(((np.arange(-40, 41)[:, None] / 2 - bias) / weights[:, 0]).ravel().clip(-1, 1))
    highest = (outputs_at(network, (jumps[1:] + jumps[:-1])[:, None] / 2) @ row).max()
    for margin, verdict in (1e-6, "unsat"), (-1e-6, "sat"):
        assert distbab.verify(model_of(network), at_most([-1], [1], row, highest + margin), **QUIET).verdict == verdict


def test_a_value_between_the_two_of_a_step_is_ruled_out_however_many_inputs_vary(tmp_path):
    """No box along the jump closes, so the search must turn to the step itself."""
    for inputs in 1, 3:
        graph = GraphBuilder([inputs])
        graph("Abs", graph("Sub", graph("Floor", graph("MatMul", "x", np.ones((inputs, 4)))), [0.5] * 4))
        model, prop = graph.model(), at_most([-1] * inputs, [1] * inputs, [-1, 0, 0, 0], -0.25)
        assert distbab.verify(model, prop, proof=tmp_path / "proof", **QUIET).verdict == "unsat"
        assert distbab.check(model, prop, tmp_path / "proof").valid


def test_the_worst_case_of_a_product_goes_to_its_factors_and_a_relu_keeps_the_papers():
    layers = (
        Layer(Sparse.from_dense(np.array([[2.0, 0], [0, 3]])), np.zeros(2), LINEAR),
        Layer(Sparse.empty(1), np.zeros(1), PRODUCT, factors=np.array([[2, 3]])),
        Layer(Sparse.from_dense(np.array([[2.0, 0]])), np.ones(1), RELU),
    )
    region = at_most([-1, -1], [1, 1], [5, 7], 0).regions[0]
    (bounds := NeuronBounds(Network(2, layers, np.array([4, 5])), region, inline_workers())).propagate()
    formulation = Formulation(core := fold(bounds, np.array([0])), Cases.of([(0,)], region.on_outputs))
    dual, nodes = DualRelaxation(formulation), DualRelaxation.roots(formulation, 1)
    view = View(core, nodes, dual.bound(nodes, 0.0, Deadline()), dual, False, None, dual.look_ahead)
    terms = worst_cases(view, view.coefficient)[0][0, np.argsort(core.origin[2:])]
    assert np.allclose(terms, [5 * 2 * 3, 5 * 2 * 3, 0, 7 * 3 * 1 / 4])
    first, second = np.argsort(core.origin[2:])[:2]
    nodes.lower[0, 2 + first] = 0
    terms = worst_cases(view, view.coefficient)[0][0]
    assert terms[first] < terms[second] == pytest.approx(5 * 1 * 3)


@pytest.mark.parametrize(
    ("operator", "shift", "cause"),
    [("Reciprocal", 0.3, "a divisor may be 0"), ("Log", 1.0, "0 or negative"), ("Sqrt", 0.5, "may be negative")],
)
@pytest.mark.parametrize("split", ["auto", "neuron"])
def test_nothing_closes_where_the_network_may_be_undefined(operator, shift, cause, split):
    graph = GraphBuilder([1], dtype=np.float64)
    graph("Sin", graph(operator, graph("Add", "x", [shift])))
    result = distbab.verify(graph.model(), at_most([-1], [1], [1], 2), split=split, **QUIET)
    assert result.verdict == "unknown" and cause in result.reason and operator in result.reason


def test_splits_show_that_a_divisor_is_not_0_where_the_first_bounds_cannot(tmp_path):
    graph = GraphBuilder([1])
    graph(
        "Reciprocal",
        graph("Add", graph("Sub", graph("Exp", graph("Mul", "x", [4.0])), graph("Mul", "x", [4.0])), [-0.5]),
    )
    for limit, verdict in (2.01, "unsat"), (1.99, "sat"):
        prop = at_most([-1], [2], [1], limit)
        assert distbab.verify(graph.model(), prop, proof=tmp_path / "proof", attack=False, **QUIET).verdict == verdict
        assert distbab.check(graph.model(), prop, tmp_path / "proof").valid == (verdict == "unsat")


@pytest.mark.parametrize("ending", ["Sign", "Round", "Sigmoid", "Softmax"])
def test_the_attack_gets_through_where_the_gradient_is_0(ending):
    """One corner's neighbourhood of 2^40 has the witness. With no branches, only the attack can find it."""
    random, graph = np.random.default_rng(0), GraphBuilder([1, 40])
    weights = random.choice([-1.0, 1.0], (40, 1)) * [[1, -1]]
    steep = {"Sign": 1, "Round": 0.02, "Sigmoid": 50, "Softmax": 50}[ending]
    graph(
        "MatMul",
        graph(ending, graph("Add", graph("MatMul", "x", steep * weights), [-36.0 * steep, 36.0 * steep])),
        np.eye(2),
    )
    limit = -0.5 if ending == "Round" else 0.5
    result = distbab.verify(graph.model(), at_most([-1] * 40, [1] * 40, [1, 0], limit), max_branches=0, **QUIET)
    assert (result.verdict, result.nodes) == ("sat", 0)


def test_a_new_function_is_one_entry_for_the_search_and_one_for_the_checker(monkeypatch, tmp_path):
    graph, random = GraphBuilder([1, 2]), np.random.default_rng(0)
    first, second = random.normal(size=(2, 6)).astype(np.float32), random.normal(size=(6, 1)).astype(np.float32)
    graph("MatMul", graph("Softsign", graph("MatMul", "x", 3 * first)), second)
    model, z = graph.model(), grid([-1, -1], [1, 1], 10**5) @ (3 * first)
    highest = (z / (1 + np.abs(z)) @ second).max()
    true, false = (at_most([-1, -1], [1, 1], [1], highest + margin) for margin in (0.01, -0.01))
    with pytest.raises(distbab.InputError, match="Softsign"):
        distbab.verify(model, true, **QUIET)

    value, slope = (lambda z, _: z / (1 + abs(z))), (lambda z, _: 1 / (1 + abs(z)) ** 2)
    monkeypatch.setitem(FUNCTIONS, "softsign", Function(value, slope, (0.0,), image=(-1, 1), operator="Softsign"))
    monkeypatch.setitem(TABLE, "softsign", Entry(value, slope, (0,), (-1, 1)))
    for split in "neuron", "input":
        assert distbab.verify(model, false, split=split, **QUIET).verdict == "sat"
        assert distbab.verify(model, true, split=split, proof=tmp_path / "proof", **QUIET).verdict == "unsat"
        assert distbab.check(model, true, tmp_path / "proof").valid
