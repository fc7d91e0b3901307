"""The conformance suite of the pools, and the tree that the driver builds on them."""

import numpy as np
import pytest
from builders import at_most, check_tree
from oracles import exact_maximum, random_instance

from distbab.problem.settings import Settings
from distbab.search.tree import State
from distbab.session.session import Session


@pytest.fixture(scope="module", params=[None, "local"], ids=["threads", "ray"])
def session(request):
    with Session(Settings(address=request.param, workers=2, track=False, timeout=120)) as opened:
        yield opened


@pytest.fixture(scope="module")
def hard():
    rng, layers, lower, upper = random_instance(1, inputs=(9, 10), width=(36, 37), depth=(1, 2))
    row = rng.normal(size=3)
    return layers, lower, upper, row, exact_maximum(layers, lower, upper, row)


@pytest.mark.parametrize("split", ["neuron", "input"])
def test_a_proof_accounts_for_every_leaf(session, hard, split):
    layers, lower, upper, row, maximum = hard
    result, record = session.verify(layers, at_most(lower, upper, row, maximum + 1e-3), split=split)
    assert result.verdict == "unsat"
    check_tree(record.nodes)
    assert set(record.nodes["state"]) - {State.SUPERSEDED} == {State.SPLIT, State.CLOSED}
    assert (record.nodes["bound"][record.nodes["state"] == State.CLOSED] < 0).all()
    assert result.nodes == len(record.nodes)
    # A node between two cuts that were planned together is never bounded.
    assert sum(worker.nodes for worker in result.workers) == np.count_nonzero(record.nodes["relaxation"])


def test_runs_follow_each_other_on_one_pool(session, hard):
    layers, lower, upper, row, maximum = hard
    for shift, verdict in (-1e-3, "sat"), (1e-3, "unsat"), (-1e-3, "sat"):
        assert session.verify(layers, at_most(lower, upper, row, maximum + shift), attack=False)[0].verdict == verdict


def test_a_timeout_leaves_an_open_tree_that_all_workers_built(session):
    _rng, layers, lower, upper = random_instance(1, inputs=(40, 41), width=(300, 301), depth=(1, 2))
    bracket, record = session.bound(layers, at_most(lower, upper, [1, 0, 0], 0), "Y_0", timeout=3, relaxation="lp")
    assert bracket.verdict == "timeout" and bracket.lower < bracket.upper < np.inf
    assert len(bracket.workers) == 2
    check_tree(record.nodes)
    assert bracket.upper == record.nodes["bound"][record.nodes["state"] == State.OPEN].max()
