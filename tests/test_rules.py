"""The conformance suite of the branching rules."""

import numpy as np
import pytest
from builders import at_most, job_for
from oracles import exact_maximum, random_instance

import distbab
from distbab.branching.registry import RULES
from distbab.branching.rule import Cuts, View
from distbab.problem.deadline import Deadline
from distbab.relax.nodes import NO_SPLIT
from distbab.search.relaxations import make_relaxation, root_nodes


class Declining:
    cuts = 1

    def choose(self, view):
        return Cuts(np.full((view.nodes.size, 1), NO_SPLIT), np.zeros((view.nodes.size, 1)))


def instance():
    rng, layers, lower, upper = random_instance(7, inputs=(3, 4), depth=(2, 3))
    return layers, lower, upper, rng.normal(size=3)


@pytest.mark.parametrize("relaxation", ["dual", "refold", "highs"])
@pytest.mark.parametrize("name", RULES)
def test_cuts_lie_strictly_inside(name, relaxation):
    layers, lower, upper, row = instance()
    job = job_for(layers, at_most(lower, upper, row, 0), relaxation, RULES[name])
    solver, nodes = make_relaxation(relaxation, job), root_nodes(job)
    for _ in range(3):
        bounded = solver.bound(nodes, -np.inf, Deadline())
        view = View(
            job.core,
            nodes,
            bounded,
            -np.inf,
            np.random.default_rng(0),
            getattr(solver, "look_ahead", None),
        )
        variable, point = job.rule.choose(view)
        low, high = (np.take_along_axis(side, variable, 1) for side in nodes.ranges(job.core))
        assert (variable[:, 0] != NO_SPLIT).any()
        assert ((variable == NO_SPLIT) | ((low < point) & (point < high))).all()
        nodes.cut_variable[:], nodes.cut_point[:] = variable, point
        nodes = nodes.take(nodes.has_split).children(job.core.inputs)


@pytest.mark.parametrize("split", ["neuron", "input"])
def test_the_search_is_complete_when_a_rule_declines(split, monkeypatch):
    monkeypatch.setitem(RULES, "declining", Declining())
    layers, lower, upper, row = instance()
    bracket = distbab.bound(
        layers,
        at_most(lower, upper, row, 0),
        row,
        branching="declining",
        split=split,
        track=False,
        timeout=60,
    )
    assert bracket.verdict == "optimal"
    assert bracket.upper == pytest.approx(exact_maximum(layers, lower, upper, row), abs=1.1e-4)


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
