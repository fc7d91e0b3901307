"""The conformance suite of the relaxations, and the fold that they rest on."""

import numpy as np
import pytest
from builders import SOLVERS, at_most, core_values, first_bounds, job_for, relaxation_of, tighten
from oracles import exact_maximum, forward, random_instance, random_layers

from distbab.bounds.dual import ROOT, Dual, cold_start
from distbab.bounds.dual_kernels import Batch
from distbab.bounds.fold import fold
from distbab.problem.deadline import Deadline
from distbab.relax.lagrangian import case_bound

RELAXATIONS = [
    *[(name, "native", "neuron") for name in ("dual", "escalating", "highs", "sdp")],
    *[("refold", "native", "input"), ("sdp", "native", "input"), ("sdp", "native", "range")],
    *[(name, solver, "neuron") for name in ("lp", "sdp") for solver in ("clarabel", "scs")],
    *[pytest.param(name, "mosek", "neuron", marks=SOLVERS[-1].marks) for name in ("lp", "sdp")],
]


def instance(seed):
    rng, layers, lower, upper = random_instance(seed, inputs=(2, 5), depth=(2, 4))
    row = rng.normal(size=3)
    return rng, layers, lower, upper, row


@pytest.mark.parametrize(("name", "solver", "splits"), RELAXATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_every_node_is_bounded_from_above(seed, name, solver, splits):
    rng, layers, lower, upper, row = instance(seed)
    job = job_for(layers, at_most(lower, upper, row, 0), name, solver=solver, branches_on=splits)
    core, relaxation, nodes = job.formulation.core, relaxation_of(name, job), job.roots()
    z = core_values(core, rng.uniform(-1, 1, (3000, core.inputs)))
    root = relaxation.bound(nodes, -np.inf, Deadline())
    assert root.bound[0] >= exact_maximum(layers, lower, upper, row) - 1e-6
    assert (np.abs(root.points) <= 1 + 1e-4).all() and root.bound[0] < np.inf
    splittable = np.arange(core.inputs) if splits == "input" else np.arange(core.inputs, core.size)
    for variable in rng.permutation(splittable)[:3]:
        nodes.split_variable[:, 0], nodes.split_point[:, 0] = variable, core.upper[variable] / 3 * (splits == "range")
        nodes = nodes.children(core)
        ranges = nodes.ranges(core)
        bounds = relaxation.bound(nodes, -np.inf, Deadline()).bound
        for bound, low, high in zip(bounds, *ranges, strict=True):
            inside = ((low <= z[:, : core.size]) & (z[:, : core.size] <= high)).all(1)
            assert bound >= z[inside, core.size].max(initial=-np.inf)


@pytest.mark.parametrize("seed", range(6))
def test_the_dual_approaches_the_lp(seed):
    _, layers, lower, upper, row = instance(seed)
    job = job_for(layers, at_most(lower, upper, row, 0), "highs")
    lp = relaxation_of("highs", job).bound(job.roots(), -np.inf, Deadline()).bound[0]
    dual, core = Dual(job.formulation.core, job.formulation.cases.roles), job.formulation.core
    batch = Batch.at_root(
        np.array([-1]),
        np.ones(1),
        np.zeros(1, np.int64),
        np.zeros((1, core.neurons), np.int8),
        cold_start(core, job.formulation.cases.roles),
    )
    estimate = dual.descend(batch, np.array([-np.inf]), ROOT._replace(steps=400, decay=0.98))[0]
    certified = dual.certify(batch).bound[0]
    assert certified == pytest.approx(estimate, abs=1e-4)
    assert lp - 1e-7 <= certified <= lp + 0.02 * core.widths[core.size]


@pytest.mark.parametrize("solver", SOLVERS)
def test_cvxpy_solves_the_same_lp(solver):
    _rng, layers, lower, upper, row = instance(3)
    prop = at_most(lower, upper, row, 0, (np.ones((1, len(lower))), [(lower + upper).sum() / 2]))
    job = job_for(layers, prop, "lp", solver=solver)
    ours, highs = (relaxation_of(name, job).bound(job.roots(), -np.inf, Deadline()).bound for name in ("lp", "highs"))
    assert ours == pytest.approx(highs, abs=1e-4)


def test_splitting_every_neuron_is_exact():
    rng, layers, lower, upper = random_instance(2, inputs=(3, 4), width=(6, 7), depth=(1, 2))
    row = rng.normal(size=3)
    job = job_for(layers, at_most(lower, upper, row, 0), "highs")
    relaxation, nodes = relaxation_of("highs", job), job.roots()
    bounds = relaxation.bound(nodes, -np.inf, Deadline()).bound
    for variable in range(job.formulation.core.inputs, job.formulation.core.size):
        nodes.split_variable[:, 0] = variable
        nodes = nodes.children(job.formulation.core)
        parents, bounds = np.tile(bounds, 2), relaxation.bound(nodes, -np.inf, Deadline()).bound
        assert (bounds <= parents + 1e-8).all()
    assert (bounds == -np.inf).any()
    assert bounds.max() == pytest.approx(exact_maximum(layers, lower, upper, row), abs=1e-6)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, -3.0, 0.0, 1e30])
