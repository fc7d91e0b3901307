"""The interfaces that others define: VNN-COMP's scripts, VNN-LIB 2.0's command line, and scikit-learn's export."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import EXAMPLE, ROOT, run_cli
from skl2onnx import to_onnx
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import distbab
from distbab.cli.capabilities import CAPABILITIES
from distbab.formats.sources import dense_onnx, load_model

QUERY = """(vnnlib-version <2.0>)
(declare-network double (declare-input a float32 [1, 2]) (declare-output b float32 [1, 1]))
(assert (and (<= 0 a[0,0] 1) (<= 2 a[0,1] 2))) (assert (>= b[0,0] 6))"""


def test_the_competitions_scripts(tmp_path):
    def script(name, *words):
        environment = os.environ | {"DISTBAB": str(Path(sys.executable).with_name("distbab"))}
        return subprocess.run(
            [ROOT / "vnncomp" / name, *map(str, words)], env=environment, capture_output=True
        ).returncode

    assert script("prepare_instance.sh", "v1", "demo", *EXAMPLE) == 0
    assert script("run_instance.sh", "v1", "demo", *EXAMPLE, tmp_path / "out", 60) == 0
    assert (tmp_path / "out").read_text() == "unsat\n"
    assert script("run_instance.sh", "v1", "demo", "missing.onnx", EXAMPLE[1], tmp_path / "out", 60) == 2
    assert (tmp_path / "out").read_text() == "error\n"
    assert script("install_tool.sh", "v2") == 1


def test_the_standards_verify(tmp_path):
    (tmp_path / "net.onnx").write_bytes(dense_onnx([(np.full((1, 2), 2, np.float32), np.zeros(1, np.float32))]))
    (tmp_path / "query").write_text(QUERY)
    done = run_cli("verify", "query", "--network", "double=net.onnx", "--no-track", cwd=tmp_path)
    assert done.stdout == "sat\na float32 [1,2]\n1.0\n2.0\nb float32 [1,1]\n6.0\n"
    (tmp_path / "answer").write_text(done.stdout)
    assert distbab.check(tmp_path / "net.onnx", tmp_path / "query", tmp_path / "answer").valid
    late = run_cli("verify", "query", "--network", "double=net.onnx", "--no-track", "--timeout", 1e-9, cwd=tmp_path)
    assert late.stdout in ("timed-out\n", done.stdout)
    assert "'double'" in run_cli("verify", "query", "--network", "other=net.onnx", "--no-track", cwd=tmp_path).stderr


def test_the_standards_questions():
    assert [run_cli(flag).stdout for flag in ("--name", "--version")] == ["distbab\n", f"{distbab.__version__}\n"]
    answers = {name: run_cli("supports", name).stdout.split() for name in CAPABILITIES}
    assert all(answers.values()) and answers["--vnnlib-versions"] == ["1.0", "2.0"]
    theories = {name for question, names in answers.items() if question.endswith("theories") for name in names}
    assert theories >= {"H", "MIO", "MNET", "MENET", "MINET", "POLY"}  # tests/session/test_networks.py tries them
    assert {"Conv", "Tanh", "LSTM", "If"} <= set(answers["--onnx-operators"]) and "Det" not in answers[
        "--onnx-operators"
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("zipmap", [True, False])
@pytest.mark.parametrize("estimator", [MLPClassifier((6,), random_state=0), LogisticRegression()], ids=type)
def test_scikit_learns_classifiers(estimator, zipmap):
    x = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
    pipeline = make_pipeline(StandardScaler(), estimator).fit(x, x.argmax(1))
    model = to_onnx(pipeline, x[:1], options={"zipmap": zipmap})
    result = distbab.robustness(model, (x[:8], pipeline.predict(x[:8])), [1e-4, 9], track=False)
    assert result.certified_accuracy.tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [MLPRegressor(hidden_layer_sizes=(6,), random_state=0), Ridge()], ids=type)
def test_scikit_learns_regressors(estimator):
    x = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
    pipeline = make_pipeline(StandardScaler(), estimator).fit(x, x[:, :2])
    assert load_model(to_onnx(pipeline, x[:1])).network.evaluate(x[0]) == pytest.approx(
        pipeline.predict(x[:1])[0], abs=1e-5
    )
