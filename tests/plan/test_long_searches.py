"""What only a long search or a large pool reaches: summaries of the tree, and nodes that workers rebuild."""

from dataclasses import replace

import numpy as np
import pytest
from builders import at_most, check_tree
from conftest import SEEDS
from oracles import exact_maximum, random_instance

import distbab
from distbab.pools.handle import PoolHandle
from distbab.pools.worker import Worker
from distbab.problem.deadline import Expired
from distbab.problem.settings import Settings
from distbab.search import driver, pacing, summary
from distbab.search.messages import Slice
from distbab.search.revival import Paths
from distbab.search.tree import State, Tree
from distbab.session.session import Session
from distbab.tracking.report.run_page import run_page

QUIET = {"track": False, "timeout": 300, "attack": False, "relaxation": "lp"}


class LargePool:
    """One real worker stands for twelve, whose replies come in any order."""

    size = 12

    def __init__(self):
        self._worker, self._out, self._random, self.rebuilt = Worker(0), [], np.random.default_rng(0), 0

    @property
    def vacancies(self):
        return self.size - len(self._out)

    def submit(self, job, task):
        self._out.append((job, task))
        self.rebuilt += isinstance(task.payload, Slice) and task.payload.paths is not None

    def collect(self, seconds):
        return [self._worker.run(*self._out.pop(self._random.integers(len(self._out))))] if self._out else []

    def close(self):
        pass


@pytest.fixture
def pool(monkeypatch):
    """Each task is one batch, whatever the clock says, and many of its open nodes come back dormant."""
    for name in "MIN_SLICE", "MAX_SLICE", "LONG_SLICE", "SLICE_PER_WORKER":
        monkeypatch.setattr(pacing, name, 0)
    monkeypatch.setattr(pacing, "WARM_NODES", 2 * LargePool.size)
    monkeypatch.setattr(summary, "MOST_RECORDS", 8)
    pool = LargePool()
    monkeypatch.setattr(PoolHandle, "open", lambda *_: pool)
    return pool


@pytest.fixture(scope="module")
def hard():
    rng, layers, lower, upper = random_instance(1, inputs=(7, 8), width=(14, 15), depth=(2, 3))
    row = rng.normal(size=3)
    return layers, lambda limit: at_most(lower, upper, row, limit), row, exact_maximum(layers, lower, upper, row)


def random_tree(rng, first):
    (tree := Tree()).add(first, state=State.SUPERSEDED)
    leaves = list(tree.add(3, bound=9.0))
    for _ in range(200):
        node = leaves.pop(-1 if rng.random() < 0.5 else rng.integers(len(leaves)))
        own = tree.records[node].copy()
        tree.set(node, state=State.SPLIT)
        columns = {"parent": node, "depth": own["depth"] + 1, "variable": node, "bound": own["bound"] - rng.random(2)}
        leaves += list(tree.add(2, side=[-1, 1], **columns))
    tree.set(leaves, state=rng.choice([State.CLOSED, State.OPEN, State.UNDECIDED], len(leaves), p=[0.9, 0.07, 0.03]))
    return tree


def path(records, node):
    steps = []
    while node >= 0:
        steps.append(tuple(records[node][["variable", "side", "depth"]]))
        node = records["parent"][node]
    return steps


@pytest.mark.parametrize("seed", range(5 * SEEDS))
def test_a_summary_and_a_tasks_paths_keep_every_open_node_where_it_was(seed):
    tree = random_tree(np.random.default_rng(seed), first := seed % 2 * 4)
    before, made = tree.records.copy(), tree.made
    ids = np.flatnonzero(before["state"] == State.OPEN)
    wanted, sent = [path(before, node) for node in ids], Paths.to(before, ids, np.zeros(1))
    assert [path(sent.records, node) for node in sent.ids] == wanted and len(sent.records) < len(before)

    summary.summarise(tree, [ids], first)
    check_tree(after := tree.records)
    assert tree.size < tree.made == made and (after[:first] == before[:first]).all()
    assert ids.tolist() == np.flatnonzero(after["state"] == State.OPEN).tolist()
    assert [path(after, node) for node in ids] == wanted
    for state in State.CLOSED, State.UNDECIDED:
        highest = [records["bound"][records["state"] == state].max(initial=-np.inf) for records in (before, after)]
        assert highest[0] == highest[1]
    closed_children = after["parent"][(after["state"] == State.CLOSED) & (after["parent"] >= 0)]
    assert np.bincount(closed_children).max() == 1


@pytest.mark.parametrize(("split", "margin"), [("neuron", 0.01), ("input", 0.5)])
def test_a_summarised_search_finds_the_true_maximum(pool, hard, split, margin):
    layers, claim, row, maximum = hard
    with Session(Settings(split=split, gap=margin, **QUIET)) as session:
        bracket, record = session.bound(layers, claim(0), row, attack=True)
        assert session.verify(layers, claim(maximum - margin / 10))[0].verdict == "sat"
    assert bracket.verdict == "optimal" and bracket.lower - 1e-6 <= maximum <= bracket.upper
    assert pool.rebuilt and len(record.nodes) < bracket.nodes
    check_tree(record.nodes)


@pytest.mark.parametrize(("split", "margin"), [("neuron", 0.01), ("input", 0.5)])
def test_a_proof_keeps_every_node_and_confirms_those_that_workers_rebuilt(pool, hard, split, margin, tmp_path):
    layers, claim, _, maximum = hard
    with Session(Settings(split=split, proof=tmp_path / "proof", **QUIET)) as session:
        result, record = session.verify(layers, claim(maximum + margin))
    assert result.verdict == "unsat" and pool.rebuilt and len(record.nodes) == result.nodes
    assert distbab.check(layers, claim(maximum + margin), tmp_path / "proof").valid


def test_a_summarised_tree_is_resumed_with_its_count(pool, hard, monkeypatch, tmp_path):
    layers, claim, _, maximum = hard
    summarise = driver.Search._summarise

    def stop_once_nodes_are_gone(search):
        summarise(search)
        if search._output.tree.dropped:
            raise Expired

    with Session(Settings(split="neuron", checkpoint=tmp_path, **QUIET)) as session:
        with monkeypatch.context() as patch:
            patch.setattr(driver.Search, "_summarise", stop_once_nodes_are_gone)
            stopped, record = session.verify(layers, claim(maximum + 0.05))
        assert stopped.verdict == "timeout" and len(record.nodes) < stopped.nodes
        result, record = session.verify(layers, claim(maximum + 0.05))
    assert (result.verdict, result.resumed_nodes) == ("unsat", stopped.nodes)
    check_tree(record.nodes)


def test_the_report_of_a_summarised_run_keeps_its_charts_and_says_what_it_lacks(pool, hard):
    layers, claim, _, maximum = hard
    with Session(Settings(split="neuron", **QUIET)) as session:
        result, record = session.verify(layers, claim(maximum + 0.05))
    assert result.verdict == "unsat"

    def page(tree):
        return run_page(replace(record, nodes=tree.records, outcome=replace(result, nodes=tree.made)))

    whole = page(tree := random_tree(np.random.default_rng(0), 0))
    assert "share of all nodes. Click" in whole and "closed subtrees" not in whole
    summary.summarise(tree, [])
    partial = page(tree)
    assert "share of all nodes. Click" not in partial and partial.count(f"{tree.dropped} nodes inside closed") == 2
    tree.set(np.flatnonzero(tree.records["state"] != State.SPLIT), state=State.CLOSED)
    summary.summarise(tree, [])
    assert tree.size == 3 and "Share settled" in page(tree)
