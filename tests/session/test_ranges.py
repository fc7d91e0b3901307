"""Minima and ranges against an exact MILP, and the proofs of bounds."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib_text
from conftest import SEEDS
from oracles import exact_maximum, forward, random_instance

import distbab
from distbab import Property
from distbab.bounds.ranges import RangeFinder
from distbab.bounds.tightening import Tightening
from distbab.cli import check as check_command
from distbab.cli import ranges as ranges_command
from distbab.cli import single
from distbab.cli.arguments import build_parser
from distbab.formats.sources import dense_onnx, load_model
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.problem.deadline import Deadline, Expired
from distbab.proof.limits import limits_record, stated_limits
from distbab.proof.reader import records
from distbab.proof.writer import ProofWriter

QUIET = {"track": False, "workers": 1, "timeout": 600}
_, LAYERS, LOWER, UPPER = random_instance(1, inputs=(3, 4), width=(6, 7), depth=(2, 3), outputs=2)
BOX = Property.box(LOWER, UPPER)


def exact_ranges(layers, lower, upper, polytope=None):
    rows = np.eye(len(layers[-1][1]))
    return [[s * exact_maximum(layers, lower, upper, s * row, polytope=polytope) for row in rows] for s in (-1, 1)]


def instance(seed):
    rng, layers, lower, upper = random_instance(seed, outputs=2)
    polytope = (normal := rng.normal(size=(1, len(lower))), normal @ (lower + upper) / 2) if seed % 2 else None
    prop = Property.polytope(*polytope, lower, upper) if polytope else Property.box(lower, upper)
    return rng, layers, prop, (lower, upper, polytope)


def restated(path, **changes):
    """The same proof with other limits."""
    with open(path, "rb") as file:
        limits = replace(stated_limits(file), **changes)
        rest = file.read()
    next(records(stream := io.BytesIO(rest), {}))
    (writer := ProofWriter(path)).write([limits_record(limits)])
    writer._append(stream.read())
    writer.finish()


@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_a_minimum_is_the_milps_and_its_proof_checks(seed, tmp_path):
    rng, layers, prop, (lower, upper, polytope) = instance(seed)
    row, path = rng.normal(size=2), tmp_path / "proof"
    true = -exact_maximum(layers, lower, upper, -row, polytope=polytope)
    for proof in None, path:
        found = distbab.bound(layers, prop, minimize=row, proof=proof, **QUIET)
        assert (found.verdict, found.sense, found.proved) == ("optimal", "minimize", bool(proof))
        assert found.lower - 1e-6 <= true <= found.upper + 1e-6 and found.upper - found.lower <= 1e-4
        assert forward(layers, found.x) @ row == pytest.approx(found.upper)
    checked = distbab.check(layers, prop, path, minimize=row)
    assert (checked.valid, checked.claim, checked.lower) == (True, "bounds", found.lower)
    assert checked.upper == pytest.approx(found.upper)
    restated(path, values=np.array([-true - 1e-5]))
    assert not distbab.check(layers, prop, path, minimize=row).valid


@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_ranges_are_the_milps_and_their_proof_checks(seed, tmp_path):
    _, layers, prop, region = instance(seed)
    (least, greatest), path = np.array(exact_ranges(layers, *region)), tmp_path / "proof"
    found = distbab.ranges(layers, prop, proof=path, **QUIET)
    assert found.verdict == "optimal" and found.proved
    assert (found.lower <= least + 1e-6).all() and (least - 1e-4 - 1e-6 <= found.lower).all()
    assert (greatest - 1e-6 <= found.upper).all() and (found.upper <= greatest + 1e-4 + 1e-6).all()
    assert forward(layers, found.x[found.least_at]).diagonal() == pytest.approx(found.least)
    assert forward(layers, found.x[found.greatest_at]).diagonal() == pytest.approx(found.greatest)
    checked = distbab.check(layers, prop, path, ranges=True)
    assert checked.valid and (checked.lower == found.lower).all() and (checked.upper == found.upper).all()
    values = np.append(found.upper, -found.lower)
    values[seed % 4] = np.append(greatest, -least)[seed % 4] - 1e-5
    restated(path, values=values)
    assert not distbab.check(layers, prop, path, ranges=True).valid


def test_a_proof_of_bounds_counts_only_for_what_it_is_about(tmp_path):
    path, violated = tmp_path / "proof", BOX.outputs_satisfy([[1, 0]], [-100])
    found = distbab.bound(LAYERS, violated, "Y_0 + 3", proof=path, **QUIET)
    with pytest.raises(distbab.InputError, match="--maximize"):
        distbab.check(LAYERS, violated, path)
    for claim in {"minimize": "Y_0 + 3"}, {"maximize": "Y_0 + 3.01"}, {"ranges": True}:
        assert not distbab.check(LAYERS, violated, path, **claim).valid
    restated(path, points=100 * np.sign(found.x[None]))  # a witness outside the region attains nothing
    checked = distbab.check(LAYERS, violated, path, maximize="Y_0 + 3")
    assert (checked.valid, checked.lower, checked.upper) == (True, -np.inf, found.upper)
    restated(path, values=np.zeros(0))
    assert not distbab.check(LAYERS, violated, path, maximize="Y_0 + 3").valid
    distbab.verify(LAYERS, holds := BOX.outputs_satisfy([[1, 0]], [100]), proof=path, **QUIET)
    assert not distbab.check(LAYERS, holds, path, maximize="Y_0").valid


def test_bounds_that_are_not_tight_have_proofs_too(tmp_path):
    path, (least, greatest) = tmp_path / "proof", exact_ranges(LAYERS, LOWER, UPPER)
    found = distbab.ranges(LAYERS, BOX, splits=0, proof=path, **QUIET)
    assert found.verdict == "unknown" and (found.lower < least).all() and (greatest < found.upper).all()
    assert distbab.check(LAYERS, BOX, path, ranges=True).valid and not len(found.x)
    bracket = distbab.bound(LAYERS, BOX, "Y_0 - Y_1", max_branches=0, proof=path, **QUIET)
    assert (
        bracket.verdict == "unknown" and distbab.check(LAYERS, BOX, path, maximize="Y_0 - Y_1").upper == bracket.upper
    )


def test_a_runtimes_rounding_does_not_stop_a_proof(tmp_path):
    layers = [(np.ones((1, 1), np.float32), np.full(1, 1e6, np.float32))]  # which rounds 0.04 up to 0.0625
    found = distbab.bound(layers, Property.box([0], [0.04]), "Y_0", proof=tmp_path / "proof", **QUIET)
    assert found.proved and found.upper < 1e6 + 0.041


@pytest.mark.filterwarnings("ignore:the input region is empty")
def test_an_empty_region(tmp_path):
    nothing, path = Property.polytope([[1, 1, 0], [-1, -1, 0]], [0, -0.1], -1, 1), tmp_path / "proof"
    found = distbab.ranges(LAYERS, nothing, proof=path, **QUIET)
    assert found.verdict == "empty" and "empty" in distbab.check(LAYERS, nothing, path, ranges=True).reason
    bracket = distbab.bound(LAYERS, nothing, minimize="Y_0", proof=path, **QUIET)
    assert (bracket.verdict, bracket.lower, bracket.proved) == ("empty", np.inf, True)
    assert not distbab.check(
        LAYERS, Property.polytope([[1, 1, 0], [-1, -1, 0]], [0, 0.1], -1, 1), path, minimize="Y_0"
    ).valid


def test_a_timeout_leaves_ranges_that_hold(tmp_path, monkeypatch):
    with pytest.warns(distbab.InputWarning, match="no proof is written"):
        found = distbab.ranges(LAYERS, BOX, proof=tmp_path / "proof", **QUIET | {"timeout": 1e-9})
    assert found.verdict == "timeout" and not found.proved and not list(tmp_path.iterdir())

    def in_the_first_layer_only(self, workers, bounds, layer, neurons, tighten=Tightening.on):
        if layer:
            raise Expired
        tighten(self, workers, bounds, layer, neurons)

    monkeypatch.setattr(Tightening, "on", in_the_first_layer_only)
    model, seen = load_model(LAYERS), []
    with pytest.raises(Expired):
        seen.extend(RangeFinder(model.network, model.fitted(BOX), Dispatcher(InlinePool, Deadline())).ever_tighter(8))
    least, greatest = exact_ranges(LAYERS, LOWER, UPPER)
    assert len(seen) == 3 and np.isfinite(seen[-1].upper).all()
    assert all((ranges.lower <= least).all() and (greatest <= ranges.upper).all() for ranges in seen)


def test_bounds_and_checks_warn_as_an_unsat_does(tmp_path):
    graph, path = GraphBuilder([1, 1]), tmp_path / "proof"
    graph("Add", graph("Sign", "x"), "x")
    model, prop = graph.model(), Property.box([0.5], [1]).outputs_satisfy([[1]], [3])
    warning = distbab.verify(model, prop, proof=path, **QUIET).warning
    assert "(sign)" in warning and distbab.check(model, prop, path).warning == warning
    assert distbab.ranges(model, prop, **QUIET).warning == warning
    assert distbab.bound(model, prop, "Y_0", proof=path, **QUIET).warning == warning
    assert distbab.check(model, prop, path, maximize="Y_0").warning == warning


def test_no_range_is_given_where_the_network_is_undefined():
    (graph := GraphBuilder([1, 1]))("Log", "x")
    with pytest.raises(distbab.InputError, match=r"no certified range.*Log"):
        distbab.ranges(graph.model(), Property.box([-1], [1]), **QUIET | {"timeout": 60})


def test_a_property_with_no_claim_gets_a_warning(recwarn):
    distbab.bound(LAYERS, BOX, "X_0", **QUIET)
    assert not recwarn
    with pytest.warns(distbab.InputWarning, match="no claim about outputs"):
        assert distbab.verify(LAYERS, BOX, **QUIET).verdict == "sat"


def test_one_objective_is_needed():
    for objectives in {}, {"maximize": "Y_0", "minimize": "Y_0"}:
        with pytest.raises(distbab.InputError, match="one of maximize and minimize"):
            distbab.bound(LAYERS, BOX, **objectives)


def test_the_commands(tmp_path, monkeypatch):
    def run(line):
        words = build_parser().parse_args([*line.split(), "net.onnx", "box.vnnlib", *["p"] * line.startswith("check")])
        monkeypatch.setattr("sys.__stdout__", out := io.StringIO())
        words.started, module = None, {"bound": single, "ranges": ranges_command, "check": check_command}[words.command]
        assert getattr(module, words.command)(words) == 0
        return out.getvalue()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DISTBAB_HOME", str(tmp_path))
    monkeypatch.setenv("DISTBAB_UPLOAD", "later")
    (tmp_path / "net.onnx").write_bytes(dense_onnx(LAYERS))
    (tmp_path / "box.vnnlib").write_text(vnnlib_text(LOWER, UPPER, 2))
    least, greatest = exact_ranges(LAYERS, LOWER, UPPER)
    lines = run("bound --minimize -Y_1 --proof p --workers 1").split()
    assert lines[:2] == ["optimal", "lower"] and float(lines[2]) == pytest.approx(-greatest[1], abs=1e-4)
    assert run("check --minimize -Y_1").split()[:3] == ["valid", *lines[1:3]]
    answer = json.loads(run("ranges --proof p --json --timeout 600 --workers 1"))
    assert answer["lower"] == pytest.approx(least, abs=1e-4) and answer["names"] == ["Y_0", "Y_1"]
    assert run("check --ranges").splitlines()[:2] == ["valid", f"Y_0 {answer['lower'][0]} {answer['upper'][0]}"]

    bound, ranges = sorted(tmp_path.glob("pending/*"))
    assert json.loads((bound / "run.json").read_text())["params"]["sense"] == "minimize"
    assert "Minimum" in (bound / "artifacts/report.html").read_text() and (bound / "artifacts/proof.bin").exists()
    logged = json.loads((ranges / "run.json").read_text())
    assert [value for name, value, *_ in logged["metrics"] if name == "upper"] == answer["upper"]
    assert (logged["tags"]["command"], logged["tags"]["verdict"]) == ("ranges", "optimal")
    assert {file.name for file in ranges.glob("artifacts/*")} == {
        "ranges.csv",
        "report.html",
        "witnesses.npz",
        "proof.bin",
    }
