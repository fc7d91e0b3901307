"""Deleted experiments, runs that cannot be uploaded, and stores with many experiments."""

import time
from argparse import Namespace

import pytest

from distbab.cli.store import upload as upload_command
from distbab.problem.errors import InputError, InputWarning
from distbab.tracking import upload
from distbab.tracking.spool import Entry
from distbab.tracking.store import tracking_uri
from distbab.tracking.tracker import Tracker
from distbab.tracking.upload import Store


@pytest.fixture
def store(tmp_path, monkeypatch):
    """That of all tests, with waiting runs of this test's own."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setenv("DISTBAB_HOME", str(tmp_path))
    return Store()


def waiting(experiment, name, metric="nodes"):
    entry = Entry(experiment, name, time.time(), time.time(), metrics=[(metric, 1.0, time.time(), 0)])
    with entry.saving() as folder:
        (folder / "report.html").write_text(name)
    return entry


def experiment_of(store, run_name):
    run = store.find_run(run_name)
    assert run.info.status == "FINISHED" and store.artifact(run, "report.html") == run_name.encode()
    return store.client.get_experiment(run.info.experiment_id).name


def test_runs_of_a_deleted_experiment_go_to_a_new_one(store, tmp_path):
    deleted = store.client.create_experiment("gone")
    store.client.delete_experiment(deleted)
    waiting("gone", "orphan"), waiting("kept", "later")
    with pytest.warns(InputWarning, match="'gone' is deleted, so its runs go to 'gone-2'"):
        assert upload_command(Namespace(folder=None)) == 0
    assert [experiment_of(store, name) for name in ("orphan", "later")] == ["gone-2", "kept"]
    assert store.client.get_experiment(deleted).lifecycle_stage == "deleted"
    assert not list((tmp_path / "pending").iterdir())


def test_an_experiment_is_deleted_while_a_group_runs(store):
    tracker = Tracker("brief")
    group = tracker.start_group("bench", "outlives", {})
    tracker.wait()
    store.client.delete_experiment(store.client.get_experiment_by_name("brief").experiment_id)
    tracker.end_group(group, {}, {"report.html": "outlives"})
    with pytest.warns(InputWarning, match="'brief-2'"):
        tracker.close()
    assert experiment_of(store, "outlives") == "brief-2"


def test_bad_waiting_runs_are_kept_and_hold_up_no_other(store, tmp_path):
    bad = [waiting("mixed", "torn"), waiting("mixed", "refused", metric="no*such*name"), waiting("", "nameless")]
    (bad[0].folder / "run.json").write_text('{"version": 1, "exper')
    waiting("mixed", "sound")
    with pytest.warns(InputWarning) as warned, pytest.raises(InputError, match="3 could not be uploaded"):
        upload_command(Namespace(folder=None))
    assert experiment_of(store, "sound") == "mixed"
    assert set((tmp_path / "pending").iterdir()) == {entry.folder for entry in bad}
    assert all(any(entry.key in str(warning.message) for warning in warned) for entry in bad)


def test_a_refused_run_does_not_stop_a_command_from_logging(store):
    tracker = Tracker("mixed")
    for name, metric in ("first", "no*such*name"), ("second", "nodes"):
        group = tracker.start_group("bench", name, {})
        tracker.end_group(group, {metric: 1}, {"report.html": name})
    with pytest.warns(InputWarning, match="did not take the run"):
        tracker.close()
    assert experiment_of(store, "second") == "mixed"


def test_every_page_of_experiments_is_read(store, monkeypatch):
    monkeypatch.setattr(upload, "PAGE_SIZE", 2)
    for k in range(5):
        store.upload(waiting(f"page {k}", f"run {k}"))
    assert [experiment_of(store, f"run {k}") for k in range(5)] == [f"page {k}" for k in range(5)]
