"""On convolutions the checker finds what it finds on their expansion, and its forms hold at real points."""

import numpy as np
import pytest
from builders import at_most
from conftest import SEEDS
from convolutional_networks import expanded, random_convolutional_network
from curved_networks import values_at

from distbab.proof import convolutions, forward
from distbab.proof.forward import Forms
from distbab.proof.linear_bounds import by_multipliers, by_slope_rule, peak_by_slope_rule
from distbab.proof.listed import Listed, Listing
from distbab.proof.passes import Passes, highest
from distbab.proof.terms import curve_lines


@pytest.fixture(params=range(10 * SEEDS))
def random(request, monkeypatch):
    if request.param % 2:  # so that small networks have several parts too
        monkeypatch.setattr(convolutions, "_NUMBERS_AT_ONCE", 50)
        monkeypatch.setattr(forward, "GROUP_COLUMNS", 3)
    with np.errstate(all="ignore"):
        yield np.random.default_rng(request.param)


def problem(random, kinds):
    network = random_convolutional_network(random, random.choice([None, 3]), depth=4, kinds=kinds)
    middle, radius = (
        random.uniform(-0.5, 0.5, network.input_size),
        np.full(network.input_size, random.choice([0.02, 0.3])),
    )
    radius[1:] *= random.random(len(radius) - 1) < random.choice([0.1, 1])
    region = at_most(middle - radius, middle + radius, random.normal(size=2), 0).regions[0]
    return network, (region, middle, radius, random.random() < 0.5)


def adopt(passes, layer, bounds, slopes):
    neurons = np.arange(*passes.starts[layer : layer + 2])
    passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], len(neurons)), bounds.ravel())
    if curve := passes.curves.get(layer):
        ends = passes.lower[neurons], passes.upper[neurons]
        lines = curve_lines(curve, *slopes[:, neurons, None], *(end[:, None] for end in ends))
        passes.adopt_curves(layer, curve.image(*ends), lines)


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11, atol=1e-12)


def test_bounds_are_those_of_the_expansion(random):
    network, where = problem(random, ("relu", "relu", "linear", "tanh"))
    passes, plain = Passes(network, *where), Passes(expanded(network), *where[:3])
    slopes = random.random((2, passes.size))
    for layer in range(passes.depth):
        is_read, bounds = passes.is_read[passes.span(layer)], plain.intervals(layer)
        assert_same(passes.intervals(layer)[:, is_read], bounds[:, is_read])
        np.testing.assert_allclose(passes.layer_slack(layer)[is_read], plain.layer_slack(layer)[is_read], rtol=1e-9)
        adopt(plain, layer, bounds, slopes)
        adopt(passes, layer, bounds * is_read, slopes)
        if is_read.any():
            rows, sign = passes.starts[layer] + random.choice(np.flatnonzero(is_read), 5), random.choice([-1.0, 1], 5)
            rule = int(random.integers(4))
            form = by_slope_rule(plain, rows, sign, rule)
            assert_same(by_slope_rule(passes, rows, sign, rule), form)
            assert_same(peak_by_slope_rule(passes, rows, sign, rule), highest(*form, -1, 1))

    neurons = random.permutation(np.flatnonzero(passes.is_read)[passes.inputs :])[:30]
    ranges = plain.lower[neurons, None].repeat(4, 1), plain.upper[neurons, None].repeat(4, 1)
    lam, twice = random.normal(size=(len(neurons), 4)), neurons[[0, 0]]
    seeds = [(np.array([passes.size]), np.ones((1, 4))), (twice, random.normal(size=(2, 4)))]
    assert_same(*(by_multipliers(Listed(Listing(p, neurons), *ranges), seeds, p.depth, lam) for p in (passes, plain)))


def test_forms_are_slope_rule_1(random):
    network, where = problem(random, ("relu", "relu", "relu", "linear"))
    passes, plain = Passes(network, *where), Passes(expanded(network), *where[:3])
    forms = Forms(passes)
    for layer in range(passes.depth):
        neurons, bounds = np.arange(*passes.starts[layer : layer + 2]), forms.advance(layer)
        by_rule = np.array([peak_by_slope_rule(plain, neurons, np.full(len(neurons), sign), 1) for sign in (1.0, -1.0)])
        is_read = passes.is_read[neurons]
        np.testing.assert_allclose(bounds[:, is_read], by_rule[:, is_read], rtol=1e-8, atol=1e-8)
        tighter = np.minimum(by_rule, plain.intervals(layer))
        adopt(plain, layer, tighter, None)
        adopt(passes, layer, tighter * is_read, None)


@pytest.mark.parametrize("with_probes", [False, True])
def test_forms_hold_at_real_points(random, with_probes):
    """The ranges that they are relaxed on are those of a few points, so that a fault shows."""
    network, where = problem(random, ("relu", "linear", "tanh", "sin", "square", "sign", "floor"))
    passes, (_, middle, radius, _) = Passes(network, *where), where
    z = values_at(expanded(network), middle + radius * random.choice([-1, 1], (3, len(middle))))[0]
    forms, slopes = Forms(passes, with_probes), random.normal(size=(2, passes.size)) * random.choice([0, 0.3])
    for layer in range(passes.depth):
        span = passes.span(layer)
        reached = np.array([z[:, span].max(0), -z[:, span].min(0)]) * passes.is_read[span]
        assert (forms.advance(layer) >= reached).all()
        adopt(passes, layer, reached + 1e-12 * passes.is_read[span], slopes)
