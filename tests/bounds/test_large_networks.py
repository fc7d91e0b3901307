"""Convolutions, pruning, constants and forward forms, on small networks that are treated as large."""

import sys
import time

import mpmath as mp
import numpy as np
import pytest
from builders import at_most, inline_workers
from conftest import SEEDS
from convolutional_networks import expanded, random_convolutional_network
from curved_networks import model_of, outputs_at, values_at

import distbab
from distbab.attack.gradient import Attack, StepSchedule
from distbab.bounds import forward, probes
from distbab.bounds.cases import Cases
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.plan.statistics import Statistics
from distbab.problem.deadline import Expired
from distbab.problem.network import LINEAR, RELU, Layer, Network
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.session.session import Session
from distbab.tracking.progress import ProgressLine

KINDS = {"relu": (RELU, RELU, LINEAR), "curves": (RELU, "tanh", "gelu", LINEAR)}
seeds = pytest.mark.parametrize("seed", range(6 * SEEDS))


@pytest.fixture(params=["intervals", "probes"])
def carrying_errors_as(request, monkeypatch, as_large):
    monkeypatch.setattr(probes, "MAX_INTERVAL_GAIN", 0 if request.param == "probes" else np.inf)
    return request.param


@pytest.fixture
def as_large(monkeypatch):
    monkeypatch.setattr("distbab.problem.network.LARGE", 0)
    monkeypatch.setattr(forward, "NEURONS_PER_INPUT", 0)
    monkeypatch.setattr(forward.ForwardForms, "pay", lambda forms, layer: True)


def instance(seed, kinds="relu", radius=0.2):
    """All inputs vary, or a few; on an image, or on three that a dense layer makes one from."""
    random = np.random.default_rng(seed)
    network = random_convolutional_network(random, 3 if seed % 3 == 0 else None, kinds=KINDS[kinds])
    size = network.input_size
    varies = np.ones(size, bool) if seed % 3 < 2 else np.isin(np.arange(size), random.choice(size, 2))
    centre, reach = random.uniform(-0.5, 0.5, size), radius * random.uniform(0.5, 1, size) * varies
    shares = random.uniform(-1, 1, (400, size))
    return network, centre - reach, centre + reach, centre + reach * np.vstack([shares, np.sign(shares)])


def first_bounds(network, lower, upper, **options):
    bounds = NeuronBounds(network, at_most(lower, upper, [1, -1], 0).regions[0], inline_workers(), **options)
    bounds.propagate()
    return bounds


@seeds
def test_a_convolution_gets_the_bounds_and_the_core_of_its_expansion(seed):
    network, lower, upper, _ = instance(seed)
    ours, theirs = (first_bounds(net, lower, upper) for net in (network, expanded(network)))
    assert ours.windows and not theirs.windows
    # Only the lanes that are left over, which try other slopes, can differ.
    assert np.mean(np.isclose(ours.upper, theirs.upper) & np.isclose(ours.lower, theirs.lower)) > 0.5
    (again := NeuronBounds(network, ours.region, inline_workers())).adopt(theirs.lower, theirs.upper)
    cores = [fold(bounds, np.array([0])) for bounds in (again, theirs)]
    dense = []
    for core in cores:
        order = np.argsort(core.origin)
        dense.append(np.column_stack([core.matrix.dense(core.size)[:, order], core.bias])[[*order, -1]])
    assert np.allclose(*dense, atol=1e-12)


@seeds
@pytest.mark.parametrize("kinds", KINDS)
def test_every_neuron_that_is_read_stays_within_its_bounds(seed, kinds, carrying_errors_as):
    network, lower, upper, points = instance(seed, kinds)
    bounds = first_bounds(network, lower, upper, prunes=True, evidence=[])
    assert sum(item.kind.endswith("forward") for item in bounds.evidence) == len(network.layers)
    neurons = len(bounds.free) + np.flatnonzero(bounds.is_read[len(bounds.free) : bounds.size])
    z = values_at(network, points)[0][:, bounds.origin[neurons]]
    assert (bounds.lower[neurons] <= z).all() and (z <= bounds.upper[neurons]).all()
    assert (outputs_at(network, points) @ [1, -1]).max() <= bounds.row_bounds[0]


