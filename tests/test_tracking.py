"""Runs in a real MLflow store."""

import json
import shutil
import socket

import pyarrow.parquet as pq
import pytest
from conftest import EXAMPLE, run_cli

import distbab
from distbab.tracking.store import tracking_uri


@pytest.fixture
def client():
    from mlflow import MlflowClient

    return lambda: MlflowClient(tracking_uri())


def test_the_demo_logs_every_node(client, tmp_path):
    done = run_cli(
        "verify",
        *EXAMPLE,
        "--address",
        "local",
        "--workers",
        2,
        "--json",
        "--experiment",
        "demo",
        cwd=tmp_path,
    )
    answer = json.loads(done.stdout)
    assert answer["verdict"] == "unsat" and not list(tmp_path.iterdir())
    assert len({worker["pid"] for worker in answer["workers"]}) == 2

    run = client().get_run(answer["run_id"])
    assert (run.info.status, run.data.tags["verdict"]) == ("FINISHED", "unsat")
    assert (run.data.params["branching"], run.data.params["workers"]) == ("worst-case", "2")
    assert run.data.metrics["nodes"] == answer["nodes"]
    assert run.data.metrics["open_nodes"] == 0 and run.data.metrics["global_bound"] < 0
    assert max(m.value for m in client().get_metric_history(answer["run_id"], "global_bound")) > 0

    table = pq.read_table(client().download_artifacts(answer["run_id"], "nodes.parquet", tmp_path))
    assert table.schema.metadata[b"distbab.nodes.version"] == b"1"
    assert table["id"].to_pylist() == list(range(answer["nodes"]))
    assert set(table["state"].to_pylist()) == {"split", "closed"}
    assert set(table["worker"].to_pylist()) == {0, 1}
    assert min(table["seconds"].to_pylist()) > 0


def test_a_file_name_stays_text_in_the_report(client, tmp_path):
    prop = shutil.copy(EXAMPLE[1], tmp_path / "<b>&.vnnlib")
    result = distbab.verify(EXAMPLE[0], prop)
    client().download_artifacts(result.run_id, "report.html", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;&amp;.vnnlib" in page and "<b>" not in page


def test_bench_logs_child_runs(client, tmp_path):
    (tmp_path / "list.csv").write_text(f"{EXAMPLE[0]},{EXAMPLE[1]},60\n")
    answer = json.loads(run_cli("bench", tmp_path / "list.csv", "--json").stdout)
    child = client().get_run(answer["instances"][0]["run_id"])
    assert child.data.tags["mlflow.parentRunId"] == answer["run_id"]
    assert client().get_run(answer["run_id"]).data.metrics["unsat"] == 1


def test_a_dead_server_costs_only_a_warning():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = run_cli(
            "verify",
            *EXAMPLE,
            env={"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{closed.getsockname()[1]}"},
        )
    assert (done.returncode, done.stdout) == (0, "unsat\n")
    assert "distbab upload" in done.stderr and "Traceback" not in done.stderr
