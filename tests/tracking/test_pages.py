"""Reports and dashboards in a real browser, and inside a real MLflow UI."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from dataclasses import replace

import numpy as np
import pytest
from browser import charted, chromium, load
from builders import GraphBuilder, at_most
from conftest import EXAMPLE, run_cli, run_script
from oracles import random_layers
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

import distbab
from distbab.plan.statistics import Sample
from distbab.problem.settings import Settings
from distbab.search.tree import NODE, State
from distbab.session.session import Session
from distbab.tracking.links import charts_path, table_path
from distbab.tracking.report.forecast import forecast
from distbab.tracking.report.run_page import run_page
from distbab.tracking.upload import Store

HOSTILE = '=</script><img src=x onerror="window.hacked=1">\''


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def two_rules():
    return [distbab.verify(*EXAMPLE, branching=rule, experiment=HOSTILE).run_id for rule in ("worst-case", "k-fsb")]


@pytest.fixture(scope="module")
def server(two_rules):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "distbab", "ui", "--port", str(port)]
    with subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    ) as process:
        try:
            while True:
                assert process.poll() is None
                try:
                    urllib.request.urlopen(f"http://127.0.0.1:{port}/health").close()
                    break
                except OSError:
                    time.sleep(0.3)
            yield f"http://127.0.0.1:{port}"
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def record_of(network, prop, **options):
    with Session(Settings(track=False, **options)) as session:
        return session.verify(network, prop)[1]


def shown(browser, record, path):
    path.write_text(run_page(record))
    return load(browser, path)


def test_an_easy_run_with_a_hostile_name(browser, tmp_path):
    record = replace(record_of(*EXAMPLE), network_name=HOSTILE)
    text = shown(browser, record, tmp_path / "easy.html")
    assert all(
        words in text
        for words in ("the property holds", HOSTILE, "The bound", "Where the time went", "ReLU 1", "The workers")
    )
    canvas = browser.find_element("id", "tree")
    browser.execute_script("arguments[0].scrollIntoView()", canvas)
    whole = int(canvas.get_attribute("data-shown"))
    # The tree's shape depends on timing, so aim at the middle of the largest child of a root.
    tree = json.loads(browser.find_element("id", "tree-data").get_attribute("textContent"))
    child = np.argmax(np.where(np.equal(tree["depth"], 1), tree["size"], 0))
    width, height = canvas.size["width"], canvas.size["height"]
    x = width * (tree["left"][child] + tree["size"][child] / 2) / tree["total"]
    y = 1.5 * min(height / (max(tree["depth"]) + 1), 40)
    ActionChains(browser).move_to_element_with_offset(canvas, x - width / 2, y - height / 2).click().perform()
    assert 0 < int(canvas.get_attribute("data-shown")) < whole == min(record.outcome.nodes, 20_000)
    assert "nodes below it" in browser.find_element("id", "tree-caption").text


def test_a_timeout(browser, tmp_path):
    layers = random_layers(np.random.default_rng(0), [30, 100, 1], bias=0.05)
    record = record_of(layers, at_most(-np.ones(30), np.ones(30), [1], 4.5), timeout=2, relaxation="lp")
    assert forecast(record.history, 0) in shown(browser, record, tmp_path / "timeout.html")


def test_the_forecast_extends_the_trend():
    history = [
        Sample(0, "folding", 9, 1, 1, 0),
        *(Sample(s, "searching", 10 - np.log2(s), s, s, 0) for s in range(1, 65)),
    ]
    assert "roughly 32 times the work: 34 minutes" in forecast(history, 0)


def test_a_witness_as_an_image(browser, tmp_path):
    graph, rng = GraphBuilder([1, 3, 16, 16]), np.random.default_rng(0)
    graph("MatMul", graph("Flatten", "x"), rng.normal(size=(768, 4)))
    centre = np.broadcast_to(np.linspace(0, 1, 16), (3, 16, 16))
    record = record_of(graph.model(), distbab.Property.ball(centre, 0.1).outputs_satisfy([[1, 0, 0, 0]], [40]))
    assert "The witness" in shown(browser, record, tmp_path / "sat.html")
    assert browser.execute_script("return [...document.images].map(image => image.naturalWidth)") == [16] * 3


def test_a_million_nodes_are_summarised(browser, tmp_path):
    nodes, ids = np.zeros(2**20 - 1, NODE), np.arange(2**20 - 1)
    nodes["parent"], nodes["side"], nodes["depth"] = (ids - 1) // 2, 1 - 2 * (ids % 2), np.log2(ids + 1)
    nodes["state"] = np.where(ids < 2**19 - 1, State.SPLIT, np.where(ids < 900_000, State.CLOSED, State.OPEN))
    assert "Of 1,048,575 nodes" in shown(browser, replace(record_of(*EXAMPLE), nodes=nodes), tmp_path / "million.html")
    assert (tmp_path / "million.html").stat().st_size < 10**7


def test_a_data_sets_report(browser, tmp_path):
    x = np.random.default_rng(0).normal(size=(12, 30))
    run_id = distbab.radius(EXAMPLE[0], (x, x.mean(1) < 0), max_radius=0.3, timeout=1).run_id
    assert run_cli("report", run_id, "--out", tmp_path / "data.html").returncode == 0
    assert "Accuracy against radius" in load(browser, tmp_path / "data.html")


def test_dashboards(browser, tmp_path, two_rules):
    shutil.copy(EXAMPLE[1], tmp_path / "=<b>'\".vnnlib")
    (tmp_path / "list.csv").write_text(f'{EXAMPLE[0]},{EXAMPLE[1]}\n{EXAMPLE[0]},"=<b>\'"".vnnlib"\n')
    ours = json.loads(run_cli("bench", tmp_path / "list.csv", "--json").stdout)["run_id"]
    peer = tmp_path / "peer.csv"
    peer.write_text(
        'onnx,vnnlib,verdict,outcome,seconds\na/wisconsin.onnx,wisconsin.vnnlib.gz,unsat,solved,9\nwisconsin.onnx,"=<b>\'"".vnnlib",sat,WRONG,1\n'
    )
    (tmp_path / "shares.csv").write_text(
        f"data,radius,method,samples,attacked,steps,certified\nd,0.1,{HOSTILE},4,1,0,2\nd,0.1,{HOSTILE},4,1,1,3\n"
    )
    pages = {
        "solved": ([ours, f"{HOSTILE[1:].replace('=', ' ')}={peer}"], ["</script><img", "2 of 2", "1 of 2"]),
        "versus": ([ours, peer], ["On the 1 that both solve", "=<b>'\".vnnlib"]),
        "scaling": ([*two_rules], ["efficiency"]),
        "paper": ([tmp_path / "shares.csv"], ["branching steps", HOSTILE]),
    }
    for name, (sources, expected) in pages.items():
        done = run_script(f"dashboards/{name}.py", *sources, "--out", tmp_path / f"{name}.html")
        assert done.returncode == 0, done.stderr
        text = load(browser, tmp_path / f"{name}.html")
        assert all(words in text for words in expected) and browser.find_elements(
            "css selector", ".scatterlayer .trace"
        )


def test_mlflows_ui_compares_runs_and_draws_a_report(browser, server, two_rules):
    experiment, wait = Store().find_run(two_rules[0]).info.experiment_id, WebDriverWait(browser, 600)
    browser.set_window_size(1500, 900)
    browser.get(f"{server}/{table_path(experiment)}")
    cells = "return [...document.querySelectorAll('.ag-cell')].map(cell => cell.innerText)"
    wait.until(lambda b: {"unsat", "worst-case", "k-fsb"} <= set(b.execute_script(cells)))
    browser.get(f"{server}/{charts_path(experiment)}")
    legend = [f"{rule}: wisconsin.onnx wisconsin.vnnlib (global_bound)" for rule in ("worst-case", "k-fsb")]
    wait.until(lambda b: dict(charted(b)).get("global_bound") and all(words in b.page_source for words in legend))
    browser.get(f"{server}/#/experiments/{experiment}/runs/{two_rules[0]}/artifacts/report.html")
    browser.switch_to.frame(wait.until(lambda b: b.find_element("css selector", "iframe")))
    shown = int(wait.until(lambda b: b.find_element("id", "tree").get_attribute("data-shown")))
    assert 1 < shown == Store().find_run(two_rules[0]).data.metrics["nodes"]
    browser.switch_to.default_content()


def test_the_ui_has_no_assistant_and_answers_only_under_its_own_name(server):
    for path, headers, status in ("ajax-api/3.0/mlflow/assistant/config", {}, 404), ("", {"Host": "a.test"}, 403):
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.urlopen(urllib.request.Request(f"{server}/{path}", headers=headers))
        assert refusal.value.code == status


def test_a_remote_server_takes_a_run_with_its_proof(server, tmp_path):
    remote = {"MLFLOW_TRACKING_URI": server, "DISTBAB_HOME": str(tmp_path)}
    answer = json.loads(
        run_cli(
            "verify", *EXAMPLE, "--proof", tmp_path / "proof", "--json", "--experiment", "remote", env=remote
        ).stdout
    )
    with urllib.request.urlopen(f"{server}/get-artifact?path=proof.bin&run_uuid={answer['run_id']}") as reply:
        assert reply.read() == (tmp_path / "proof").read_bytes()