@seeds
def test_forms_are_exact_where_no_neuron_changes_sign(seed, as_large):
    network, lower, upper, _ = instance(seed, radius=1e-7)
    bounds, centre = first_bounds(network, lower, upper), (lower + upper) / 2
    assert not bounds.unstable.any()
    z = values_at(network, np.vstack([centre, centre + np.diag(upper - centre)]))[0][:, network.input_size :]
    neurons = slice(len(bounds.free), bounds.size)
    assert np.allclose(bounds.upper[neurons], z[0] + np.abs(z[1:] - z[0]).sum(0), rtol=0, atol=2e-8)


def test_what_is_not_read_or_not_reached_gets_no_work(as_large):
    unread = constants = 0
    for seed in range(2, 20, 3):
        bounds = first_bounds(*instance(seed)[:3], prunes=True)
        core = fold(bounds, np.array([0]))
        assert bounds.is_read[np.searchsorted(bounds.origin, core.origin)].all()
        assert not (bounds.graph.drift[bounds.is_reached] > 0).any()
        unread, constants = unread + (~bounds.is_read).sum(), constants + (bounds.graph.drift > 0).sum()
    assert unread and constants


@seeds
@pytest.mark.parametrize("kinds", KINDS)
def test_the_attack_climbs_as_on_the_expansion(seed, kinds):
    network, lower, upper, _ = instance(seed, kinds)
    region, found = at_most(lower, upper, [1, -1], 0).regions[0], []
    for net in network, expanded(network):
        bounds, cases = NeuronBounds(net, region, inline_workers(), prunes=True), Cases.of([(0,)], region.on_outputs)
        attack = Attack(bounds.unfolded_graph(cases.rows), cases.roles, bounds.curves)
        found.append(attack.from_random_starts(np.random.default_rng(0), StepSchedule(2)))
    reached = outputs_at(network, [bounds.input_at(t) for t in found[0].points]) @ [1, -1]
    assert np.allclose(found[0].score, reached, atol=1e-4)
    assert np.isclose(np.median(found[0].score), np.median(found[1].score), atol=1e-3)


@seeds
def test_a_search_ends_in_a_proof_that_fails_for_a_false_twin(seed, carrying_errors_as, tmp_path):
    network, lower, upper, points = instance(seed, list(KINDS)[seed % 2], radius=0.1)
    model, options = model_of(network), {"track": False, "workers": 1, "timeout": 200}
    bracket = distbab.bound(model, distbab.Property.box(lower, upper), [1, -1], gap=0.02, **options)
    reached = max((outputs_at(network, points) @ [1, -1]).max(), bracket.lower)
    assert reached <= bracket.upper
    true, false = (at_most(lower, upper, [1, -1], limit) for limit in (bracket.upper + 0.01, reached - 1e-6))
    assert distbab.verify(model, true, proof=tmp_path / "proof", **options).verdict == "unsat"
    assert (check := distbab.check(model, true, tmp_path / "proof")).valid, check.reason
    assert not distbab.check(model, false, tmp_path / "proof").valid
    assert {"random trials" in (found.warning or "") for found in (bracket, check)} == {carrying_errors_as == "probes"}


@pytest.mark.parametrize("seed", range(3))
def test_first_bounds_are_saved_layer_by_layer_and_resumed(seed, as_large, monkeypatch, tmp_path):
    network, lower, upper, _ = instance(seed, radius=0.1)
    model, bounded = model_of(network), []
    prop = at_most(lower, upper, [1, -1], first_bounds(network, lower, upper).row_bounds[0] + 0.5)
    options = {"track": False, "workers": 1, "checkpoint": tmp_path, "proof": tmp_path / "proof"}

    def passes(bounds, layer, neurons, original=NeuronBounds._bound_by_backward_passes):
        bounded.append(layer)
        if bounded == [1, 2]:
            raise Expired
        original(bounds, layer, neurons)

    monkeypatch.setattr(NeuronBounds, "_bound_by_backward_passes", passes)
    assert [distbab.verify(model, prop, **options).verdict for _ in range(2)] == ["timeout", "unsat"]
    assert bounded == [1, 2, *range(2, len(network.layers))]
    assert distbab.check(model, prop, tmp_path / "proof").valid


