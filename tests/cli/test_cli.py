"""The command line's contract, in real processes."""

import csv
import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
from builders import vnnlib_text
from conftest import EXAMPLE, run_cli, run_script
from oracles import forward, random_layers

from distbab.formats.instances import read_instances
from distbab.formats.onnx.dense import dense_onnx
from distbab.problem.errors import InputError

LAYERS = random_layers(np.random.default_rng(0), [3, 8, 2])


@pytest.fixture
def files(tmp_path):
    (tmp_path / "net.onnx").write_bytes(dense_onnx(LAYERS))
    for name, limit in ("sat", -100), ("unsat", 100):
        (tmp_path / f"{name}.vnnlib").write_text(vnnlib_text([-1] * 3, [1] * 3, 2, f"(>= Y_0 {limit})"))
    return tmp_path


@pytest.fixture
def endless(tmp_path):
    layers = random_layers(np.random.default_rng(0), [40, 200, 200, 1])
    (tmp_path / "big.onnx").write_bytes(dense_onnx(layers))
    (tmp_path / "big.vnnlib").write_text(vnnlib_text([-1] * 40, [1] * 40, 1, "(>= Y_0 5)"))
    return tmp_path / "big.onnx", tmp_path / "big.vnnlib"


def test_a_witness_is_written(files):
    done = run_cli("verify", "net.onnx", "sat.vnnlib", "--result", "out", "--no-track", cwd=files)
    assert (done.returncode, done.stdout) == (0, "sat\n")
    assert "violated" in done.stderr and "\r" not in done.stderr
    text = (files / "out").read_text()
    x, y = (np.array(re.findall(rf"\({name}_\d (\S+?)\)", text), float) for name in "XY")
    assert text.startswith("sat\n((X_0 ") and y == pytest.approx(forward(LAYERS, x))


def test_json_and_the_example_needs_branching():
    answer = json.loads(run_cli("verify", *EXAMPLE, "--json", "--no-track").stdout)
    assert (answer["verdict"], answer["run_id"], answer["resumed_nodes"]) == ("unsat", None, 0)
    assert answer["nodes"] > 10 and 0 < answer["search_seconds"] < answer["seconds"]
    assert set(answer["workers"][0]) == {"host", "pid", "nodes"}


def test_bound(files):
    words = ("bound", "net.onnx", "sat.vnnlib", "--maximize", "Y_0 - 2*Y_1", "--no-track", "--gap", "1e-3")
    answer = json.loads(run_cli(*words, "--json", cwd=files).stdout)
    assert answer["lower"] == pytest.approx(forward(LAYERS, np.array(answer["x"])) @ [1, -2])
    assert 0 <= answer["upper"] - answer["lower"] <= 1e-3
    assert run_cli(*words, cwd=files).stdout.split()[:2] == ["optimal", "lower"]


@pytest.mark.parametrize("extra", [[], ["--solver", "highs"], ["--address", "local"]])
def test_a_timeout_is_a_verdict(endless, extra):
    done = run_cli("verify", *endless, "--timeout", 1, "--no-track", *extra)
    assert (done.returncode, done.stdout) == (0, "timeout\n")


def test_a_timeout_ends_a_read_that_never_does(files):
    os.mkfifo(files / "stuck.onnx")
    assert run_cli("verify", "stuck.onnx", "sat.vnnlib", "--timeout", 1, "--no-track", cwd=files).stdout == "timeout\n"


