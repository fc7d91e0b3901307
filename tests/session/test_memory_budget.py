"""Real runs within small budgets."""

import gc
import json
import re
import threading
import time

import numpy as np
import pytest
from builders import at_most
from conftest import run_script
from onnx import TensorProto, helper, numpy_helper
from oracles import exact_maximum, random_instance

import distbab
from distbab.plan.plan import Plan
from distbab.pools.pool import Task
from distbab.pools.ray_actor import Actor
from distbab.pools.threads import ThreadPool
from distbab.problem import memory
from distbab.problem.memory import MIB

QUIET = {"track": False, "timeout": 120}
# The command, which then prints its own peak in KiB: `ru_maxrss` would count the parent's.
MEASURED = """
import os, re
leave = os._exit
os._exit = lambda s: (os.write(2, re.search(rb"VmHWM:\\s*\\d+", open("/proc/self/status", "rb").read())[0]), leave(s))
from distbab.cli.main import run
run()
"""


def room_for(mib):
    gc.collect()
    memory.trim()
    return memory.resident() // MIB + mib


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A network of a million neurons whose output lies in [0, 1], and a property for each of two limits on it."""
    folder, side = tmp_path_factory.mktemp("wide"), 64
    weights = {"spread": np.full((256, 1, 3, 3), 1 / 9), "gather": np.full((1, 256, 1, 1), 1 / 256)}
    nodes = [
        helper.make_node("Conv", ["x", "spread"], ["a"], pads=[1] * 4),
        helper.make_node("Relu", ["a"], ["b"]),
        helper.make_node("Conv", ["b", "gather"], ["c"]),
        helper.make_node("GlobalAveragePool", ["c"], ["y"]),
    ]
    ports = ([helper.make_tensor_value_info(n, TensorProto.FLOAT, [1, 1, k, k])] for n, k in (("x", side), ("y", 1)))
    arrays = [numpy_helper.from_array(array.astype(np.float32), name) for name, array in weights.items()]
    graph = helper.make_graph(nodes, "wide", *ports, arrays)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    (folder / "net.onnx").write_bytes(model.SerializeToString())
    for name, limit in ("safe", 2), ("unsafe", 0.1):
        (folder / name).write_text(distbab.to_vnnlib(at_most(np.zeros(side**2), np.ones(side**2), [1], limit)))
    return folder


def verify_within(folder, name, mib):
    words = "verify", folder / "net.onnx", folder / name, "--no-track", "--json", "--workers", 2, "--memory-mib", mib
    done = run_script("-c", MEASURED, *words)
    assert done.returncode == 0, done.stderr
    assert int(done.stderr.split()[-1]) / 1024 < 1.1 * mib
    return json.loads(done.stdout)


def test_a_run_stays_within_its_budget_and_its_advice_leads_to_a_verdict(wide):
    result = verify_within(wide, "safe", 180)
    assert result["verdict"] == "unknown" and "budget of 180 MiB" in result["reason"]
    for _ in range(3):
        if result["verdict"] == "unknown":
            result = verify_within(wide, "safe", int(re.search(r"try --memory-mib (\d+)", result["reason"])[1]))
    assert result["verdict"] == "unsat"


def test_a_witness_is_still_looked_for_where_the_bounds_do_not_fit(wide, monkeypatch):
    monkeypatch.setattr("distbab.bounds.scaled_network.BYTES_PER_NEURON", 2**30)
    assert distbab.verify(wide / "net.onnx", wide / "unsafe", **QUIET).verdict == "sat"
    result = distbab.verify(wide / "net.onnx", wide / "safe", **QUIET)
    assert result.verdict == "unknown" and "too small for the network's bounds" in result.reason


@pytest.fixture(scope="module")
def hard():
    rng, layers, lower, upper = random_instance(1, inputs=(9, 10), width=(30, 31), depth=(1, 2))
    row = rng.normal(size=3)
    return layers, at_most(lower, upper, row, exact_maximum(layers, lower, upper, row) + 1e-3)


def test_a_run_that_passes_its_budget_unannounced_is_ended(hard, monkeypatch):
    def grow(plan):
        held = np.ones(150 * MIB, np.uint8)
        while held.size:
            plan._dispatcher.deadline.check()
            time.sleep(0.01)

    monkeypatch.setattr(Plan, "run", grow)
    result = distbab.verify(*hard, memory_mib=room_for(100), **QUIET)
    assert result.verdict == "unknown" and "too small for this run: try --memory-mib" in result.reason


def test_a_search_with_no_room_for_nodes_still_ends_in_a_proof(hard, monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "available", lambda: 2**16)
    result = distbab.verify(*hard, proof=tmp_path / "proof", split="neuron", relaxation="lp", workers=2, **QUIET)
    assert result.verdict == "unsat" and result.nodes > 20
    assert distbab.check(*hard, tmp_path / "proof").valid


def test_an_sdp_that_does_not_fit_is_not_begun():
    _rng, layers, lower, upper = random_instance(1, inputs=(40, 41), width=(600, 601), depth=(1, 2))
    prop, options = at_most(lower, upper, [1, 0, 0], 0), {"relaxation": "sdp", "workers": 1, **QUIET}
    bracket = distbab.bound(layers, prop, "Y_0", memory_mib=room_for(100), **options)
    assert bracket.verdict == "unknown" and "too small for the SDP" in bracket.reason


class Greedy:
    """A `Job` whose tasks each take so many MiB, the first two at the same time."""

    def __init__(self):
        self._together, self._calls = threading.Barrier(2), iter(range(2))

    def start(self, worker):
        return self._take

    def _take(self, mib):
        if next(self._calls, None) is None:
            memory.require(mib * MIB, "a task")
            return mib
        self._together.wait(60)
        try:
            memory.require(mib * MIB, "a task")
        finally:
            self._together.wait(60)
        return mib


@pytest.mark.parametrize("share", [0.6, 1.5])
def test_tasks_that_do_not_fit_together_take_turns(share):
    pool, job, room = ThreadPool(2), Greedy(), 2 * room_for(0)
    with memory.limited_to(room_for(room)):
        for _ in range(2):
            pool.submit(job, Task(share * room))
        values = [reply.value for _ in range(2) for reply in pool.collect(60)]
    pool.close()
    assert [type(value) for value in values] == [float if share < 1 else memory.OverBudget] * 2


class Budget:
    def start(self, worker):
        return lambda _: memory.budget()


def test_a_task_takes_the_budget_to_an_actor():
    with memory.limited_to(12345):
        task = Task(None)
    assert Actor(0).run(0, Budget(), [0], task).value == 12345 * MIB
