"""Runs under way, killed and resumed, in a real MLflow store."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from argparse import Namespace

import numpy as np
import pytest
from builders import vnnlib_text
from conftest import EXAMPLE, ROOT
from oracles import random_layers

import distbab
from distbab.cli.store import upload as upload_command
from distbab.formats.onnx.dense import dense_onnx
from distbab.formats.sources import load_property
from distbab.problem.errors import InputError
from distbab.problem.settings import Settings
from distbab.session import session as sessions
from distbab.session.batch import run_batch
from distbab.session.session import Session
from distbab.tracking import links
from distbab.tracking.follower import Follower
from distbab.tracking.spool import JOURNAL, SILENT_SECONDS, Entry, Journal, read_entry, waiting_keys
from distbab.tracking.store import tracking_uri
from distbab.tracking.upload import Store


@pytest.fixture
def store(tmp_path, monkeypatch):
    """That of all tests, with waiting runs of this test's own."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setenv("DISTBAB_HOME", str(tmp_path))
    monkeypatch.setattr(sessions, "SECONDS_BEFORE_LIVE", 0)
    return Store()


@pytest.fixture
def endless(tmp_path):
    (tmp_path / "big.onnx").write_bytes(dense_onnx(random_layers(np.random.default_rng(0), [60, 300, 1], 0.05)))
    (tmp_path / "big.vnnlib").write_text(vnnlib_text([-1] * 60, [1] * 60, 1, "(>= Y_0 7)"))
    return tmp_path / "big.onnx", tmp_path / "big.vnnlib"


def eventually(condition):
    give_up = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.2)
    return found


def runs_of(store, experiment, condition=""):
    return store.client.search_runs([store.experiment_id(experiment)], condition)


def history(store, run, metric):
    points = store.client.get_metric_history(run.info.run_id, metric)
    return [point.value for point in sorted(points, key=lambda point: point.timestamp)]


