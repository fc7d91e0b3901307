"""HiGHS, the CVXPY solvers and the SDP on networks with curves, steps and products."""

from dataclasses import replace

import numpy as np
import pytest
from builders import at_most, job_for, relaxation_of
from curved_networks import KINDS, grid, model_of, random_case, values_at
from ray import cloudpickle

import distbab
from distbab.bounds.nonlinear import PRODUCT
from distbab.problem.deadline import Deadline
from distbab.problem.network import LINEAR, Layer, Network
from distbab.problem.sparse import Sparse
from distbab.relax.lagrangian import lagrangian_bound
from distbab.relax.sdp.certificate import Multipliers, certify
from distbab.relax.sdp.curved_lifting import CurvedLifting
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.search.highs_budget import first_solve_seconds

QUADRATIC = ("square", "product", "relu")
QUIET = {"attack": False, "workers": 1, "track": False, "timeout": 60}
RELAXATIONS = [("highs", "highs", "neuron"), ("lp", "clarabel", "neuron"), ("lp", "scs", "neuron")]
RELAXATIONS += [("sdp", "clarabel", "neuron"), *[("sdp", "native", splits) for splits in ("neuron", "input", "range")]]


def instance(seed, name, kinds=KINDS, **changes):
    """A job, and at the points of a grid each of its core's `t` and `z`, and the goal."""
    network, lower, upper, row, _ = random_case(seed, kinds=kinds)
    job = job_for(model_of(network), at_most(lower, upper, row, 0), name, **changes)
    core, (z, y) = job.formulation.core, values_at(network, grid(lower, upper))
    z = z[:, core.origin]
    z[:, : core.inputs] = ((z[:, : core.inputs] - core.middle) / core.radius).clip(-1, 1)
    return job, z, y[:, network.outputs] @ row


def root_bound(job, name):
    return relaxation_of(name, job).bound(job.roots(), -np.inf, Deadline()).bound[0]


@pytest.mark.parametrize("seed", range(10))
def test_any_multipliers_give_a_bound(seed):
    job, _, goal = instance(seed, "highs")
    core, random = job.formulation.core, np.random.default_rng(seed)
    for size in 0, 0.01, 1, 100:
        lam = size * random.normal(size=core.neurons + len(core.products))
        for on_lines in None, size * random.normal(size=core.neurons):
            assert goal.max() <= lagrangian_bound(core, core.lower, core.upper, lam, np.ones(1), on_lines)[0] < np.inf


@pytest.mark.parametrize(("name", "solver", "splits"), RELAXATIONS)
@pytest.mark.parametrize("seed", [6, 14])
def test_every_node_is_bounded_from_above(seed, name, solver, splits):
    job, z, goal = instance(seed, name, solver=solver, branches_on=splits)
    core, relaxation, nodes = job.formulation.core, relaxation_of(name, job), job.roots()
    root = relaxation.bound(nodes, -np.inf, Deadline())
    assert goal.max() <= root.bound[0] < np.inf and (np.abs(root.points) <= 1).all()
    splittable = np.flatnonzero((core.kind != PRODUCT) & ((np.arange(core.size) < core.inputs) == (splits == "input")))
    for variable in np.random.default_rng(seed).permutation(splittable)[:2]:
        nodes.split_variable[:, 0], nodes.split_point[:, 0] = variable, np.median(z[:, variable])
        nodes = nodes.children(core)
        ranges = nodes.ranges(core)
        for bound, low, high in zip(relaxation.bound(nodes, -np.inf, Deadline()).bound, *ranges, strict=True):
            assert bound >= goal[((low <= z) & (z <= high)).all(1)].max(initial=-np.inf)


@pytest.mark.parametrize("seed", range(6))
def test_the_solvers_agree_and_the_dual_is_no_tighter(seed):
    highs, clarabel, dual = (
        root_bound(instance(seed, name, solver="clarabel")[0], name) for name in ("highs", "lp", "dual")
    )
    assert highs == pytest.approx(clarabel, abs=1e-5) and highs <= dual + 1e-6


