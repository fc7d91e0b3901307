"""The shipped `cluster.yaml` with the real `ray up` and `ray submit`. Run it with `make test-cluster`.

It prints the times that docs/performance.md reports. DISTBAB_HOSTS keeps the hosts' homes between runs.
"""

import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib_text
from conftest import ROOT
from hosts import ADDRESSES, PATIENCE, WORKERS, Hosts
from oracles import random_layers

from distbab.cli.job import WATCH_COMMAND
from distbab.formats.onnx.dense import dense_onnx

HARD = "work/net.onnx work/hard.vnnlib --relaxation lp --json"
ENDLESS = "work/endless.onnx work/endless.vnnlib --relaxation lp"
EVERY_HOST = {"head", *WORKERS}


def ray(hosts, words):
    return hosts.run("launcher", f"cd {ROOT} && ray {words.replace('CLUSTER', '~/cluster.yaml')}")


def answer_in(output):
    return json.loads(re.search(r'\{"\w+": .*\}', output)[0])


@contextmanager
def on_launcher(hosts, command):
    words = hosts.command("launcher", f"cd {ROOT} && {command.replace('CLUSTER', '~/cluster.yaml')} 2>&1")
    process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(condition, job=None):
    give_up = time.monotonic() + PATIENCE
    while not condition():
        assert not (job and job.poll() is not None) and time.monotonic() < give_up
        time.sleep(1)


def busy_actors(hosts, name, seconds):
    return int(hosts.run(name, f"ps -eo times,args | awk '/ray::Actor/ && !/awk/ && $1 >= {seconds}' | wc -l"))


def signal_driver(hosts, name):
    hosts.run("head", f"kill -{name} $(ps -eo pid,args | awk '$2 == \"python\" && /certify.py/ {{print $1}}')")


def tanh_onnx(layers):
    graph, values = GraphBuilder([1, layers[0][0].shape[1]]), "x"
    for k, (weights, bias) in enumerate(layers):
        values = graph("Add", graph("MatMul", graph("Tanh", values) if k else values, weights.T), bias)
    return graph.model().SerializeToString()


def write_instances(folder):
    folder.mkdir(exist_ok=True)
    for name, as_onnx, sizes, limits in (
        ("net", dense_onnx, [30, 100, 1], {"hard": 4.1, "easy": 6, "sat": 1}),
        ("endless", dense_onnx, [60, 300, 1], {"endless": 7}),
        ("curved", tanh_onnx, [8, 30, 30, 1], {"holds": 1.05, "fails": 1.035}),  # its maximum is about 1.039
        ("wide", dense_onnx, [784, *[1024] * 9, 1], {"wide": 1e18}),
    ):
        (folder / f"{name}.onnx").write_bytes(as_onnx(random_layers(np.random.default_rng(0), sizes, 0.05)))
        for claim, limit in limits.items():
            text = vnnlib_text([-1] * sizes[0], [1] * sizes[0], 1, f"(>= Y_0 {limit})")
            (folder / f"{claim}.vnnlib").write_text(text)
    (folder / "list.csv").write_text("".join(f"net.onnx,{name}.vnnlib,900\n" for name in ("easy", "sat", "hard")))


@pytest.fixture(scope="module")
def head_alone(tmp_path_factory):
    folder = Path(os.environ.get("DISTBAB_HOSTS") or tmp_path_factory.mktemp("hosts"))
    folder.mkdir(exist_ok=True)
    started = Hosts(folder, ROOT, Path(os.environ["DISTBAB_WHEELS"]).resolve())
    try:
        started.start()
        home, config = started.home("launcher"), (ROOT / "cluster.yaml").read_text()
        workers = f"{ADDRESSES['worker1']}, {ADDRESSES['worker2']}"
        config = config.replace("HEAD_ADDRESS", ADDRESSES["head"]).replace("WORKER_ADDRESSES", workers)
        (home / "cluster.yaml").write_text(config.replace("LOGIN", "root"))
        write_instances(home / "work")
        ray(started, "up CLUSTER --yes --no-config-cache")
        ray(started, "rsync-up CLUSTER ~/work/ work/")
        yield started
    finally:
        started.stop()


@pytest.fixture(scope="module")
def hosts(head_alone):
    head_alone.release_workers()
    for name in WORKERS:
        head_alone.run(name, "until ps -eo comm | grep -qx raylet; do sleep 1; done")
    return head_alone


