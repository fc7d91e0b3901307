"""The conformance suite of the pools, and the tree that the driver builds on them."""

from contextlib import closing

import numpy as np
import pytest
from ball_cases import random_ball_case
from builders import at_most, check_tree, inline_workers
from convolutional_networks import random_convolutional_network
from curved_networks import highest_found, model_of, random_network
from oracles import exact_maximum, random_instance
from ported_networks import TABLE, batch_of, embedding, maximum_of

import distbab
from distbab.bounds import backward_passes
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Deadline
from distbab.problem.network import PRODUCT, RELU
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


@pytest.mark.parametrize("split", ["neuron", "input"])
def test_a_search_on_curves_is_stopped_resumed_and_proved(session, split, tmp_path):
    network = random_network(np.random.default_rng(5), 3, ("tanh", "gelu", PRODUCT), depth=2, width=5)
    model, box = model_of(network), ([-1] * 3, [1] * 3)
    prop = at_most(*box, [1, 0], highest_found(network, *box, [1, 0])[0] + 0.01)
    options = {"split": split, "checkpoint": tmp_path, "proof": tmp_path / "proof"}
    stopped, _ = session.verify(model, prop, max_branches=2, **options)
    result, record = session.verify(model, prop, **options)
    assert (stopped.verdict, result.verdict, result.resumed_nodes) == ("unknown", "unsat", stopped.nodes)
    check_tree(record.nodes)
    assert distbab.check(model, prop, tmp_path / "proof").valid


@pytest.mark.parametrize(("norm", "split"), [(1, "input"), (2, "neuron")])
def test_workers_search_within_a_ball(session, norm, split, tmp_path):
    case = random_ball_case(1, norm, inputs=(3, 5), width=(3, 5), depth=(2, 3))
    prop = case.reaches(case.maximum() + 1e-4)
    result, _ = session.verify(case.layers, prop, split=split, proof=tmp_path / "proof")
    assert result.verdict == "unsat" and sum(worker.nodes for worker in result.workers)
    assert distbab.check(case.layers, prop, tmp_path / "proof").valid


def test_first_bounds_on_the_pool_are_those_of_one_core(session, monkeypatch):
    monkeypatch.setattr(backward_passes, "SECONDS_FOR_CLUSTER", 0)
    monkeypatch.setattr(backward_passes, "SECONDS_PER_TASK", 0)
    network, replies = random_convolutional_network(np.random.default_rng(0), side=10, kinds=(RELU,)), []
    region = at_most(*np.outer([-0.3, 0.3], np.ones(network.input_size)), [1, 0], 0).regions[0]
    with closing(session.pool.open(Deadline())) as pool:
        cluster = Dispatcher(lambda: pool, Deadline(), replies.append)
        (shared := NeuronBounds(network, region, inline_workers(), cluster=cluster)).propagate()
    (alone := NeuronBounds(network, region, inline_workers())).propagate()
    assert len(replies) > 2 and np.array_equal([shared.lower, shared.upper], [alone.lower, alone.upper])


def test_a_worker_reads_a_model_for_the_property_that_it_gets(session):
    """Each index makes another network of the file, and a batch has to be cut to one sample."""
    row, indexed, batch = [1, -1, 0], embedding("i8"), batch_of(2)
    problems = [
        (indexed, [k, -1, -1], [k, 1, 1], maximum_of([*TABLE[k], -1, -1], [*TABLE[k], 1, 1], row)) for k in (0, 3)
    ]
    problems.append((batch, [-1] * 4, [1] * 4, maximum_of([-1] * 4, [1] * 4, row)))
    questions = [
        session.question(model, at_most(lower, upper, row, maximum + margin))
        for model, lower, upper, maximum in problems
        for margin in (1e-3, -1e-3)
    ]
    assert [answered.outcome.verdict for answered in sorted(session.ask_all(questions))] == ["unsat", "sat"] * 3