def test_no_multipliers_give_a_false_bound(poison):
    rng, layers, lower, upper, row = instance(1)
    maximum = exact_maximum(layers, lower, upper, row)
    job = job_for(layers, at_most(lower, upper, row, maximum - 1), "dual")
    core, roles = job.formulation.core, job.formulation.cases.roles
    warm = rng.normal(size=(200, core.neurons + 1)).astype(np.float32)
    warm[rng.random(warm.shape) < 0.2] = poison
    batch = Batch.at_root(
        np.full(200, -1), np.ones(200), np.zeros(200, np.int64), np.zeros((200, core.neurons), np.int8), warm
    )
    assert not (Dual(core, roles).certify(batch).bound < 1 - 1e-6).any()
    for values in warm.astype(float):
        assert not case_bound(core, roles[0], core.lower, core.upper, values[:-1], values[-1:])[0] < 1 - 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_the_core_computes_the_network(seed):
    rng = np.random.default_rng(seed)
    layers, centre = random_layers(rng, [150, 140, 70, 50, 4]), rng.normal(size=150)
    radius = 0.05 * (rng.random(150) < 0.8)
    neuron_bounds = first_bounds(layers, at_most(centre - radius, centre + radius, [1, -2, 0, 0], 0.5))
    core = fold(neuron_bounds, np.array([0]))
    assert 0 < core.neurons < 150 and core.inputs == np.count_nonzero(radius)
    t = rng.uniform(-1, 1, (20, core.inputs))
    z, y = core_values(core, t), forward(layers, np.array([neuron_bounds.input_at(point) for point in t]))
    assert z[:, -1] == pytest.approx(y @ [1, -2, 0, 0] - 0.5, abs=1e-10)
    assert (core.lower <= z[:, :-1]).all() and (z[:, :-1] <= core.upper).all()


def test_a_search_for_each_bound_reaches_the_exact_range():
    rng = np.random.default_rng(0)
    layers, lower, upper = random_layers(rng, [4, 6, 5, 1]), -np.ones(4), np.ones(4)
    true = np.array([exact_maximum(layers[:2], lower, upper, row) for row in np.eye(5)])
    excess = []
    for splits in 0, 64:
        neuron_bounds = first_bounds(layers, at_most(lower, upper, [1], 0))
        tighten(neuron_bounds, splits)
        assert (neuron_bounds.upper[10:15] >= true - 1e-6).all()
        excess.append((neuron_bounds.upper[10:15] - true)[neuron_bounds.unstable[10:15]].sum())
    assert excess[1] < excess[0] / 4


def test_a_polytope_tightens_the_first_layer():
    layers = [(np.ones((1, 2)), np.zeros(1)), (np.ones((1, 1)), np.zeros(1))]
    neuron_bounds = first_bounds(layers, at_most([-1, -1], [1, 1], [1], 0, ([[1, 1]], [0.5])))
    tighten(neuron_bounds, 0, [0])
    assert 0.5 <= neuron_bounds.upper[2] < 0.6
