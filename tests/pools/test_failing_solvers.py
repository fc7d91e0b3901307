"""Solvers and rules that fail, or are still running at the exit."""

import cvxpy as cp
import mosek
import numpy as np
import pytest
from builders import at_most
from conftest import run_script
from oracles import exact_maximum, random_instance

import distbab

Panic = type("PanicException", (BaseException,), {"__module__": "pyo3_runtime"})

EXITING = """
import time
import numpy as np
import distbab

rng = np.random.default_rng(0)
layers = [(rng.normal(size=(30, 15)), np.zeros(30)), (rng.normal(size=(1, 30)), np.zeros(1))]
box = distbab.Property.ball(np.zeros(15), 1)


class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(2)  # keeps the interpreter in its last stage while the solver returns


slow = Slow()
print(distbab.bound(layers, box, "Y_0", relaxation="sdp", solver="clarabel", timeout=4, track=False).verdict)
"""


@pytest.fixture(scope="module")
def problem():
    _, layers, lower, upper = random_instance(3, inputs=(3, 4), width=(8, 9), depth=(2, 3), outputs=1)
    return layers, at_most(lower, upper, [1], exact_maximum(layers, lower, upper, [1]) + 1e-4)


@pytest.mark.parametrize("error", [Panic("panicked"), SystemExit(3)], ids=repr)
def test_a_worker_that_is_stopped_stops_the_run(problem, error):
    def rule(_):
        raise error

    distbab.register_rule("failing", rule)
    with pytest.raises(RuntimeError, match=type(error).__name__):
        distbab.bound(*problem, np.ones(1), branching="failing", max_branches=5, track=False, timeout=60)


@pytest.mark.parametrize("error", [Panic("panicked"), mosek.Error(mosek.rescode.err_space, "no room")], ids=repr)
def test_the_search_goes_on_when_a_solver_fails(problem, error, monkeypatch):
    def fail(*_, **__):
        failures.append(error)
        raise error

    failures = []
    monkeypatch.setattr(cp.reductions.solvers.solving_chain.SolvingChain, "solve_via_data", fail)
    assert distbab.verify(*problem, solver="clarabel", track=False, timeout=60).verdict == "unsat"
    assert failures


def test_a_program_exits_cleanly_after_a_solve_has_timed_out():
    done = run_script("-c", EXITING)
    assert (done.returncode, done.stdout) == (0, "timeout\n"), done.stderr
