"""Learning nogoods: against truth tables and an exact MILP, with proofs that fail for a false twin."""

import itertools
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from builders import at_most
from conftest import SEEDS
from corruption import put_together, rejection, take_apart
from formulas import as_instance, is_satisfiable, random_clauses
from oracles import exact_maximum, random_instance

import distbab
from distbab.formats.vnnlib.reader import parse_property
from distbab.proof.nogoods import check_derivation
from distbab.proof.reader import Rejected
from distbab.relax import table
from distbab.relax.learning import relaxation
from distbab.relax.learning.nogoods import Nogoods


@pytest.fixture
def learns(monkeypatch):
    """From the first node on, and for as long as it takes."""
    monkeypatch.setitem(table.RELAXATIONS, "escalating", table.LEARNING._replace(relaxation="auto"))
    monkeypatch.setattr(relaxation, "SECONDS", 1000.0)


def formula(seed, variables=9, count=42):
    clauses = random_clauses(np.random.default_rng(seed), variables, count)
    layers, text = as_instance(clauses)
    return clauses, layers, parse_property(text)


@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_nogoods_agree_with_a_truth_table(seed):
    """Lemmas come only once they are violated, as they do from the LP, or half of them at the start."""
    rng, n = np.random.default_rng(seed), 10
    lemmas = [
        (2 * rng.choice(n, size, replace=False) + rng.integers(2, size=size)).tolist()
        for size in rng.choice([1, 2, 3, 4], 40, p=[0.02, 0.1, 0.68, 0.2])
    ]
    given = [2 * neuron + int(rng.integers(2)) for neuron in range(seed % 3)]
    worlds = [{2 * k + bit for k, bit in enumerate(bits)} for bits in itertools.product([0, 1], repeat=n)]
    possible = [world for world in worlds if world >= set(given) and not any(world >= set(lemma) for lemma in lemmas)]
    nogoods = Nogoods(n, given)
    for neuron in range(n):
        nogoods.invite(neuron, is_active=True)
    nogoods.add_lemmas(lemmas[: seed % 2 * 20])
    while not nogoods.is_refuted:
        if not nogoods.decide():
            world = {2 * k + int(side > 0) for k, side in enumerate(nogoods.phase)}
            if not (violated := [lemma for lemma in lemmas if world >= set(lemma)]):
                assert world in possible
                return
            nogoods.add_lemmas(violated[: 1 + seed % 4])
    assert not possible and nogoods.derivation().derived[-1] == []


@pytest.mark.parametrize("seed", range(4 * SEEDS))
def test_formulas_agree_with_a_truth_table(learns, seed, tmp_path):
    clauses, layers, prop = formula(seed)
    result = distbab.verify(layers, prop, split="neuron", attack=False, proof=tmp_path / "proof", track=False)
    assert result.verdict == ("sat" if is_satisfiable(clauses) else "unsat")
    if result.verdict == "unsat":
        assert distbab.check(layers, prop, tmp_path / "proof").valid


@pytest.mark.parametrize("seed", range(3 * SEEDS))
def test_deep_networks_agree_with_a_milp(learns, seed, tmp_path):
    rng, layers, lower, upper = random_instance(seed, inputs=(3, 5), width=(5, 8), depth=(2, 4))
    row, options = rng.normal(size=3), {"split": "neuron", "attack": False, "track": False}
    true, false = (at_most(lower, upper, row, exact_maximum(layers, lower, upper, row) + by) for by in (1e-4, -1e-4))
    assert distbab.verify(layers, false, **options).verdict == "sat"
    assert distbab.verify(layers, true, proof=tmp_path / "proof", **options).verdict == "unsat"
    content = (tmp_path / "proof").read_bytes()
    assert rejection(layers, true, content) is None and rejection(layers, false, content)


def test_a_node_that_takes_too_long_is_split_and_its_lemmas_are_kept(learns, monkeypatch, tmp_path):
    search = relaxation.Learning._search

    def only_below_the_root(self, case, phase, deadline):
        found = search(self, case, phase, deadline)
        return found if np.count_nonzero(phase) >= 2 else relaxation.Outcome()

    monkeypatch.setattr(relaxation.Learning, "_search", only_below_the_root)
    _, layers, prop = formula(0, count=60)
    assert distbab.verify(layers, prop, split="neuron", proof=tmp_path / "proof", track=False).verdict == "unsat"
    records = take_apart((tmp_path / "proof").read_bytes())
    assert sum(kind == "nogoods" for kind, _ in records) > 1 and not rejection(layers, prop, put_together(records))


def test_the_default_settings_refute_a_formula_that_no_tree_would(tmp_path):
    """Twelve variables contradict each other, among sixty that the worst-case rule cannot tell from them."""
    rng, clauses = np.random.default_rng(0), np.zeros((200, 60))
    clauses[:110, :48], clauses[110:, 48:] = random_clauses(rng, 48, 110), random_clauses(rng, 12, 90)
    assert not is_satisfiable(clauses[110:, 48:])
    layers, prop = (instance := as_instance(clauses))[0], parse_property(instance[1])
    assert distbab.verify(layers, prop, proof=tmp_path / "proof", timeout=200, track=False).verdict == "unsat"
    content = (tmp_path / "proof").read_bytes()
    assert b'["nogoods"' in content and rejection(layers, prop, content) is None


def test_no_damage_makes_a_proof_hold_for_a_satisfiable_formula(learns, tmp_path):
    rng, (clauses, layers, prop) = np.random.default_rng(0), formula(0, count=60)
    distbab.verify(layers, prop, split="neuron", proof=tmp_path / "proof", track=False)
    content = (tmp_path / "proof").read_bytes()
    for name, reason in {"phase": "not below 0", "hints": "does not follow", "lam": "not below 0"}.items():
        records = take_apart(content)
        next(arrays for kind, arrays in records if kind == "nogoods")[name][:] = 0
        assert reason in rejection(layers, prop, put_together(records))

    # With a threshold this low every assignment meets the case, and the bounds on the neurons still hold.
    twin = parse_property(as_instance(clauses)[1].replace("(>= Y_0 0)", "(>= Y_0 -60)"))
    for _ in range(30 * SEEDS):
        records = take_apart(content)
        arrays = next(arrays for kind, arrays in records if kind == "nogoods")
        values = arrays[rng.choice(["phase", "sizes", "literals", "steps", "hints", "gamma", "case"])].reshape(-1)
        values[rng.integers(len(values))] += rng.choice([-1, 1])
        assert rejection(layers, twin, put_together(records))


@pytest.mark.parametrize(
    ("lemmas", "derived", "hints", "holds"),
    [
        ([[1, 0], [-1, 0]], [[]], [[0, 1]], True),
        ([[1, 0], [-1, 0]], [[1]], [[0]], False),  # it does not end with the empty nogood
        ([[1, 0], [0, -1]], [[]], [[0, 1]], False),
        ([[1, 1], [-1, -1]], [[]], [[0, 1]], False),
        ([[1, 0]], [[]], [[1]], False),  # it rests on itself
    ],
)
def test_the_checker_follows_only_unit_steps(lemmas, derived, hints, holds):
    record = SimpleNamespace(
        phase=np.array(lemmas),
        sizes=np.array(list(map(len, derived))), literals=np.array([*itertools.chain(*derived)]),
        steps=np.array(list(map(len, hints))), hints=np.array([*itertools.chain(*hints)]),
    )  # fmt: skip
    with nullcontext() if holds else pytest.raises((Rejected, IndexError)):
        check_derivation(record, np.zeros(2))