def test_the_progress_line_names_the_layer(as_large, monkeypatch, capsys):
    monkeypatch.setattr(Statistics, "sample_due", True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    network, lower, upper, _ = instance(1)
    with Session(Settings(track=False, workers=1)) as session:
        history = session.verify(model_of(network), at_most(lower, upper, [1, -1], 1e3))[1].history
    (statistics := Statistics(time.monotonic())).add(next(s for s in history if s.detail.startswith("layer 2")))
    ProgressLine().show(statistics)
    assert f"first bounds: layer 2 of {len(network.layers)}, 0%" in capsys.readouterr().err


def deep_rotations(depth=40, width=24):
    """Every neuron is on. An interval grows fourfold in each layer, and a real error not at all."""
    random, layers = np.random.default_rng(0), []
    for index in range(depth):
        matrix = np.linalg.qr(random.normal(size=(width, width)))[0]
        before = np.full(width, 10.0 * (index > 0))
        layers.append(Layer(Sparse.from_dense(matrix, index * width), 10 - matrix @ before, RELU))
    return Network(width, tuple(layers), depth * width + np.arange(2))


def test_probes_bound_the_rounding_of_a_network_too_deep_for_intervals(as_large, monkeypatch):
    network, reach = deep_rotations(), np.eye(24)[0]
    monkeypatch.setattr(probes, "ACTIVE_SHARE", 1.0)
    monkeypatch.setattr(NeuronBounds, "_bound_by_backward_passes", lambda *_: None)
    bounds = first_bounds(network, -reach, reach)
    assert bounds.is_randomised and not bounds.unstable.any()
    with mp.workprec(200):
        ends = [mp.matrix((side * reach).tolist()) for side in (-1, 1)]
        for index, layer in enumerate(network.layers):
            matrix = mp.matrix(layer.matrix.dense(24 * index + 24)[:, -24:].tolist())
            ends = [matrix * end + mp.matrix(layer.bias.tolist()) for end in ends]
        for low, high, *values in zip(bounds.lower[-25:-1].tolist(), bounds.upper[-25:-1].tolist(), *ends, strict=True):
            assert low <= min(values) < low + 1e-4 and high - 1e-4 < max(values) <= high
    monkeypatch.setattr(probes, "MAX_INTERVAL_GAIN", np.inf)
    assert first_bounds(network, -reach, reach).unstable.any()


def test_the_tests_veto_a_bound_that_the_pilots_set_too_low(as_large, monkeypatch):
    monkeypatch.setattr(probes, "MAX_INTERVAL_GAIN", 0)
    monkeypatch.setattr(probes, "HEADROOM", 0.1)
    monkeypatch.setattr(forward.ForwardForms, "pay", lambda forms, layer: not forms._is_vetoed)
    bounds = first_bounds(deep_rotations(depth=4), -np.eye(24)[0], np.eye(24)[0], evidence=[])
    assert sum(item.kind == "probed_forward" for item in bounds.evidence) == 1


def test_an_unsat_that_rests_on_probes_says_so_after_a_resume_too(carrying_errors_as, tmp_path):
    model, prop = model_of(deep_rotations(depth=4)), at_most(-np.eye(24)[0], np.eye(24)[0], [1, 0], 12)
    for _ in range(2):
        result = distbab.verify(model, prop, checkpoint=tmp_path, track=False)
        assert result.verdict == "unsat"
        assert ("random trials" in (result.warning or "")) == (carrying_errors_as == "probes")
