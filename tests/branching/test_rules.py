"""The conformance suite of the branching rules."""

import numpy as np
import pytest
from builders import at_most, job_for, relaxation_of
from oracles import exact_maximum, random_instance, random_layers

import distbab
from distbab.branching.registry import RULES, rule_named
from distbab.branching.rule import View
from distbab.problem.deadline import Deadline
from distbab.relax.nodes import NO_SPLIT


def instance():
    rng, layers, lower, upper = random_instance(7, inputs=(3, 4), depth=(2, 3))
    return layers, lower, upper, rng.normal(size=3)


NAMES = [*RULES, "lp-simplified:2", "sdp-coordinate:4", "k-fsb:2"]
PAIRS = [
    (name, relaxation)
    for name in NAMES
    for relaxation, splits in [("dual", "neuron"), ("highs", "neuron"), ("refold", "input"), ("sdp", None)]
    if splits is None or rule_named(name).branches_on in ("any", splits)
]


def views(name, relaxation, layers, prop, generations=1):
    rule = rule_named(name)
    job = job_for(layers, prop, relaxation, rule, branches_on=rule.branches_on.replace("any", "neuron"), budgeted=True)
    solver, nodes, dual = relaxation_of(relaxation, job), job.roots(), relaxation_of("dual", job)
    for _ in range(generations):
        bounded = solver.bound(nodes, -np.inf, Deadline())
        view = View(job.formulation.core, nodes, bounded, solver, False, np.random.default_rng(0), dual.look_ahead)
        nodes.split_variable[:], nodes.split_point[:] = job.rule.choose(view)
        yield view
        nodes = nodes.take(nodes.has_split).children(job.formulation.core)
        nodes.split_variable[:] = NO_SPLIT


@pytest.mark.parametrize(("name", "relaxation"), PAIRS)
def test_cuts_lie_strictly_inside(name, relaxation):
    layers, lower, upper, row = instance()
    for view in views(name, relaxation, layers, at_most(lower, upper, row, 0), generations=2):
        variable, point = view.nodes.split_variable, view.nodes.split_point
        low, high = (np.take_along_axis(side, variable, 1) for side in view.nodes.ranges(view.core))
        assert view.nodes.has_split.any()
        assert ((variable == NO_SPLIT) | ((low < point) & (point < high))).all()


@pytest.mark.parametrize("name", [name for name in NAMES if rule_named(name).branches_on in ("neuron", "any")])
def test_every_neuron_rule_finds_the_maximum(name):
    layers, lower, upper, row = instance()
    bracket = distbab.bound(layers, at_most(lower, upper, row, 0), row, branching=name, track=False, timeout=60)
    assert bracket.upper == pytest.approx(exact_maximum(layers, lower, upper, row), abs=1.1e-4)


@pytest.mark.parametrize("solver", ["native", "highs"])
def test_the_search_is_complete_when_a_users_rule_declines(solver):
    distbab.register_rule("declining", lambda neurons: np.full(neurons.lower.shape, np.nan))
    layers, lower, upper, row = instance()
    bracket = distbab.bound(
        layers, at_most(lower, upper, row, 0), row, branching="declining", solver=solver, track=False
    )
    assert bracket.upper == pytest.approx(exact_maximum(layers, lower, upper, row), abs=1.1e-4)


@pytest.mark.parametrize(("name", "leaves"), [("lp-simplified:3", 8), ("sdp-coordinate:5", 5)])
def test_one_step_can_make_many_parts(name, leaves):
    _rng, layers, lower, upper = random_instance(0, inputs=(8, 9), width=(25, 26), depth=(1, 2))
    bracket = distbab.bound(
        layers, at_most(lower, upper, [1, 0, 0], 0), "Y_0", branching=name, max_branches=1, track=False
    )
    assert bracket.nodes == 2 * leaves - 1


def test_the_surrogate_splits_the_runner_up():
    layers = [(np.array([[1.0], [-1.0], [2.0]]), np.array([0.3, 0.2, 0.1])), (np.array([[1.0, 0.1, 9.0]]), np.zeros(1))]
    first, second = views("lp-surrogate", "highs", layers, at_most([-1], [1], [1], 0), generations=2)
    assert first.core.origin[first.nodes.split_variable[0, 0]] == 2
    assert second.core.origin[second.nodes.split_variable[:, 0]].tolist() == [3, 3]


def test_the_coordinate_rule_skips_fixed_inputs_and_reaches_the_others():
    layers, prop = random_layers(np.random.default_rng(0), [3, 6, 1]), at_most([99, 9, -1], [99, 10, 1], [1], 0)
    cut = [set(v.core.origin[v.nodes.split_variable[:, 0]]) for v in views("sdp-coordinate", "sdp", layers, prop, 4)]
    assert cut == [{1}, {1}, {2}, {1}]


def test_a_budget_splits_the_worst_leaf_and_keeps_the_others():
    rng, layers, lower, upper = random_instance(0, inputs=(8, 9), width=(25, 26), depth=(1, 2))
    row = rng.normal(size=3)
    prop = at_most(lower, upper, row, 0)
    brackets = [distbab.bound(layers, prop, row, solver="highs", max_branches=n, track=False) for n in range(6)]
    uppers = [bracket.upper for bracket in brackets]
    assert [bracket.nodes for bracket in brackets] == [1, 3, 5, 7, 9, 11]
    assert uppers == sorted(uppers, reverse=True) and uppers[-1] < uppers[0]
    assert uppers[-1] >= exact_maximum(layers, lower, upper, row)
    between = at_most(lower, upper, row, (uppers[2] + uppers[5]) / 2)
    results = [distbab.verify(layers, between, solver="highs", max_branches=n, track=False) for n in (2, 5)]
    assert [result.verdict for result in results] == ["unknown", "unsat"]
    assert "budget of 2" in results[0].reason
