"""A relaxation is one class and one entry in the table."""

import numpy as np
import pytest
from builders import at_most
from oracles import exact_maximum, random_instance

import distbab
from distbab.bounds.cases import first_case
from distbab.pools.handle import PoolHandle
from distbab.pools.inline import InlinePool
from distbab.problem.settings import Settings
from distbab.relax.lagrangian import case_bound
from distbab.relax.nodes import Bounded
from distbab.relax.relaxation import Relaxation
from distbab.relax.table import RELAXATIONS, Entry
from distbab.search.tree import LABELS
from distbab.session.session import Session


@pytest.mark.parametrize("pool", ["inline", "threads", "ray"])
def test_a_toy_relaxation_runs_on_every_pool(pool, monkeypatch, tmp_path):
    class Intervals(Relaxation):  # local, so that Ray sends the class itself
        def bound(self, nodes, cutoff, deadline, evidence=None):
            core, case, found = self.core, first_case(nodes.cases), []
            for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
                roles = self.cases.roles[case[node]]
                found.append(case_bound(core, roles, lower, upper, np.zeros(core.neurons), np.ones(len(roles))))
                if evidence is not None and found[-1].bound < cutoff:
                    evidence.append(found[-1].as_leaf(nodes.id[node], case[node]))
            bounds, c = np.array([f.bound for f in found]), np.array([f.c for f in found])
            return Bounded(bounds, np.sign(c[:, : core.inputs]), case, c[:, core.inputs :])

    monkeypatch.setitem(RELAXATIONS, "intervals", Entry("intervals", ("native",), ("neuron",), Intervals))
    if pool == "inline":
        monkeypatch.setattr(PoolHandle, "open", lambda *_: InlinePool())
    _, layers, lower, upper = random_instance(3, inputs=(3, 4), width=(8, 9), depth=(2, 3), outputs=1)
    prop = at_most(lower, upper, [1], exact_maximum(layers, lower, upper, [1]) + 1e-4)
    options = {"address": "local" if pool == "ray" else None, "workers": 2, "track": False, "proof": tmp_path / "p"}
    with Session(Settings(relaxation="intervals", timeout=120, **options)) as session:
        result, record = session.verify(layers, prop)
    assert result.verdict == "unsat" and distbab.check(layers, prop, tmp_path / "p").valid
    assert LABELS.index(Intervals.label) in record.nodes["relaxation"]