def test_a_killed_run_keeps_its_metrics_and_the_resumed_one_points_to_it(store, endless, tmp_path, monkeypatch):
    options = {"relaxation": "lp", "workers": 1, "checkpoint": str(tmp_path / "saved"), "experiment": "killed"}
    program = f"""
import distbab.session.run, distbab.session.session
distbab.session.session.SECONDS_BEFORE_LIVE, distbab.session.run.SECONDS_BETWEEN_SAVES = 0, 1
distbab.verify(*{tuple(map(str, endless))}, **{options})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as driver:
        try:
            (run,) = eventually(lambda: runs_of(store, "killed", "metrics.nodes > 1"))
            assert (run.info.status, run.data.tags["verdict"]) == ("RUNNING", "running")
            assert run.info.run_name == "worst-case lp workers=1: big.onnx big.vnnlib"
            eventually(lambda: history(store, run, "nodes")[-1] > run.data.metrics["nodes"])
            eventually((tmp_path / "saved/checkpoint.npz").exists)
            (key,) = waiting_keys()
            written = [value for name, value, *_ in read_entry(key).journal_from(0)[0] if name == "open_nodes"]
        finally:
            driver.kill()
    (killed,) = eventually(lambda: runs_of(store, "killed", "attributes.status = 'KILLED'"))
    assert killed.data.tags["verdict"] == "killed" and killed.data.metrics["workers"] == 1
    assert set(history(store, killed, "open_nodes")) >= set(written)
    monkeypatch.syspath_prepend(ROOT / "dashboards")
    with pytest.raises(InputError, match="is killed"):
        importlib.import_module("sources").load_results([run.info.run_id])
    bounds = history(store, killed, "global_bound")
    assert bounds[0] > bounds[-1] > 0

    untracked = distbab.verify(*endless, **options, max_branches=1, track=False)
    resumed = store.client.get_run(distbab.verify(*endless, **options, max_branches=1).run_id)
    assert untracked.resumed_nodes and resumed.data.tags["resumed_from"] == run.info.run_id
    assert run.info.run_id in resumed.data.tags["mlflow.note.content"]


def test_a_live_run_ends_as_the_same_run_with_its_answer(store, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(links, "is_command", True)

    def read_once_it_shows():
        eventually(lambda: runs_of(store, "answered", "attributes.status = 'RUNNING'"))
        return load_property(EXAMPLE[1])

    with Session(Settings(experiment="answered", branching="k-fsb")) as session:
        result = session.log(*session.verify(EXAMPLE[0], read_once_it_shows))
    (run,) = runs_of(store, "answered")
    assert (run.info.run_id, run.info.status, run.data.tags["verdict"]) == (result.run_id, "FINISHED", "unsat")
    assert run.info.run_name.startswith("k-fsb: wisconsin.onnx") and not waiting_keys()
    assert (run.data.metrics["nodes"], run.data.metrics["seconds"]) == (result.nodes, result.seconds)
    assert run.data.metrics["open_nodes"] == 0 > run.data.metrics["global_bound"]
    assert (
        f"http://127.0.0.1:5000/#/experiments/{run.info.experiment_id}/runs/{result.run_id}" in capsys.readouterr().err
    )


def test_a_lists_runs_appear_one_by_one_and_an_error_fails_only_its_own(store):
    def fail_once_the_other_shows():
        eventually(lambda: runs_of(store, "list", "tags.verdict = 'unsat' and attributes.status = 'FINISHED'"))
        eventually(lambda: runs_of(store, "list", "tags.verdict = 'running'"))
        eventually(lambda: runs_of(store, "list", "metrics.answered = 1 and attributes.status = 'RUNNING'"))
        raise InputError("it cannot be read")

    with Session(Settings(experiment="list", workers=2)) as session:
        questions = [session.question(*EXAMPLE), session.question(EXAMPLE[0], fail_once_the_other_shows)]
        done = run_batch(session, "two", questions)
    children = store.children(parent := store.client.get_run(done.run_id))
    assert (parent.info.status, parent.data.metrics["answered"]) == ("FINISHED", 2)
    assert sorted((run.info.status, run.data.tags["verdict"]) for run in children) == [
        ("FAILED", "failed"),
        ("FINISHED", "unsat"),
    ]


def test_ctrl_c_ends_a_run_as_killed(store, monkeypatch):
    monkeypatch.setenv("DISTBAB_UPLOAD", "later")
    stopped = threading.Event()

    def interrupt(_):
        stopped.set()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Session(Settings(), interrupt) as session:
        session.verify(EXAMPLE[0], lambda: stopped.wait() and load_property(EXAMPLE[1]))
    (key,) = waiting_keys()
    assert json.loads((read_entry(key).folder / "run.json").read_text())["status"] == "KILLED"


def under_way(experiment, host=None):
    entry = Entry(experiment, "a run", time.time(), tags={"command": "verify", "host": host or os.uname().nodename})
    journal = Journal(entry)
    entry.save()
    journal.add([("nodes", 1, time.time(), 1)])
    return entry, journal


def test_the_ui_follows_waiting_runs_and_leaves_them_waiting(store, capsys):
    (entry, journal), follower = under_way("followed"), Follower(store, "http://127.0.0.1:1")
    follower.look()
    (run,) = runs_of(store, "followed")
    assert run.info.status == "RUNNING" and f"/runs/{run.info.run_id}/" in capsys.readouterr().err
    journal.add([("nodes", 2, time.time() + 1, 2)])
    with open(entry.folder / JOURNAL, "a") as file:
        file.write('[["nodes", 3')  # it dies in the middle of a line
    journal.close()
    follower.look()
    (run,) = runs_of(store, "followed")
    assert run.info.status == "KILLED" and history(store, run, "nodes") == [1, 2] and waiting_keys() == [entry.key]
    assert upload_command(Namespace(folder=None)) == 0
    assert len(runs_of(store, "followed")) == 1 and not waiting_keys()


def test_another_machines_run_is_fetched_while_it_runs_and_again_at_its_end(store, tmp_path):
    entry, journal = under_way("fetched", "elsewhere")
    journal.close()

    def fetched(age):
        for path in (tmp_path / "copy").glob("*/*"):
            os.utime(path, (time.time() - age,) * 2)
        assert upload_command(Namespace(folder=tmp_path / "copy")) == 0
        (run,) = runs_of(store, "fetched")
        return run.info.status

    shutil.move(tmp_path / "pending", tmp_path / "copy")
    assert [fetched(age) for age in (0, 2 * SILENT_SECONDS, 0)] == ["RUNNING", "KILLED", "RUNNING"]
    saved = tmp_path / "copy" / entry.key / "run.json"
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"ended_at": time.time()}))
    assert fetched(0) == "FINISHED" and not waiting_keys()
