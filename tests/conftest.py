import os
import signal
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from distbab.branching.registry import RULES
from distbab.plan.warm_up import STEPS, compile_kernels
from distbab.problem.offline import RAY_ADDRESSING, stay_offline
from distbab.session.compiling import compile_backwards

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

stay_offline(RAY_ADDRESSING)
os.environ.pop("MLFLOW_TRACKING_URI", None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
SEEDS = int(os.environ.get("DISTBAB_SEEDS", "2"))  # 10 makes the seeded tests long
EXAMPLE = ROOT / "examples/wisconsin.onnx", ROOT / "examples/wisconsin.vnnlib"
SHARED = ROOT.parent / "shared"


@pytest.fixture(scope="session", autouse=True)
def home(tmp_path_factory):
    """One MLflow store for all tests, as a new one takes seconds to set up."""
    folder = tmp_path_factory.mktemp("home")
    os.environ["DISTBAB_HOME"] = str(folder)
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        compile_backwards(list(STEPS))
    compile_kernels()
    return folder


@pytest.fixture(autouse=True)
def forget_registered_rules():
    before = dict(RULES)
    yield
    RULES.clear()
    RULES.update(before)


def run_script(*words, env=None, cwd=ROOT):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), timeout=240, cwd=cwd)


def run_cli(*words, **options):
    return run_script("-m", "distbab", *words, **options)
