"""Lost, late and repeated tasks, dead workers and drivers, and checkpoints."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from builders import at_most, check_tree, vnnlib_text
from conftest import ROOT, SEEDS, run_cli
from oracles import exact_maximum, random_instance, random_layers

import distbab
from distbab.formats.onnx.dense import dense_onnx
from distbab.plan import checkpoint
from distbab.pools import dispatch
from distbab.pools.handle import PoolHandle
from distbab.pools.pool import Lost
from distbab.pools.worker import Worker
from distbab.problem.deadline import Expired
from distbab.problem.settings import Settings
from distbab.search import driver, pacing
from distbab.search.frontier import BoundedFrontier
from distbab.search.goals import Maximise
from distbab.search.tree import State
from distbab.session.session import Session

QUIET = {"track": False, "timeout": 120}


class Unreliable:
    """Three real workers, whose replies are dropped, held back or sent twice."""

    size = vacancies = 3

    def __init__(self, seed):
        self._random, self._workers, self._held = random.Random(seed), [Worker(k) for k in range(3)], []
        self._died_on = set()

    def submit(self, job, task):
        fate, worker = (
            self._random.choice(["lost", "died", "late", "twice", "fine", "fine"]),
            self._random.choice(self._workers),
        )
        if fate == "died" and task.id not in self._died_on:
            self._died_on.add(task.id)
            self._held.append((0, Lost(task.id, "killed by the test")))
        elif fate != "lost":
            reply = worker.run(job, task)
            self._held += [(time.monotonic() + 0.03 * (fate == "late"), reply)] * (1 + (fate == "twice"))

    def collect(self, seconds):
        time.sleep(0.001)
        now = time.monotonic()
        due, self._held = [item for at, item in self._held if at <= now], [pair for pair in self._held if pair[0] > now]
        return self._random.sample(due, len(due))

    def close(self):
        pass


@pytest.fixture(scope="module")
def hard():
    rng, layers, lower, upper = random_instance(1, inputs=(7, 8), width=(14, 15), depth=(2, 3))
    row = rng.normal(size=3)
    maximum = exact_maximum(layers, lower, upper, row)
    return layers, at_most(lower, upper, row, maximum + 1e-3), at_most(lower, upper, row, maximum - 1e-3)


@pytest.fixture
def slow(tmp_path):
    """A search of some seconds that ends in `unsat`."""
    (tmp_path / "net.onnx").write_bytes(dense_onnx(random_layers(np.random.default_rng(0), [30, 100, 1], bias=0.05)))
    (tmp_path / "prop.vnnlib").write_text(vnnlib_text([-1] * 30, [1] * 30, 1, "(>= Y_0 4.7)"))
    return [tmp_path / "net.onnx", tmp_path / "prop.vnnlib", "--relaxation", "lp", "--no-track", "--json"]


def assert_complete(nodes):
    check_tree(nodes)
    assert not np.isin(nodes["state"], (State.OPEN, State.UNDECIDED)).any()


def start(*words, seconds_between_saves=0.2):
    code = "import distbab.session.run as a, distbab.cli.main as m"
    code += f"; a.SECONDS_BETWEEN_SAVES = {seconds_between_saves}; m.run()"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, words)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def wait_until(condition, process):
    while not (value := condition()):
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)
    return value


def saved_nodes(folder):
    return len(np.load(folder / "checkpoint.npz")["nodes"]) if (folder / "checkpoint.npz").exists() else 0


@pytest.mark.parametrize("seed", range(10 * SEEDS))
def test_an_unreliable_pool_changes_nothing(seed, hard, monkeypatch, tmp_path):
    monkeypatch.setattr(dispatch, "OVERDUE_SECONDS", 0.005)
    monkeypatch.setattr(pacing, "MAX_SLICE", 0.002)
    if seed % 2:  # as in a large pool, most open nodes come back dormant
        monkeypatch.setattr(pacing, "SMALL_POOL", 1)
        monkeypatch.setattr(pacing, "WARM_NODES", 12 if seed % 3 else 96)
        monkeypatch.setattr(pacing, "LONG_SLICE", 0.0)
        monkeypatch.setattr(pacing, "SLICE_PER_WORKER", 0.0)
    monkeypatch.setattr(PoolHandle, "open", lambda *_: Unreliable(seed))
    layers, prop, verdict = hard[0], *((hard[1], "unsat") if seed % 4 else (hard[2], "sat"))
    with Session(
        Settings(split=["input", "neuron"][seed % 3 > 0], attack=False, proof=tmp_path / "proof", **QUIET)
    ) as session:
        result, record = session.verify(layers, prop)
    assert result.verdict == verdict
    check_tree(record.nodes)
    if verdict == "unsat":
        assert_complete(record.nodes)
        assert distbab.check(layers, prop, tmp_path / "proof").valid


@pytest.mark.parametrize("split", ["input", "neuron"])
def test_a_tiny_frontier_loses_no_node(split, hard, monkeypatch, tmp_path):
    real = BoundedFrontier.__init__
    monkeypatch.setattr(BoundedFrontier, "__init__", lambda self, nodes, _, revive: real(self, nodes, 1000, revive))
    monkeypatch.setattr(pacing, "MAX_SLICE", 0.001)
    with Session(Settings(split=split, attack=False, proof=tmp_path / "proof", **QUIET)) as session:
        assert session.verify(hard[0], hard[2])[0].verdict == "sat"
        assert_complete(session.verify(*hard[:2])[1].nodes)
    assert distbab.check(*hard[:2], tmp_path / "proof").valid


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"split": "neuron"}, {"split": "neuron", "workers": 1}),
        ({"split": "neuron"}, {"solver": "highs"}),
        ({"split": "neuron"}, {"split": "input"}),
        ({"split": "input"}, {"split": "input"}),
        ({"branching": "sdp-multilayer"}, {"split": "neuron"}),
    ],
)
def test_resuming_with_other_settings(first, then, hard, tmp_path):
    files = {"checkpoint": tmp_path / "saved", "proof": tmp_path / "proof"}
    stopped = distbab.verify(*hard[:2], max_branches=8, **first, **files, **QUIET)
    assert stopped.verdict == "unknown" and not files["proof"].exists()
    for _ in range(2):  # the second finds it finished
        with Session(Settings(**then, **files, **QUIET)) as session:
            result, record = session.verify(*hard[:2])
        assert (result.verdict, result.resumed_nodes) == ("unsat", stopped.nodes)
        assert_complete(record.nodes)
        assert distbab.check(*hard[:2], files["proof"]).valid
        stopped = result


def test_many_short_runs_add_up_to_a_bound(hard, tmp_path):
    whole, uppers = distbab.bound(*hard[:2], "Y_0", split="neuron", **QUIET), []
    for budget in 3, 10, 30, None:
        part = distbab.bound(*hard[:2], "Y_0", split="neuron", max_branches=budget, checkpoint=tmp_path, **QUIET)
        uppers.append(part.upper)
    assert uppers == sorted(uppers, reverse=True)
    assert (part.verdict, part.lower) == ("optimal", pytest.approx(whole.lower, abs=1e-4))


def test_a_resumed_bound_holds_if_its_best_point_fails_the_replay(tmp_path, monkeypatch):
    """`relu(-x)`, and neurons that cancel but loosen the bounds on the right. The root clips the maximum off."""
    hidden = np.array([-1.0, *[1] * 6])[:, None], np.repeat([0, -0.25, -0.5, -0.75], [1, 2, 2, 2])
    layers, box = [hidden, (np.array([[1.0, *[8, -8] * 3]]), np.zeros(1))], distbab.Property.box([-1], [1])
    options = {"split": "input", "gap": 0.1, "checkpoint": tmp_path, **QUIET}
    stopped = distbab.bound(layers, box, "Y_0", max_branches=1, **options)
    assert (stopped.verdict, stopped.lower) == ("unknown", 1)
    offer = Maximise.offer
    monkeypatch.setattr(Maximise, "offer", lambda goal, region, x: offer(goal, region, x) if x[0] > -0.5 else None)
    resumed = distbab.bound(layers, box, "Y_0", **options)
    assert resumed.resumed_nodes and resumed.lower < 1 <= resumed.upper


def test_a_damaged_or_foreign_checkpoint_is_refused_and_kept(hard, tmp_path):
    distbab.verify(*hard[:2], max_branches=5, checkpoint=tmp_path, **QUIET)
    good = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(distbab.InputError, match="another network, property or command"):
        distbab.verify(hard[0], hard[2], checkpoint=tmp_path, **QUIET)
    assert (tmp_path / "checkpoint.npz").read_bytes() == good
    middle = good.index(b"nodes.npy") + 700
    for damaged in b"", good[:-30], good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]:
        (tmp_path / "checkpoint.npz").write_bytes(damaged)
        with pytest.raises(distbab.InputError, match="damaged"):
            distbab.verify(*hard[:2], checkpoint=tmp_path, **QUIET)
        assert (tmp_path / "checkpoint.npz").read_bytes() == damaged


def test_a_full_disk_keeps_the_last_checkpoint(hard, tmp_path):
    distbab.verify(*hard[:2], max_branches=5, checkpoint=tmp_path, **QUIET)
    good = (tmp_path / "checkpoint.npz").read_bytes()
    (tmp_path / "checkpoint.draft").symlink_to("/dev/full")
    with pytest.warns(distbab.InputWarning, match="No space left"):
        assert distbab.verify(*hard[:2], checkpoint=tmp_path, **QUIET).verdict == "unsat"
    assert (tmp_path / "checkpoint.npz").read_bytes() == good


def test_two_runs_cannot_share_a_folder(hard, tmp_path):
    held = checkpoint.Checkpoint(tmp_path, "")
    with pytest.raises(distbab.InputError, match="another run"):
        distbab.verify(*hard[:2], checkpoint=tmp_path, **QUIET)
    held.close()


def test_a_batch_resumes(hard, tmp_path):
    for resumed in False, True:
        with Session(Settings(checkpoint=tmp_path, attack=False, **QUIET)) as session:
            answers = sorted(session.ask_all(session.question(hard[0], prop) for prop in hard[1:]))
        assert [(a.outcome.verdict, a.outcome.resumed_nodes > 0) for a in answers] == [
            ("unsat", resumed),
            ("sat", resumed),
        ]


@pytest.mark.parametrize(("version", "nodes"), [(1, 11), (2, 32), (3, 9)])
def test_files_from_each_release_still_open(version, nodes, tmp_path):
    shutil.copytree(ROOT / f"tests/released/{version}", tmp_path, dirs_exist_ok=True)
    files = tmp_path / "net.onnx", tmp_path / "prop.vnnlib"
    assert distbab.check(*files, tmp_path / "proof.bin").valid
    result = distbab.verify(*files, checkpoint=tmp_path, split="neuron", **QUIET)
    assert (result.verdict, result.resumed_nodes) == ("unsat", nodes)


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_stopped_driver_is_resumed(how, status, slow, tmp_path):
    words = ["verify", *slow, "--checkpoint", tmp_path, "--proof", tmp_path / "proof"]
    with start(*words) as process:
        wait_until(lambda: saved_nodes(tmp_path) > 100, process)
        process.send_signal(how)
        assert process.wait(60) == status
    answer = json.loads(run_cli(*words, "--workers", 1).stdout)
    assert answer["verdict"] == "unsat" and 100 < answer["resumed_nodes"] < answer["nodes"]
    assert_complete(np.load(tmp_path / "checkpoint.npz")["nodes"])
    assert distbab.check(*slow[:2], tmp_path / "proof").valid


def actors_of(process):
    return [
        child
        for child in psutil.Process(process.pid).children(recursive=True)
        if "ray::Actor" in "".join(child.cmdline())
    ]


def test_a_killed_actor_is_replaced(slow, tmp_path):
    with start("verify", *slow, "--address", "local", "--workers", 1, "--checkpoint", tmp_path) as process:
        wait_until(lambda: saved_nodes(tmp_path) > 100, process)
        (actor,) = actors_of(process)
        actor.kill()
        answer = json.loads(process.communicate(timeout=120)[0])
    assert answer["verdict"] == "unsat"
    assert [worker["pid"] == actor.pid for worker in answer["workers"]] == [True, False]
    assert_complete(np.load(tmp_path / "checkpoint.npz")["nodes"])


def test_ctrl_c_on_ray_leaves_no_process_and_threads_resume_it(slow, tmp_path):
    with start("verify", *slow, "--address", "local", "--workers", 2, "--checkpoint", tmp_path) as process:
        wait_until(lambda: saved_nodes(tmp_path) > 100, process)
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert not [left for left in psutil.wait_procs(family, timeout=10)[1] if left.status() != psutil.STATUS_ZOMBIE]
    assert json.loads(run_cli("verify", *slow, "--checkpoint", tmp_path).stdout)["verdict"] == "unsat"


def test_a_task_that_kills_its_workers_ends_in_unknown(hard):
    distbab.register_rule("fatal", lambda _: os.kill(os.getpid(), signal.SIGKILL))
    result = distbab.verify(*hard[:2], branching="fatal", address="local", workers=2, **QUIET)
    assert result.verdict == "unknown" and "died 3 times" in result.reason


def test_a_worker_with_another_version_is_refused(hard, monkeypatch):
    from distbab.pools import ray_pool

    monkeypatch.setattr(ray_pool, "installed_version", lambda: "another")
    with pytest.raises(distbab.InputError, match="another version of distbab"):
        distbab.verify(*hard[:2], address="local", workers=1, **QUIET)


def out_of_memory(*_):
    raise MemoryError


def test_no_memory_while_settling_closes_no_case(hard, monkeypatch, tmp_path):
    options = QUIET | {"checkpoint": tmp_path, "attack": False}
    with monkeypatch.context() as patch:
        patch.setattr(driver.Search, "open_cases", property(out_of_memory))
        assert distbab.verify(hard[0], hard[2], max_branches=0, **options).verdict == "unknown"
    assert distbab.verify(hard[0], hard[2], **options).verdict == "sat"


def test_no_memory_while_resuming_loses_no_node(hard, monkeypatch, tmp_path):
    maximum, options = distbab.bound(*hard[:2], "Y_0", **QUIET).lower, QUIET | {"checkpoint": tmp_path}
    distbab.bound(*hard[:2], "Y_0", max_branches=2, split="neuron", **options)
    monkeypatch.setattr(driver, "revive", out_of_memory)
    bracket = distbab.bound(*hard[:2], "Y_0", max_branches=4, split="neuron", **options)
    assert bracket.verdict == "unknown" and bracket.upper >= maximum


def test_a_clipped_tree_bounds_nothing_below_its_cutoff(monkeypatch, tmp_path):
    rng, merge = np.random.default_rng(25), driver.Search._merge
    layers = [(rng.normal(size=(b, a)) / a**0.5, rng.normal(size=b) * 0.1) for a, b in [(2, 8), (8, 8), (8, 3)]]
    problem = layers, distbab.Property.box([-1, -1], [1, 1]), [1, 0, 0]
    options = QUIET | {"checkpoint": tmp_path, "attack": False, "gap": 0.3, "workers": 1}

    def stop_before_settling(search, reply):
        merge(search, reply)
        if not search.open_count:
            raise Expired

    with monkeypatch.context() as patch:
        patch.setattr(driver.Search, "_merge", stop_before_settling)
        distbab.bound(*problem, split="input", **options)
    resumed = distbab.bound(*problem, relaxation="sdp", split="input", **options)
    assert resumed.upper >= exact_maximum(layers, -np.ones(2), np.ones(2), np.eye(3)[0]) - 1e-6


def test_a_saved_witness_outside_the_box_is_not_believed(tmp_path):
    problem = [(np.ones((1, 1)), np.zeros(1))] * 2, at_most([0], [1], [1], 2)
    distbab.verify(*problem, checkpoint=tmp_path, **QUIET)
    arrays = dict(np.load(tmp_path / checkpoint.FILE_NAME))
    facts = json.dumps(json.loads(arrays["facts"].tobytes()) | {"best_region": 0})
    arrays |= {"facts": np.frombuffer(facts.encode(), np.uint8), "best_point": np.array([5.0])}
    np.savez(tmp_path / checkpoint.FILE_NAME, **arrays)
    assert distbab.verify(*problem, checkpoint=tmp_path, **QUIET).verdict == "unsat"