@pytest.mark.parametrize("seed", [0, 2, 17])
def test_highs_points_are_witnesses_inside_a_polytope(seed):
    network, lower, upper, row, _ = random_case(seed)
    points, normal = grid(lower, upper), np.full((1, len(lower)), 0.3)
    values = values_at(network, points)[1][:, network.outputs] @ row
    normal *= np.sign(normal @ (points[values.argmax()] - (lower + upper) / 2))  # cuts the best point off
    limit = normal @ (lower + upper) / 2
    reached = values[(points @ normal.T < limit)[:, 0]].max()
    prop = at_most(lower, upper, row, reached - 1e-3, (normal, limit))
    assert distbab.verify(model_of(network), prop, solver="highs", **QUIET).verdict == "sat"


def test_highs_reaches_a_maximum_that_lies_between_jumps():
    network, lower, upper, row, reached = random_case(41)
    bracket = distbab.bound(
        model_of(network), distbab.Property.box(lower, upper), row, solver="highs", gap=1e-3, **QUIET
    )
    assert bracket.verdict == "optimal" and reached - 1e-3 <= bracket.lower <= bracket.upper


def test_the_first_estimate_counts_the_planes_of_products():
    core = instance(4, "highs")[0].formulation.core
    assert len(core.products) and first_solve_seconds(core) > 2e-3 + 3e-8 * core.neurons * len(core.matrix.values)


# Seeds 7 and 23 have neurons that are constant but for rounding.
@pytest.mark.parametrize(("seed", "kinds"), [*((seed, QUADRATIC) for seed in (1, 3, 7, 23)), (2, KINDS), (52, KINDS)])
def test_the_sdp_lies_between_the_maximum_and_the_lp(seed, kinds):
    job, _, goal = instance(seed, "sdp", kinds, budgeted=True)
    cuts, lp = root_bound(job, "sdp"), root_bound(job, "highs")
    plain, clarabel = (
        root_bound(instance(seed, "sdp", kinds, budgeted=True, **change)[0], "sdp")
        for change in ({"sdp_cuts": False}, {"solver": "clarabel"})
    )
    assert goal.max() <= cuts <= min(lp, plain) + 1e-4 < np.inf
    assert cuts == pytest.approx(clarabel, abs=1e-3)


def dense(function, rows, first=0):
    return Layer(Sparse.from_dense(np.array(rows, float), first), np.zeros(len(rows)), function)


# Both are 0 everywhere, on inputs in [-1, 1].
SQUARES = Network(1, (dense("square", [[1], [2]]), dense(LINEAR, [[4, -1]], 1)), np.array([3]))
PRODUCTS = Network(
    2,
    (
        dense(LINEAR, [[1, 1], [1, -1]]),
        Layer(Sparse.empty(1), np.zeros(1), "product", factors=np.array([[2, 3]])),
        dense("square", [[1, 0], [0, 1]]),
        dense(LINEAR, [[1, -1, 1]], 4),
    ),
    np.array([7]),
)


@pytest.mark.parametrize("solver", ["native", "clarabel"])
@pytest.mark.parametrize("network", [SQUARES, PRODUCTS])
def test_the_sdp_knows_algebra_that_the_lp_does_not(network, solver):
    ones = np.ones(network.input_size)
    job = job_for(model_of(network), at_most(-ones, ones, [1], 0), "sdp", solver=solver, budgeted=True)
    assert 0 <= root_bound(job, "sdp") < 0.01 and root_bound(job, "highs") > 1
    elsewhere = replace(job, formulation=cloudpickle.loads(cloudpickle.dumps(job.formulation)))
    assert root_bound(elsewhere, "sdp") < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_any_multipliers_give_an_sdp_bound(seed):
    job, _, goal = instance(seed, "sdp", KINDS if seed % 2 else QUADRATIC)
    core, random = job.formulation.core, np.random.default_rng(seed)
    problem = CurvedLifting(
        core, core.outline(), job.formulation.cases.roles[0], core.lower, core.upper, cuts=True
    ).problem
    best = InteriorPoint().solve(problem, -np.inf, Deadline()).multipliers
    for noise in 1e-6, 1e-3, 1:
        disturbed = Multipliers(*(part + noise * random.normal(size=np.shape(part)) for part in best))
        assert certify(problem, disturbed)[0] >= goal.max()
