"""The shipped `cluster.yaml` with the real `ray up` and `ray submit`. Run it with `make test-cluster`.

It prints the times that docs/performance.md reports. DISTBAB_HOSTS keeps the hosts' homes between runs.
"""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from builders import vnnlib_text
from conftest import ROOT
from hosts import ADDRESSES, Hosts
from oracles import random_layers

from distbab.formats.onnx.dense import dense_onnx

HARD = "work/net.onnx work/hard.vnnlib --relaxation lp --json"


def ray(hosts, words):
    return hosts.run("launcher", f"cd {ROOT} && ray {words.replace('CLUSTER', '~/cluster.yaml')}")


def answer_in(output):
    return json.loads(re.search(r'\{"\w+": .*\}', output)[0])


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    folder = Path(os.environ.get("DISTBAB_HOSTS") or tmp_path_factory.mktemp("hosts"))
    folder.mkdir(exist_ok=True)
    started = Hosts(folder, ROOT, Path(os.environ["DISTBAB_WHEELS"]).resolve())
    try:
        started.start()
        home, config = started.home("launcher"), (ROOT / "cluster.yaml").read_text()
        workers = f"{ADDRESSES['worker1']}, {ADDRESSES['worker2']}"
        config = config.replace("HEAD_ADDRESS", ADDRESSES["head"]).replace("WORKER_ADDRESSES", workers)
        (home / "cluster.yaml").write_text(config.replace("LOGIN", "root"))
        (home / "work").mkdir(exist_ok=True)
        for name, sizes in ("net", [30, 100, 1]), ("endless", [60, 300, 1]):
            (home / f"work/{name}.onnx").write_bytes(dense_onnx(random_layers(np.random.default_rng(0), sizes, 0.05)))
        for name, size, limit in ("hard", 30, 4.1), ("easy", 30, 6), ("sat", 30, 1), ("endless", 60, 7):
            (home / f"work/{name}.vnnlib").write_text(vnnlib_text([-1] * size, [1] * size, 1, f"(>= Y_0 {limit})"))
        (home / "work/list.csv").write_text(
            "".join(f"net.onnx,{name}.vnnlib,300\n" for name in ("easy", "sat", "hard"))
        )
        ray(started, "up CLUSTER --yes --no-config-cache")
        ray(started, "rsync-up CLUSTER ~/work/ work/")
        yield started
    finally:
        started.stop()


def test_hosts_that_join_mid_run_get_work(hosts):
    """It starts while the workers compile their kernels: any sooner, it would slow their installation."""
    hosts.run("worker2", "until [ -x distbab-venv/bin/distbab ]; do sleep 1; done")
    words = "submit CLUSTER jobs/certify.py -- work/endless.onnx work/endless.vnnlib"
    words += " --relaxation lp --no-track --checkpoint saved"
    hosts.run("head", "rm -rf saved")
    with subprocess.Popen(
        hosts.command("launcher", f"cd {ROOT} && ray {words.replace('CLUSTER', '~/cluster.yaml')}"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    ) as job:
        busy = "ps -eo times,args | awk '/ray::Actor/ && !/awk/ && $1 >= 5' | wc -l"
        give_up = time.monotonic() + 900
        while not all(int(hosts.run(name, busy)) for name in ("worker1", "worker2")):
            assert job.poll() is None and time.monotonic() < give_up
            time.sleep(2)
        hosts.run("head", "kill $(ps -eo pid,args | awk '$2 == \"python\" && /certify.py/ {print $1}')")
        job.wait(60)
    assert (
        len(set(np.load(hosts.home("head") / "saved/checkpoint.npz")["nodes"]["worker"]) - {-1}) == 3 * os.cpu_count()
    )


def test_a_run_uses_all_hosts_and_comes_back(hosts):
    answer = answer_in(ray(hosts, f"submit CLUSTER jobs/certify.py -- {HARD}"))
    print(f"\nundisturbed: {answer['nodes']:,} nodes in {answer['search_seconds']:.1f} s")
    assert answer["verdict"] == "unsat"
    assert {worker["host"] for worker in answer["workers"] if worker["nodes"]} == {"head", "worker1", "worker2"}
    ray(hosts, "rsync-down CLUSTER .local/share/distbab/pending/ ~/runs/")
    assert "net.onnx hard.vnnlib" in hosts.run("launcher", "distbab upload --from runs")
    hosts.run("launcher", "distbab report --out report.html")
    assert f"{answer['nodes']:,}" in (hosts.home("launcher") / "report.html").read_text()


def test_a_list_and_its_witnesses(hosts):
    answer = answer_in(
        ray(hosts, "submit CLUSTER jobs/bench.py -- work/list.csv --relaxation lp --results results --json")
    )
    assert [row["verdict"] for row in answer["instances"]] == ["unsat", "sat", "unsat"]
    ray(hosts, "rsync-down CLUSTER results/ ~/results/")
    assert hosts.run("launcher", "distbab check work/net.onnx work/sat.vnnlib results/2.txt") == "valid\n"


def test_ray_job_submit_and_an_address(hosts):
    easy = "~/work/net.onnx ~/work/easy.vnnlib --json --no-track"
    for command in (
        f"ray job submit --address http://127.0.0.1:8265 -- python ~/distbab-source/jobs/certify.py {easy}",
        f"distbab verify {easy} --address {ADDRESSES['head']}:6379 --workers 2",
    ):
        answer = answer_in(hosts.run("head", f". ~/.distbab-environment; {command}"))
        assert answer["verdict"] == "unsat" and answer["workers"]


def test_the_cluster_wants_its_token(hosts):
    status = f"ray status --address {ADDRESSES['head']}:6379"
    script = f". ~/.distbab-environment; RAY_AUTH_TOKEN=wrong timeout 60 {status} 2>&1; true"
    assert "token" in hosts.run("worker1", script).lower()


def test_an_unplugged_host_changes_nothing(hosts):
    command = hosts.command("launcher", f"cd {ROOT} && ray submit ~/cluster.yaml jobs/certify.py -- {HARD}")
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as job:
        while not int(hosts.run("worker2", "ps -eo times,args | awk '/ray::Actor/ && !/awk/ && $1 >= 2' | wc -l")):
            assert job.poll() is None
            time.sleep(0.5)
        hosts.unplug("worker2")
        answer = answer_in(job.communicate(timeout=600)[0])
    print(f"\nunplugged: {answer['nodes']:,} nodes in {answer['search_seconds']:.1f} s")
    assert answer["verdict"] == "unsat"
    assert "worker2" in {worker["host"] for worker in answer["workers"]}
