"""A node table and waiting runs, as the releases wrote them."""

import json
import shutil
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from conftest import ROOT

from distbab.search.tree import NODE
from distbab.tracking.node_table import write_node_table
from distbab.tracking.spool import waiting_entries
from distbab.tracking.store import tracking_uri
from distbab.tracking.upload import Store

RELEASED = ROOT / "tests/released/1"


def test_the_node_table_has_the_documented_columns_and_values():
    table = pq.read_table(RELEASED / "nodes.parquet")
    assert table.schema.metadata[b"distbab.nodes.version"] == b"1"
    rows = table.to_pylist()
    assert [row["id"] for row in rows] == list(range(75))
    assert Counter((row["state"], row["bound"] < 0) for row in rows) == {("closed", True): 38, ("split", False): 37}
    assert Counter(row["relaxation"] for row in rows) == {"dual": 41, "none": 34}
    assert (rows[0]["parent"], rows[0]["depth"], rows[0]["seconds"] > 0) == (-1, 0, True)
    assert all(row["depth"] == rows[row["parent"]]["depth"] + 1 for row in rows[1:])
    assert rows[1] == {
        "id": 1, "parent": 0, "depth": 1, "case": 0, "shared": False, "variable": 39, "side": -1, "point": 0,
        "bound": pytest.approx(0.0115936, abs=1e-7), "state": "split", "relaxation": "none", "worker": 0, "seconds": 0,
    }  # fmt: skip


def test_a_new_node_table_has_the_same_schema(tmp_path):
    write_node_table(np.zeros(1, NODE), None, tmp_path / "nodes.parquet")
    ours, released = (pq.read_schema(folder / "nodes.parquet") for folder in (tmp_path, RELEASED))
    assert ours.equals(released, check_metadata=True)


def test_the_waiting_run_is_uploaded_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setenv("DISTBAB_HOME", str(tmp_path))
    shutil.copytree(RELEASED / "pending", tmp_path / "pending")
    (folder,) = (RELEASED / "pending").iterdir()
    saved, store = json.loads((folder / "run.json").read_text()), Store()
    (entry,), faults = waiting_entries()
    run = store.client.get_run(store.upload(entry, is_retry=True))

    assert not faults and not list((tmp_path / "pending").iterdir())
    assert store.client.get_experiment(run.info.experiment_id).name == "released"
    assert (run.info.run_name, run.info.status) == ("net.onnx prop.vnnlib", "FINISHED")
    assert (run.info.start_time, run.info.end_time) == (int(saved["started_at"] * 1000), int(saved["ended_at"] * 1000))
    assert run.data.params == saved["params"] and saved["tags"].items() <= run.data.tags.items()
    assert (run.data.tags["verdict"], run.data.metrics["nodes"]) == ("unsat", 75)
    histories = (store.client.get_metric_history(run.info.run_id, name) for name in run.data.metrics)
    assert {(m.key, m.value, m.timestamp, m.step) for history in histories for m in history} == {
        (name, value, int(at * 1000), step) for name, value, at, step in saved["metrics"]
    }
    for name in "nodes.parquet", "report.html":
        assert store.artifact(run, name) == (folder / "artifacts" / name).read_bytes()


def test_a_killed_run_and_its_resumption_of_format_2_are_uploaded(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setenv("DISTBAB_HOME", str(tmp_path))
    shutil.copytree(RELEASED.with_name("2") / "pending", tmp_path / "pending")
    (entries, faults), store = waiting_entries(), Store()
    lines = (entries[0].folder / "metrics.jsonl").read_text().splitlines()
    killed, resumed = (store.client.get_run(store.upload(entry, is_retry=True)) for entry in entries)

    assert not faults and not list((tmp_path / "pending").iterdir())
    assert (killed.info.status, resumed.info.status) == ("KILLED", "FINISHED")
    assert resumed.data.tags["resumed_from"] == killed.info.run_id
    written = {value for line in lines for name, value, *_ in json.loads(line) if name == "seconds"}
    assert (
        len(written) > 1
        and {m.value for m in store.client.get_metric_history(killed.info.run_id, "seconds")} == written
    )
