"""Wedges hold at every input, lower the bound, and are checked in proofs."""

import itertools

import numpy as np
import pytest
from builders import at_most, core_values, first_bounds, inline_workers, tighten, vnnlib
from corruption import damage, put_together, rejection, take_apart
from oracles import exact_maximum, random_layers

import distbab
from distbab.bounds.cases import Cases
from distbab.bounds.dual import Dual
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.wedges import Wedges
from distbab.formats.sources import load_model
from distbab.plan import strategy
from distbab.plan.plan import Plan
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.evidence import record
from distbab.relax.dual import DualRelaxation
from distbab.relax.nodes import Nodes
from distbab.relax.relaxation import Formulation
from distbab.search.driver import Search


def instance(seed, sizes=(8, 30, 30, 1), radius=0.02):
    layers = random_layers(np.random.default_rng(seed), sizes, bias=0.1)
    return layers, np.full(sizes[0], -radius), np.full(sizes[0], radius)


def core_of(layers, lower, upper, splits=0):
    neuron_bounds = first_bounds(layers, at_most(lower, upper, [1], 0))
    tighten(neuron_bounds, splits)
    return fold(neuron_bounds, np.array([0]))


def bounds(core, phase=None):
    cases = Cases.of([(0,)], np.array([True]))
    nodes = Nodes.roots(core, np.ones(1 if phase is None else len(phase), np.int64), 0, core.neurons + 1, 1)
    nodes.phase[:] = 0 if phase is None else phase
    return DualRelaxation(Formulation(core, cases)).bound(nodes, -np.inf, Deadline()).bound


@pytest.mark.parametrize("splits", [0, 8])
@pytest.mark.parametrize("seed", range(4))
def test_they_hold_at_every_corner_and_inside(seed, splits):
    core = core_of(*instance(seed), splits)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=core.inputs)))
    t = np.vstack([corners, np.random.default_rng(seed).uniform(-1, 1, (2000, core.inputs))])
    neuron, slope, height, rows = core.wedges
    z, rows = core_values(core, t)[:, neuron], rows.dense(core.inputs)
    assert splits or (neuron >= core.starts[1]).any()
    assert (z.clip(0) - slope * z <= height - np.abs(rows).sum(1) + np.abs(t @ rows.T)).all()


@pytest.mark.parametrize("seed", range(4))
def test_they_lower_the_bound_but_not_below_the_maximum(seed):
    layers, lower, upper = instance(seed, (30, 12, 8, 1), 0.5)
    core = core_of(layers, lower, upper)
    without = bounds(type(core)(**core.__getstate__() | {"wedges": Wedges.none()}))
    assert exact_maximum(layers, lower, upper, [1]) - 1e-6 <= bounds(core)[0] < without[0] - 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_nodes_with_phases_are_bounded_from_above(seed):
    rng, core = np.random.default_rng(seed), core_of(*instance(seed))
    z = core_values(core, np.sign(rng.normal(size=(3000, core.inputs))) * rng.choice([1, 0.5], (3000, 1)))
    signs = np.sign(z[:, core.inputs : core.size])
    phase = (signs[:100] * (rng.random((100, core.neurons)) < 0.3)).astype(np.int8)
    for bound, own in zip(bounds(core, phase), phase, strict=True):
        assert bound >= z[(signs * own >= 0).all(1), core.size].max()


class Wedged:
    """A property that holds by a hair, and a proof that needs wedges."""

    def __init__(self, path, **options):
        self.layers, self.lower, self.upper = instance(1, (25, 10, 8, 1), 0.5)
        self.limit = exact_maximum(self.layers, self.lower, self.upper, [1]) + 1e-3
        self.prop = at_most(self.lower, self.upper, [1], self.limit)
        self.result = distbab.verify(self.layers, self.prop, proof=path, track=False, **options)


@pytest.fixture(autouse=True)
def start_with_wedges(monkeypatch):
    monkeypatch.setattr(strategy, "search_seconds", lambda *_: 0.0)
    monkeypatch.setattr(strategy, "LADDER", strategy.LADDER[:1])


