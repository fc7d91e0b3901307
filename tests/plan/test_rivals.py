"""Rivals that take a search over: at their end or on the way, with proofs, node tables and checkpoints."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from builders import GraphBuilder, at_most, check_tree, vnnlib
from conftest import SEEDS
from corruption import take_apart
from oracles import exact_maximum, random_layers

import distbab
from distbab.plan import contest, strategy
from distbab.plan.plan import Plan
from distbab.plan.progress import Progress
from distbab.plan.rivals import MOST_SECONDS_BEHIND, Rival, Standing
from distbab.problem import memory
from distbab.problem.deadline import Expired
from distbab.problem.settings import Settings
from distbab.relax.dual import DualRelaxation
from distbab.session.session import Session


@pytest.fixture(params=["at its end", "on the way"])
def adopted(request, monkeypatch):
    """The first leader gets one task, and its first rival takes over. The list gets the rival's kind of split."""
    kinds, hand_over = [], contest.Trial.hand_over

    def note(trial, progress):
        kinds.append(trial.search.job.formulation.branches_on)
        return hand_over(trial, progress)

    monkeypatch.setattr(contest.Trial, "hand_over", note)
    monkeypatch.setattr(strategy, "ladder", lambda *_: ())
    monkeypatch.setattr(strategy, "EXTENSION", 1)
    monkeypatch.setattr(contest.Contest, "end_of_turn", property(lambda _: math.inf if kinds else 1e-3))
    monkeypatch.setattr(Rival, "seconds_due", lambda *_: math.inf)
    monkeypatch.setattr(contest, "LEAST_SECONDS_AHEAD", math.inf)
    if request.param == "on the way":
        run = contest.Trial.run
        monkeypatch.setattr(contest.Trial, "run", lambda trial, workers, _, note: run(trial, workers, 1e-3, note))
        monkeypatch.setattr(contest.Contest, "_takes_over", lambda *_: True)
    return kinds


def instance(seed, inputs):
    layers = random_layers(np.random.default_rng(seed), [inputs, *([14, 14] if inputs < 20 else [9, 9]), 1])
    box = -np.ones(inputs), np.ones(inputs)
    if inputs > 20:  # only four matter much, so that input splits end too
        layers[0][0][:, 4:] *= 1e-6
    return layers, box, exact_maximum(layers, *box, [1])


@pytest.mark.parametrize(("inputs", "rival"), [(4, "neuron"), (22, "input")])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_rival_gives_a_whole_proof_and_tree(adopted, inputs, rival, seed, tmp_path):
    layers, box, maximum = instance(seed, inputs)
    prop, path = at_most(*box, [1], maximum + 1e-4), tmp_path / "proof"
    with Session(Settings(track=False, proof=path)) as session:
        result, record = session.verify(layers, prop)
    assert result.verdict == "unsat" and adopted == [rival] and record.history[-1].bound < 0
    assert sum(kind == "search" for kind, _ in take_apart(path.read_bytes())) == 2
    assert distbab.check(layers, prop, path).valid
    assert not distbab.check(layers, at_most(*box, [1], maximum - 1e-4), path).valid
    check_tree(record.nodes)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_rival_finds_the_witness_and_the_maximum(adopted, seed):
    layers, box, maximum = instance(seed, 4)
    assert distbab.verify(layers, at_most(*box, [1], maximum - 1e-4), attack=False, track=False).verdict == "sat"
    adopted.clear()
    found = distbab.bound(layers, distbab.Property.box(*box), "Y_0", attack=False, track=False)
    assert adopted and found.verdict == "optimal" and found.lower - 1e-6 <= maximum <= found.upper + 1e-6


def test_a_checkpoint_goes_on_with_the_rival_that_took_over(adopted, monkeypatch, tmp_path):
    layers, box, maximum = instance(0, 4)
    prop, adopt = at_most(*box, [1], maximum + 1e-4), Plan._adopt
    options = {"proof": tmp_path / "proof", "checkpoint": tmp_path / "saved", "track": False}

    def stop_after(plan, trial):
        adopt(plan, trial)
        raise Expired

    monkeypatch.setattr(Plan, "_adopt", stop_after)
    assert distbab.verify(layers, prop, **options).verdict == "timeout"
    assert distbab.verify(layers, prop, **options).verdict == "unsat"
    assert sum(kind == "search" for kind, _ in take_apart(options["proof"].read_bytes())) == 2
    assert distbab.check(layers, prop, options["proof"]).valid


@pytest.mark.parametrize(
    ("standing", "leaders_seconds", "due"),
    [
        (Standing(1.0), 0.9, 0.0),
        (Standing(5.0), 1.0, 0.2),
        (Standing(1.0), 8.0, 4.0),
        (Standing(5.0, seconds_left=3.0), 8.0, 4.0),
        (Standing(5.0, seconds_left=5.0), 8.0, 0.8),
        (Standing(5.0), 1e4, MOST_SECONDS_BEHIND),
    ],
)
def test_a_rivals_time_follows_its_progress(standing, leaders_seconds, due):
    rival = Rival(None, head_start=1.0, first_look=0.2, promising_share=0.5, other_share=0.1)
    assert rival.seconds_due(standing, 1.0, leaders_seconds) == pytest.approx(due)


def test_a_rival_that_runs_out_of_memory_is_dropped(adopted, monkeypatch):
    def refuse(*_):
        refused.append(True)
        raise memory.OverBudget("too large")

    layers, box, maximum = instance(0, 4)
    refused = []
    monkeypatch.setattr(DualRelaxation, "bound", refuse)
    monkeypatch.setattr(contest.Contest, "end_of_turn", property(lambda _: math.inf if refused else 1e-3))
    assert distbab.verify(layers, at_most(*box, [1], maximum + 1e-4), relaxation="lp", track=False).verdict == "unsat"
    assert refused and not adopted


def test_a_case_stays_closed_when_the_next_leader_cannot_close_it():
    progress = Progress.at_start(2)
    for undecided in 1, 2:
        search = SimpleNamespace(
            case_ids=np.arange(2), undecided_cases=undecided, open_cases=0, open_count=0, bound=0.0, settled_bound=0.0
        )
        progress.take_search(search)
    assert progress.all_closed


def test_what_neuron_splits_leave_undecided_is_not_given_to_input_splits():
    """The sum of two signs is at most 2, but no bound shows that it is not above."""
    graph, weights = GraphBuilder([1, 30]), np.random.default_rng(0).normal(size=(2, 30))
    graph(
        "Gemm",
        graph("Sign", graph("Gemm", "x", weights, np.zeros(2), transB=1)),
        np.ones((1, 2)),
        np.zeros(1),
        transB=1,
    )
    prop = vnnlib([-1] * 30, [1] * 30, 1, "(> Y_0 2)")
    assert distbab.verify(graph.model(), prop, timeout=120, track=False).verdict in ("unknown", "unsat")
