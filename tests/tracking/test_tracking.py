"""Runs in a real MLflow store."""

import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
import pytest
from conftest import EXAMPLE, run_cli, run_script

from distbab.tracking.links import charts_path
from distbab.tracking.store import tracking_uri
from distbab.tracking.upload import Store


@pytest.fixture
def client():
    from mlflow import MlflowClient

    return lambda: MlflowClient(tracking_uri())


def test_a_run_on_two_actors_logs_every_node(client, tmp_path):
    done = run_cli("verify", *EXAMPLE, "--address", "local", "--workers", 2, "--json", cwd=tmp_path)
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
    assert set(table["state"].to_pylist()) - {"superseded"} == {"split", "closed"}
    assert set(table["worker"].to_pylist()) == {0, 1}
    assert all(row["seconds"] > 0 for row in table.to_pylist() if row["state"] == "closed")


def test_the_demo_leaves_four_runs_to_compare():
    done, store = run_script("examples/demo.py", "--threads", "--limit", 9, "--timeout", 200), Store()
    assert done.returncode == 0, done.stderr
    runs = store.client.search_runs([experiment := store.experiment_id("demo")])
    assert {(run.info.run_name.split(" workers")[0], run.data.tags["verdict"]) for run in runs} == {
        (f"{rule} {relaxation}", "unsat") for rule in ("worst-case", "fsb") for relaxation in ("lp", "sdp")
    }
    assert len({run.data.tags["mlflow.runColor"] for run in runs}) == len(runs) == 4
    assert charts_path(experiment) in done.stdout


def test_bench_logs_child_runs(client, tmp_path):
    (tmp_path / "list.csv").write_text(f"{EXAMPLE[0]},{EXAMPLE[1]},60\n")
    answer = json.loads(run_cli("bench", tmp_path / "list.csv", "--json").stdout)
    child = client().get_run(answer["instances"][0]["run_id"])
    assert child.data.tags["mlflow.parentRunId"] == answer["run_id"]
    assert client().get_run(answer["run_id"]).data.metrics["unsat"] == 1


@pytest.mark.parametrize("listening", [False, True], ids=["dead", "silent"])
def test_a_run_waits_out_a_bad_server(listening, tmp_path):
    home = {"DISTBAB_HOME": str(tmp_path), "MLFLOW_TRACKING_URI": tracking_uri()}
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        address = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{server.getsockname()[1]}"}
        done = run_cli("verify", *EXAMPLE, env=home | address)
    assert (done.returncode, done.stdout) == (0, "unsat\n")
    assert "distbab upload" in done.stderr and "Traceback" not in done.stderr
    shutil.copytree(tmp_path / "pending", tmp_path / "copy")
    run_id = run_cli("upload", env=home).stdout.split()[0]
    assert Store().find_run(run_id).data.tags["verdict"] == "unsat" and not list((tmp_path / "pending").iterdir())
    assert run_cli("upload", "--from", tmp_path / "copy", env=home).stdout.split()[0] == run_id


def test_eight_commands_share_a_new_store(tmp_path):
    with ThreadPoolExecutor(8) as threads:
        runs = threads.map(
            lambda _: run_cli("verify", *EXAMPLE, "--json", env={"DISTBAB_HOME": str(tmp_path)}), range(8)
        )
    assert len({json.loads(run.stdout)["run_id"] for run in runs} - {None}) == 8


def test_inside_a_program_that_runs_ray_and_has_a_run_open(tmp_path):
    program = f"""
import distbab, mlflow, ray, sys
from distbab.pools.ray_cluster import connected
mlflow.set_tracking_uri({tracking_uri()!r})
seen = []
sys.addaudithook(lambda event, details: event in ("os.putenv", "subprocess.Popen") and seen.append(details[:2]))
with connected("local", 2), mlflow.start_run() as own:
    result = distbab.verify(*{tuple(map(str, EXAMPLE))}, address="auto")
    assert ray.is_initialized() and mlflow.active_run().info.run_id == own.info.run_id != result.run_id
    print(result.verdict, bool(result.workers), ray.get(ray.remote(lambda: "free").remote()))
assert b"HOME" not in [name for name, _ in seen], "other threads would save their files in the wrong place"
assert "gcs_server" in str(seen) and "dashboard.py" not in str(seen), "that process probes metadata addresses"
"""
    done = run_script("-c", program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[-3:] == ["unsat", "True", "free"]