def test_a_proof_needs_its_wedges_and_no_damage_proves_a_false_claim(tmp_path):
    wedged = Wedged(tmp_path / "proof")
    content = (tmp_path / "proof").read_bytes()
    assert rejection(wedged.layers, wedged.prop, content) is None
    records = take_apart(content)
    for kind, arrays in records:
        if kind == "wedges":
            arrays["slope"][:] = -1
    assert rejection(wedged.layers, wedged.prop, put_together(records))

    false = at_most(wedged.lower, wedged.upper, [1], wedged.limit - 2e-3)
    for seed, how in enumerate(["flip a sign", "tighten a bound", "nan", "any number"] * 15):
        records = take_apart(content)
        assert damage([item for item in records if item[0].startswith("wedge")], np.random.default_rng(seed), how)
        assert rejection(wedged.layers, false, put_together(records))


def test_a_resumed_search_makes_them_again(tmp_path, monkeypatch):
    def stop_once_wedged(search, reply, merge=Search._merge):
        merge(search, reply)
        if len(search.job.formulation.core.wedges.neuron):
            raise Expired

    with monkeypatch.context() as patch:
        patch.setattr(Search, "_merge", stop_once_wedged)
        patch.setattr("distbab.search.pacing.MIN_SLICE", 0.0)
        assert Wedged(tmp_path / "proof", checkpoint=tmp_path).result.verdict == "timeout"
    wedged = Wedged(tmp_path / "proof", checkpoint=tmp_path)
    assert wedged.result.verdict == "unsat" and wedged.result.resumed_nodes
    content = (tmp_path / "proof").read_bytes()
    assert rejection(wedged.layers, wedged.prop, content) is None
    kinds = [kind for kind, _ in take_apart(content)]
    last_search = max(k for k, kind in enumerate(kinds) if kind == "search")
    assert {"wedges", "wedged"} <= set(kinds[last_search:])


def test_a_resume_between_searches_may_assume_the_rows_of_the_cases_left(tmp_path, monkeypatch):
    layers, lower, upper = instance(1, (25, 10, 8, 1), 0.5)
    limit = float(exact_maximum(layers, lower, upper, [1])) + 1e-3
    cases = f"(>= Y_0 {limit + 0.01!r}) (and (>= Y_0 {limit!r}) (<= (+ X_0 X_1) 0.9))"
    prop, options = vnnlib(lower, upper, 1, f"(or {cases})"), {"proof": tmp_path / "proof", "checkpoint": tmp_path}

    def stop_before_the_last_case(plan, bounds, cases, search=Plan._search_to_the_end):
        search(plan, bounds, cases[:1])
        raise Expired

    with monkeypatch.context() as patch:
        patch.setattr(Plan, "_search_for", lambda *_: False)
        patch.setattr(Plan, "_search_to_the_end", stop_before_the_last_case)
        assert distbab.verify(layers, prop, track=False, relaxation="lp", **options).verdict == "timeout"
    assert distbab.verify(layers, prop, track=False, relaxation="lp", **options).verdict == "unsat"
    assert rejection(layers, prop, options["proof"].read_bytes()) is None


@pytest.mark.parametrize("seed", range(2))
def test_the_checker_follows_the_searches_for_neuron_bounds(seed, monkeypatch):
    """A leaf may keep its parent's multipliers, which rest on the wedge of the neuron that was split."""

    def useless_below_one_split(dual, batch, certify=Dual.certify, **options):
        result = certify(dual, batch, **options)
        result.bound[np.count_nonzero(batch.phase, axis=1) > 1] = np.inf
        return result

    monkeypatch.setattr(Dual, "certify", useless_below_one_split)
    layers, lower, upper = instance(seed, (60, 30, 30, 30, 1), 0.2)
    prop, evidence = at_most(lower, upper, [1], 100), []
    neuron_bounds = NeuronBounds(load_model(layers).network, prop.regions[0], inline_workers(), evidence)
    neuron_bounds.propagate()
    tighten(neuron_bounds, 24)
    assert any(kind == "wedged_trees" for kind, _ in evidence)
    region = record("region", region=0, middle=neuron_bounds.middle, radius=neuron_bounds.radius)
    assert rejection(layers, prop, put_together([region, *evidence, record("close", cases=[0]), record("end")])) is None
