"""The scripts in `jobs/`, in their quick modes, and the cluster files."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from conftest import EXAMPLE, ROOT, run_script

from distbab.tracking.upload import Store


def rows_of(*words):
    done = run_script(*words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_share_certified(tmp_path):
    labels = np.arange(300) % 3
    images = np.random.default_rng(0).integers(0, 50, (300, 1, 4, 4)) + 200 * (
        np.arange(16) % 3 == labels[:, None]
    ).reshape(-1, 1, 4, 4)
    np.savez(tmp_path / "images.npz", x=images.astype(np.uint8), y=labels)
    options = "--cifar", tmp_path / "images.npz", "--mnist", tmp_path / "images.npz", "--sdp-samples", 1
    answer = rows_of("jobs/paper_certified.py", "--quick", *options)
    few = [row for row in answer["rows"] if row["data"] == "MNIST, with the SDP"]
    assert {row["method"] for row in few} == {"LP, worst-case", "LP, then SDP"}
    assert all(row["certified"] + row["attacked"] <= row["samples"] == 1 for row in few)
    answer["rows"] = [row for row in answer["rows"] if row not in few]
    assert {(row["data"], row["method"][:3]) for row in answer["rows"]} == {
        ("Wisconsin", "LP,"),
        ("Wisconsin", "SDP"),
        ("CIFAR-10", "LP,"),
        ("MNIST", "LP,"),
    }
    assert all(row["certified"] + row["attacked"] <= row["samples"] == 2 for row in answer["rows"])
    assert any(row["certified"] for row in answer["rows"]) and answer["run_id"]


def test_width_and_depth():
    rows = rows_of("jobs/paper_tables.py", "--quick", "--no-track")["rows"]
    assert [row["table"] for row in rows] == ["width, normal", "width, uniform", "depth"]
    assert all(row["attained"] <= row[f"B-{name}"] <= row[name] + 1e-3 for row in rows for name in ("LP", "SDP"))


def test_deep_networks(tmp_path):
    (tmp_path / "list.csv").write_text(f"{EXAMPLE[0]},{EXAMPLE[1]}\n")
    rows = rows_of("jobs/paper_deep.py", tmp_path / "list.csv", "--quick", "--timeout", 60, "--no-track")["rows"]
    assert [(row["branching"], row["unsat"]) for row in rows] == [("lp-surrogate", 1), ("worst-case", 1), ("k-fsb", 1)]


def test_a_sweep_on_ray_nests_its_runs(tmp_path):
    np.savez(tmp_path / "data.npz", x=np.full((2, 30), 2.0), y=[0, 0])
    grid = "--epsilon", 0.1, 9, "--rules", "worst-case", "fsb", "--address", "local"
    answer, store = rows_of("jobs/sweep.py", EXAMPLE[0], tmp_path / "data.npz", *grid), Store()
    assert [(row["unsat"], row["sat"]) for row in answer["rows"]] == [(2, 0), (0, 2)] * 2
    cells = store.children(store.find_run(answer["run_id"]))
    assert [(cell.data.params["branching"], len(store.children(cell))) for cell in cells] == [("worst-case", 2)] * 2 + [
        ("fsb", 2)
    ] * 2


@pytest.mark.parametrize("name", ["cluster.yaml", "docs/cloud-cluster.yaml"])
def test_cluster_files_fit_rays_schema(name):
    import ray

    config = yaml.safe_load((ROOT / name).read_text())
    jsonschema.validate(
        config, json.loads(Path(ray.__file__).with_name("autoscaler").joinpath("ray-schema.json").read_text())
    )
    assert config["auth_mode"] == "token" and all((ROOT / path).exists() for path in config["file_mounts"].values())
