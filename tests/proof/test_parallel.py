"""A check that fails in another process or thread is never lost."""

import os
import pickle
import signal
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from corruption import Proved, accepts_a_false_claim, put_together, rejection, take_apart

from distbab.proof import neuron_bounds, parallel
from distbab.proof.listed import Listed
from distbab.proof.reader import Rejected, require


@pytest.fixture(autouse=True)
def forks(monkeypatch):
    """Every check but the first goes to a process. The list gets their ids."""
    processes, forked = [], parallel._forked
    monkeypatch.setattr(parallel, "SECONDS_PER_PROCESS", 1e-12)
    monkeypatch.setattr(parallel, "_cores", lambda: 2)
    monkeypatch.setattr(parallel, "_forked", lambda checks: processes.append(forked(checks)) or processes[-1])
    yield processes
    for process in processes:
        with pytest.raises(ChildProcessError):
            os.waitpid(process, os.WNOHANG)


def run(*checks):
    backlog = parallel.Backlog()
    try:
        for check in checks:
            backlog.add(check)
        backlog.finish()
    finally:
        backlog.close()


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_is_raised_with_its_reason(failing):
    with pytest.raises(Rejected, match=f"check {failing}"):
        run(*(partial(require, k != failing, f"check {k}") for k in range(6)))


@pytest.mark.parametrize("end", [lambda: os._exit(0), lambda: os.kill(os.getpid(), signal.SIGKILL)])
def test_a_process_that_dies_confirms_nothing(end):
    parent = os.getpid()
    with pytest.raises(Rejected, match="made again"):
        run(lambda: None, lambda: require(False, "made again") if os.getpid() == parent else end())


def test_checks_are_made_here_if_no_process_can_start(monkeypatch):
    def refuse(_):
        raise BlockingIOError

    monkeypatch.setattr(parallel, "_forked", refuse)
    with pytest.raises(Rejected, match="last"):
        run(lambda: None, lambda: None, partial(require, False, "last"))


def test_a_process_that_the_program_has_reaped_gets_no_signal(forks, monkeypatch):
    backlog, signalled = parallel.Backlog(), []
    for _ in range(2):
        backlog.add(lambda: None)
    os.waitpid(*forks, 0)
    monkeypatch.setattr(os, "kill", lambda process, _: signalled.append(process))
    backlog.close()
    assert not signalled


def test_a_process_does_not_wait_for_a_thread_that_it_has_left_behind():
    """As when a program checks two proofs at once."""
    has_begun, may_end = threading.Event(), threading.Event()

    class Stalling:
        def __getitem__(self, _):
            has_begun.set()
            may_end.wait()
            return np.zeros((1, 1))

    def values(floor):
        passes = SimpleNamespace(floor=floor, is_curve=np.zeros(1, bool), values=np.zeros((2, 1)))
        return Listed(SimpleNamespace(passes=passes, neurons=np.zeros(1, int)), *np.zeros((2, 1, 1)))._values

    def check():
        require(os.getpid() != parent, "the process was stuck")
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(5)
        values(np.zeros(1))

    parent, other = os.getpid(), threading.Thread(target=values, args=[Stalling()])
    other.start()
    try:
        has_begun.wait()
        run(lambda: None, check)
    finally:
        may_end.set()
        other.join()


def test_a_failure_on_a_thread_is_raised():
    with pytest.raises(Rejected, match="odd"):
        parallel.on_threads(lambda k: require(k != 3, "odd"), range(5), is_worth_it=True)


def test_a_proof_is_judged_as_in_one_process(forks, tmp_path):
    proved = Proved(0, tmp_path / "proof")
    assert rejection(proved.layers, proved.prop, proved.content) is None and forks
    records = take_apart(proved.content)
    last = [arrays for kind, arrays in records if kind == "boxes" and len(arrays["bound"])][-1]
    last["bound"] -= 0.5
    assert "does not follow" in rejection(proved.layers, proved.prop, put_together(records))
    assert not any(accepts_a_false_claim(proved, seed)[1] for seed in range(20))


@pytest.mark.parametrize("seed", [0, 1])  # input splits, and neuron splits
def test_later_records_change_nothing_that_a_waiting_check_holds(seed, tmp_path, monkeypatch):
    proved, waiting, checked = Proved(seed, tmp_path / "proof"), [], []

    def held(check):
        owner = getattr(check, "func", check).__self__
        return pickle.dumps([getattr(check, "args", ()), getattr(owner, "lower", None), getattr(owner, "upper", None)])

    def finish(_):
        while waiting:
            check, before = waiting.pop()
            checked.append(check())
            assert held(check) == before

    monkeypatch.setattr(parallel.Backlog, "add", lambda _, check: waiting.append((check, held(check))))
    monkeypatch.setattr(parallel.Backlog, "finish", finish)
    assert rejection(proved.layers, proved.prop, proved.content) is None and len(checked) > 1 and not waiting


def test_a_proof_is_judged_as_on_one_thread(tmp_path, monkeypatch):
    proved = Proved(0, tmp_path / "proof")
    monkeypatch.setattr(parallel, "SECONDS_PER_PROCESS", float("inf"))
    monkeypatch.setattr(neuron_bounds, "SMALL_NETWORK", 0)
    monkeypatch.setattr(neuron_bounds, "BATCH_NUMBERS", 0)
    monkeypatch.setattr(neuron_bounds, "MAX_LAYER_NUMBERS", 0)
    assert rejection(proved.layers, proved.prop, proved.content) is None
    records = take_apart(proved.content)
    last = [arrays for kind, arrays in records if kind == "boxes" and len(arrays["bound"])][-1]
    last["bound"] -= 0.5
    assert "does not follow" in rejection(proved.layers, proved.prop, put_together(records))
