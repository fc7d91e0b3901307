"""HiGHS, the CVXPY solvers and the SDP on networks with curves, steps and products."""

import numpy as np
import pytest
from builders import at_most, job_for, relaxation_of
from curved_networks import grid, model_of, random_case, values_at

import distbab
from distbab.bounds.nonlinear import PRODUCT
from distbab.problem.deadline import Deadline
from distbab.relax.lagrangian import lagrangian_bound
from distbab.search.highs_budget import first_solve_seconds

QUIET = {"attack": False, "workers": 1, "track": False, "timeout": 60}
RELAXATIONS = [("highs", "highs", "neuron"), ("lp", "clarabel", "neuron"), ("lp", "scs", "neuron")]


def instance(seed, name, **changes):
    """A job, and at the points of a grid each of its core's `t` and `z`, and the goal."""
    network, lower, upper, row, _ = random_case(seed)
    job = job_for(model_of(network), at_most(lower, upper, row, 0), name, **changes)
    core, (z, y) = job.formulation.core, values_at(network, grid(lower, upper))
    z = z[:, core.origin]
    z[:, : core.inputs] = ((z[:, : core.inputs] - core.middle) / core.radius).clip(-1, 1)
    return job, z, y[:, network.outputs] @ row


def root_bound(job, name):
    return relaxation_of(name, job).bound(job.roots(), -np.inf, Deadline()).bound[0]


@pytest.mark.parametrize("seed", range(20))
def test_any_multipliers_give_a_bound(seed):
    job, _, goal = instance(seed, "highs")
    core, random = job.formulation.core, np.random.default_rng(seed)
    for size in 0, 0.01, 1, 100:
        lam = size * random.normal(size=core.neurons + len(core.products))
        for on_lines in None, size * random.normal(size=core.neurons):
            assert goal.max() <= lagrangian_bound(core, core.lower, core.upper, lam, np.ones(1), on_lines)[0] < np.inf


@pytest.mark.parametrize(("name", "solver", "splits"), RELAXATIONS)
@pytest.mark.parametrize("seed", [1, 4, 6, 14])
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


@pytest.mark.parametrize("seed", range(10))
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


def test_the_first_estimate_counts_the_planes_of_products():
    core = instance(4, "highs")[0].formulation.core
    assert len(core.products) and first_solve_seconds(core) > 2e-3 + 3e-8 * core.neurons * len(core.matrix.values)