def test_progress_on_a_terminal_and_ctrl_c(endless):
    terminal, its_end = pty.openpty()
    command = [sys.executable, "-m", "distbab", "verify", *endless, "--no-track", "--timeout", "120"]
    with subprocess.Popen(command, stderr=its_end, stdout=subprocess.PIPE) as process:
        os.close(its_end)
        seen = b""
        while not re.search(rb"bound \+[\d.]+ \| [\d,]+ open \| [\d,]+ nodes/s \| \S+% settled", seen):
            seen += os.read(terminal, 4096)
        process.send_signal(2)
        assert (process.wait(60), process.stdout.read()) == (130, b"")
    os.close(terminal)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing.onnx", "sat.vnnlib"], "missing.onnx: No such file"),
        (["sat.vnnlib", "net.onnx"], "sat.vnnlib: not an ONNX model"),
        (["net.onnx", EXAMPLE[1]], "30 inputs, but the network has 3"),
        (["net.onnx", "sat.vnnlib", "--timeout", "nan"], "timeout must be"),
        (["net.onnx", "sat.vnnlib", "--workers", "0"], "workers must be"),
        (["net.onnx", "sat.vnnlib", "--branching", "best"], "worst-case"),
        (["net.onnx", "sat.vnnlib", "--result", "no/such"], "no/such: cannot be written"),
        (["net.onnx", "sat.vnnlib", "--result", "net.onnx"], "overwrite an input"),
    ],
)
def test_bad_input(files, words, message):
    done = run_cli("verify", *words, "--no-track", cwd=files)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr


def test_bench_passes_over_a_bad_row(files):
    (files / "list.csv").write_text("net.onnx,sat.vnnlib,20\n=bad.onnx,sat.vnnlib,20\nnet.onnx,unsat.vnnlib,20\n")
    done = run_cli("bench", files / "list.csv", "--out", files / "out.csv", "--no-track")
    rows = list(csv.DictReader((files / "out.csv").read_text().splitlines()))
    assert {(row["onnx"], row["verdict"]) for row in rows} == {
        ("net.onnx", "sat"),
        ("'=bad.onnx", "error"),
        ("net.onnx", "unsat"),
    }
    assert done.returncode == 2


@pytest.mark.parametrize(
    "text",
    [
        "net.onnx,sat.vnnlib,2.5\n",
        "\ufeffMy list;;\r\nonnx;vnnlib;timeout\r\n;;\r\nnet.onnx ; sat.vnnlib;2,5\r\n",
        'onnx\tvnnlib\tnote\tTimeout (s)\n"net.onnx"\tsat.vnnlib\t7\t2.5',
        "sep=;\nnet.onnx;sat.vnnlib;2,5",
        "time limit,property,network\ns,,-\n2.5,sat.vnnlib,net.onnx\n",
        "Exported,today\n```\nnet.onnx,sat.vnnlib,2.5\nTotal,,2.5\n```\n",
    ],
)
def test_instance_lists_as_spreadsheets_save_them(files, text):
    (files / "list.csv").write_bytes(text.encode())
    (instance,) = read_instances(files / "list.csv")
    assert (instance.network, instance.prop, instance.timeout) == (files / "net.onnx", files / "sat.vnnlib", 2.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("net.onnx;sat.vnnlib;1.200", "point in the timeout"),
        ("60,net.onnx,sat.vnnlib", "add a header"),
        ("net.onnx,sat.vnnlib,1\nnet.onnx,,1", "line 2: expected a network and a property"),
    ],
)
def test_instance_lists_that_are_ambiguous(files, text, message):
    (files / "list.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_instances(files / "list.csv")


def test_numpy_is_imported_only_after_its_threads_are_set():
    code = "import sys, distbab.cli.main; print('numpy' in sys.modules)"
    assert run_script("-c", code).stdout.split() == ["False"]


def test_an_easy_instance_imports_no_heavy_library(files):
    done = run_cli("verify", "net.onnx", "unsat.vnnlib", "--no-track", cwd=files, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout == "unsat\n" and "numpy" in imported
    assert not imported & {"numba", "scipy", "onnx", "ray", "mlflow", "cvxpy", "highspy"}


@pytest.mark.parametrize("compiled", [False, True])
def test_a_timeout_after_compiling_says_how_to_avoid_that(compiled):
    code = "import distbab.native.compiler; " * compiled + "import distbab.cli.main as main; main.run()"
    done = run_script("-c", code, "verify", *EXAMPLE, "--timeout", 0.001, "--no-track")
    assert done.stdout.split() == ["timeout"] and ("distbab compile" in done.stderr) == compiled
