"""The SDP: every solver against the true maximum, the LP, and the paper's form in CVXPY."""

import numpy as np
import pytest
from builders import SOLVERS, at_most, job_for, linear_text, relaxation_of, vnnlib
from conftest import EXAMPLE, run_cli
from oracles import exact_maximum, paper_sdp, random_instance, random_layers

import distbab
from distbab.problem.deadline import Deadline
from distbab.problem.settings import Settings
from distbab.relax.mosek_licence import why_no_mosek
from distbab.relax.sdp.certificate import Multipliers, certify
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.relax.sdp.lifting import lift
from distbab.search.tree import LABELS
from distbab.session.session import Session

QUIET = {"track": False, "timeout": 120}


def root_bound(layers, prop, relaxation, **changes):
    job = job_for(layers, prop, relaxation, budgeted=True, **changes)
    return relaxation_of(relaxation, job).bound(job.roots(), -np.inf, Deadline()).bound[0]


@pytest.mark.parametrize("solver", ["native", *SOLVERS])
@pytest.mark.parametrize("seed", range(6))
def test_cuts_lie_between_the_maximum_and_both_other_relaxations(solver, seed):
    rng, layers, lower, upper = random_instance(seed, inputs=(2, 6), width=(3, 7))
    row, matrix = rng.normal(size=3), rng.normal(size=(1, len(lower)))
    polytope = (matrix, matrix @ (lower + upper) / 2) if seed % 2 else None
    prop, tolerance = at_most(lower, upper, row, 0, polytope), 5e-3 if solver == "scs" else 1e-4
    cuts, plain = (root_bound(layers, prop, "sdp", solver=solver, sdp_cuts=cuts) for cuts in (True, False))
    assert exact_maximum(layers, lower, upper, row, polytope=polytope) - 1e-6 <= cuts
    assert cuts <= min(plain, root_bound(layers, prop, "highs")) + tolerance
    assert cuts == pytest.approx(root_bound(layers, prop, "sdp"), abs=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_the_plain_form_is_the_papers(seed):
    rng = np.random.default_rng(seed)
    weights, c, lower, upper = (
        rng.normal(size=(6, 4)),
        rng.normal(size=6),
        -rng.uniform(0.5, 1, 4),
        rng.uniform(0.5, 1, 4),
    )
    layers, prop = [(weights, np.zeros(6)), (c[None], np.zeros(1))], at_most(lower, upper, [1], 0)
    bracket = distbab.bound(layers, prop, [1], relaxation="sdp", sdp_form="plain", max_branches=0, **QUIET)
    assert bracket.upper == pytest.approx(paper_sdp(weights, c, lower, upper)[0], abs=2e-4)


@pytest.mark.parametrize("rule", ["worst-case", "sdp-coordinate", "sdp-multilayer", "rank-one-gap:3"])
@pytest.mark.parametrize(("solver", "form"), [("native", "cuts"), ("native", "plain"), ("clarabel", "cuts")])
def test_branching_converges_to_the_maximum(rule, solver, form):
    rng, layers, lower, upper = random_instance(4, inputs=(3, 4), width=(4, 6), depth=(2, 3))
    row = rng.normal(size=3)
    options = {"relaxation": "sdp", "branching": rule, "solver": solver, "sdp_form": form, "gap": 1e-3}
    bracket = distbab.bound(layers, at_most(lower, upper, row, 0), row, **options, **QUIET)
    assert bracket.verdict == "optimal" and bracket.nodes > 1
    assert bracket.lower - 1e-6 <= exact_maximum(layers, lower, upper, row) <= bracket.upper + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_conjunctions(seed):
    rng, layers, lower, upper = random_instance(seed, inputs=(2, 5), width=(3, 7))
    rows = rng.normal(size=(3, 3))
    maximum = exact_maximum(layers, lower, upper, rows)
    for limit, verdict in (maximum + 1e-3, "unsat"), (maximum - 1e-3, "sat"):
        prop = vnnlib(lower, upper, 3, *(f"(>= {linear_text(row, 'Y')} {limit!r})" for row in rows))
        assert distbab.verify(layers, prop, relaxation="sdp", attack=False, **QUIET).verdict == verdict


@pytest.mark.parametrize("noise", [1e-6, 1e-3, 1.0, np.nan])
def test_the_correction_makes_any_multipliers_valid(noise):
    rng, layers, lower, upper = random_instance(0, inputs=(2, 3), width=(3, 4), depth=(1, 2))
    job = job_for(layers, at_most(lower, upper, [1, 0, 0], 0), "sdp")
    problem, _ = lift(
        job.formulation.core,
        job.formulation.cases.roles[0],
        job.formulation.core.lower,
        job.formulation.core.upper,
        cuts=True,
        keep_active=False,
    )
    best, maximum = (
        InteriorPoint().solve(problem, -np.inf, Deadline()).multipliers,
        exact_maximum(layers, lower, upper, [1, 0, 0]),
    )
    for _ in range(100):
        disturbed = Multipliers(*(part + noise * rng.normal(size=np.shape(part)) for part in best))
        assert certify(problem, disturbed)[0] >= maximum - 1e-9


def test_auto_moves_to_the_sdp_where_the_lp_is_hopeless(tmp_path):
    layers, box = random_layers(np.random.default_rng(0), [30, 100, 1], bias=0.05), (-np.ones(30), np.ones(30))
    prop = at_most(*box, [1], 0.99 * root_bound(layers, at_most(*box, [1], 0), "sdp"))
    with Session(Settings(proof=tmp_path / "proof", **QUIET)) as session:
        result, record = session.verify(layers, prop)
    assert result.verdict == "unsat" and distbab.check(layers, prop, tmp_path / "proof").valid
    assert {LABELS[k] for k in record.nodes["relaxation"]} >= {"dual", "sdp"}


@pytest.mark.skipif(not why_no_mosek(), reason="MOSEK is licensed here")
def test_mosek_without_a_licence_gives_one_message():
    done = run_cli("verify", *EXAMPLE, "--solver", "mosek", "--no-track")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "MOSEK" in done.stderr


@pytest.mark.parametrize(
    "options",
    [
        {"relaxation": "sdp", "solver": "highs"},
        {"relaxation": "lp", "branching": "sdp-multilayer"},
        {"split": "input", "solver": "highs"},
        {"split": "input", "branching": "fsb"},
        {"branching": "k-fsb:0"},
    ],
)
def test_options_that_do_not_go_together(options):
    with pytest.raises(distbab.InputError):
        distbab.verify(*EXAMPLE, **options, **QUIET)
