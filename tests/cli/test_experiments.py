"""The parts of the paper's experiments, in this process."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from builders import at_most
from conftest import ROOT
from oracles import exact_maximum, random_instance, random_layers

from distbab.cli.journal import Journal
from distbab.formats.sources import load_model
from distbab.pools.inline import InlinePool
from distbab.pools.pool import Task
from distbab.problem.errors import InputError
from distbab.problem.settings import Settings
from distbab.session.session import Session


def test_a_journal_survives_a_kill_and_keeps_other_options_apart(tmp_path):
    Journal(path := tmp_path / "journal", Settings()).add(("first", 1), 0)
    with path.open("a") as file:
        file.write('{"question": ["cut sh')
    Journal(path, Settings()).add(("second", 2), "open")
    journal = Journal(path, Settings())
    assert [journal.get(key) for key in (("first", 1), ("second", 2), ("third", 3))] == [0, "open", None]
    assert Journal(path, Settings(seed=1)).get(("first", 1)) is None
    assert Journal(path, Settings(rounding="float32")).get(("first", 1)) is None

    (other := tmp_path / "table.csv").write_text("a,b")
    with pytest.raises(InputError, match="not a journal"):
        Journal(other, Settings())
    assert other.read_text() == "a,b"


def test_the_rules_close_a_true_claim_by_the_same_nodes_each_time_and_never_a_false_one():
    script = SimpleNamespace(**runpy.run_path(str(ROOT / "jobs/paper_rules.py")))
    rng, layers, lower, upper = random_instance(1, inputs=(7, 8), width=(14, 15), depth=(2, 3))
    maximum = exact_maximum(layers, lower, upper, row := rng.normal(size=3))

    def nodes(limit):
        found = script.compared(load_model(layers), at_most(lower, upper, row, limit), Settings(split="neuron"), 500)
        return {rule: [count for count, _ in its["closed"]] for rule, its in found.items()}

    first = nodes(maximum + 0.5)
    assert first == nodes(maximum + 0.5) and tuple(first) == script.RULES
    assert all(len(counts) == 1 and counts[0] > 1 for counts in first.values())
    assert not any(nodes(maximum - 0.1).values())


def test_the_sdp_after_the_lp_certifies_only_true_claims():
    script = SimpleNamespace(**runpy.run_path(str(ROOT / "jobs/paper_certified.py")))
    layers, x = random_layers(rng := np.random.default_rng(0), [12, 30, 2]), rng.normal(size=(1, 12))
    model, radii = load_model(layers), (0.1, 0.2, 0.3, 0.8)
    y = model.run(x[0]).argmax(keepdims=True)
    with Session(Settings(workers=1, track=False)) as session:
        trial = script.Trial(session, Journal(None, session.settings), "MNIST", model, x, y)
        trial.radii = radii
        trial.run("LP, worst-case", 1, 0)
        certified = [radius for radius in radii if trial._holds_against_each_rival(0, radius)]
    assert {radius for radius in radii if trial.found[0, radius, "LP, worst-case"] == 0} <= set(certified) < set(radii)
    assert exact_maximum(layers, x[0] - max(certified), x[0] + max(certified), 1 - 2 * np.eye(2)[y[0]]) < 0


def test_ctrl_c_in_a_task_on_the_callers_thread_is_no_fault():
    class Interrupted:
        def start(self, worker):
            raise KeyboardInterrupt

    (pool := InlinePool()).submit(Interrupted(), Task(None))
    with pytest.raises(KeyboardInterrupt):
        pool.collect(0)