def test_hosts_that_join_mid_run_get_work(head_alone):
    hosts, saved = head_alone, head_alone.home("head") / "saved"
    shutil.rmtree(saved, ignore_errors=True)
    wait_until(lambda: all((hosts.home(name) / ".distbab-environment").exists() for name in WORKERS))
    with on_launcher(hosts, f"ray submit CLUSTER jobs/certify.py -- {ENDLESS} --no-track --checkpoint saved") as job:
        wait_until(lambda: busy_actors(hosts, "head", 2), job)
        hosts.release_workers()
        wait_until(lambda: all(busy_actors(hosts, name, 4) == os.cpu_count() for name in WORKERS), job)
        signal_driver(hosts, "TERM")
        job.wait(120)
    assert len(set(np.load(saved / "checkpoint.npz")["nodes"]["worker"]) - {-1}) == 3 * os.cpu_count()


def test_the_launcher_watches_a_run_that_is_then_killed(hosts):
    """With the command of the manual. The page is reached through ssh, and from no other host."""
    assert WATCH_COMMAND in (ROOT / "docs/cluster.md").read_text()
    hosts.run("head", "rm -rf .local/share/distbab")
    with on_launcher(hosts, WATCH_COMMAND.replace("cluster.yaml", "CLUSTER")) as ui:
        next(line for line in ui.stdout if "The UI is up" in line)
        with on_launcher(hosts, f"ray submit CLUSTER jobs/certify.py -- {ENDLESS}") as job:
            link = next(found[1] for line in ui.stdout if (found := re.search(r"Under way: (\S+)", line)))
            hosts.run("launcher", f"python {ROOT}/tests/cluster/watch.py '{link}' grows {3 * os.cpu_count()}")
            signal_driver(hosts, "KILL")
            job.wait(120)
        hosts.run("launcher", f"python {ROOT}/tests/cluster/watch.py '{link}' killed")
        for name in "head", "launcher":
            listening = re.findall(r"(\S+):5001\s", hosts.run(name, "ss -Hltn"))
            assert listening and set(listening) <= {"127.0.0.1", "[::1]"}
        hosts.run("head", "kill -INT -$(ps -eo pgid,args | awk '/[m]lflow ui/ && !/awk/ {print $1}')")
        ui.wait(120)
    ray(hosts, "rsync-down CLUSTER .local/share/distbab/pending/ ~/watched/")
    assert "endless.onnx" in hosts.run("launcher", "distbab upload --from watched && rm -r watched")


def test_a_network_with_curves(hosts):
    for name, verdict, option in ("holds", "unsat", "--proof"), ("fails", "sat", "--result"):
        files = f"work/curved.onnx work/{name}.vnnlib"
        words = f"{files} --relaxation lp --no-track --json {option} {name}.out"
        answer = answer_in(ray(hosts, f"submit CLUSTER jobs/certify.py -- {words}"))
        assert answer["verdict"] == verdict
        assert verdict == "sat" or {worker["host"] for worker in answer["workers"] if worker["nodes"]} == EVERY_HOST
        ray(hosts, f"rsync-down CLUSTER {name}.out ~/{name}.out")
        assert hosts.run("launcher", f"distbab check {files} {name}.out") == "valid\n"


def test_first_bounds_are_spread_over_the_hosts(hosts):
    """No search follows them, so they are all that the workers can have done."""
    files = "work/wide.onnx work/wide.vnnlib"
    answer = answer_in(ray(hosts, f"submit CLUSTER jobs/certify.py -- {files} --no-track --json --proof wide.proof"))
    assert (answer["verdict"], answer["nodes"], answer["search_seconds"]) == ("unsat", 1, 0)
    assert {worker["host"] for worker in answer["workers"]} == EVERY_HOST
    ray(hosts, "rsync-down CLUSTER wide.proof ~/wide.proof")
    assert hosts.run("launcher", f"distbab check {files} wide.proof") == "valid\n"


def test_a_run_uses_all_hosts_and_comes_back(hosts):
    answer = answer_in(ray(hosts, f"submit CLUSTER jobs/certify.py -- {HARD}"))
    print(f"\nundisturbed: {answer['nodes']:,} nodes in {answer['search_seconds']:.1f} s")
    assert answer["verdict"] == "unsat"
    assert {worker["host"] for worker in answer["workers"] if worker["nodes"]} == EVERY_HOST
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
    with on_launcher(hosts, f"ray submit CLUSTER jobs/certify.py -- {HARD}") as job:
        wait_until(lambda: busy_actors(hosts, "worker2", 2), job)
        hosts.unplug("worker2")
        answer = answer_in(job.communicate(timeout=PATIENCE)[0])
    print(f"\nunplugged: {answer['nodes']:,} nodes in {answer['search_seconds']:.1f} s")
    assert answer["verdict"] == "unsat"
    assert "worker2" in {worker["host"] for worker in answer["workers"]}
