"""Linear forms over the part of a box in a ball: the search's bound, the checker's, and the truth."""

import io
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from ball_cases import BallCase, random_ball
from builders import first_bounds, inline_workers
from conftest import SEEDS
from convolutional_networks import random_convolutional_network
from corruption import put_together
from curved_networks import values_at
from oracles import random_layers

from distbab import Property
from distbab.bounds import probes
from distbab.bounds.ball_peaks import peak_of
from distbab.bounds.forward import ForwardForms
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.scaled_network import unit_box
from distbab.bounds.tightening import Tightening
from distbab.bounds.unit_ball import UnitBall
from distbab.problem.evidence import record
from distbab.proof.ball import ScaledBall
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected

norms = pytest.mark.parametrize("norm", [1, 2])


def both_peaks(prop, slopes, lower, upper):
    """The search's, the checker's, and the search's point. All is over the varying inputs' `t`."""
    (region,) = prop.regions
    middle, radius = unit_box(region)
    found, t = peak_of(UnitBall.of(region.ball, middle, radius), slopes, lower, upper)
    with np.errstate(all="ignore"):
        columns = (part[:, None] for part in (slopes, lower, upper))
        (checked,) = ScaledBall(region.ball, middle, radius).highest(np.flatnonzero(radius), *columns)
    return found, checked, t


@norms
@pytest.mark.parametrize("seed", range(10 * SEEDS))
def test_a_peak_is_the_solvers_and_the_checkers_is_no_higher(seed, norm):
    rng = np.random.default_rng(seed)
    centre, radii, lower, upper, _ = random_ball(rng, size := int(rng.integers(2, 40)), norm)
    prop = Property.ball(centre, radii, (lower, upper), norm=norm)
    middle, radius = unit_box(prop.regions[0])
    weights, free = rng.normal(size=size) * (rng.random(size) < 0.8), radius > 0
    layers = [(weights[None], np.zeros(1))]
    truth = BallCase(layers, norm, centre, radii, lower, upper, np.eye(1), np.zeros((0, size)), np.zeros(0)).maximum()
    slopes, ones = (weights * radius)[free], np.ones(free.sum())
    found, checked, t = both_peaks(prop, slopes, -ones, ones)
    assert checked <= found
    assert [checked, found] == pytest.approx([truth - weights @ middle] * 2, abs=1e-6)
    assert slopes @ t == pytest.approx(found, abs=1e-4)


@norms
def test_boxes_that_touch_the_ball_or_miss_it(norm):
    """Halving gives such boxes, and the checker must confirm whatever the search says of them."""
    rng, prop, missed = np.random.default_rng(0), Property.ball(np.zeros(4), 1, norm=norm), 0
    for _ in range(150 * SEEDS):
        lower = (
            rng.integers(-4, 4, 4) / 4 if rng.random() < 0.8 else np.array([1 - 2.0 ** -rng.integers(40, 54), 0, 0, 0])
        )
        upper, slopes = (lower + 0.25).clip(max=1), rng.normal(size=4).round(rng.integers(3))
        found, checked, _ = both_peaks(prop, slopes, lower, upper)
        nearest = np.clip(0, lower, upper)
        if np.linalg.norm(nearest, norm) > 1 + 1e-9:
            missed += 1
            assert found == checked == -np.inf
        elif np.linalg.norm(nearest, norm) < 1:
            assert slopes @ nearest <= checked
        assert checked <= found
    assert missed


@norms
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_first_layer_has_the_dual_norm_despite_rounding(norm, scale):
    rng = np.random.default_rng(1)
    centre, radius, weights = rng.normal(size=30) * 1e3 * scale, 0.7 * scale, rng.normal(size=(8, 30))
    bias = -weights @ centre
    prop = Property.ball(centre, radius, norm=norm).outputs_satisfy([[1]], [0])
    upper = first_bounds([(weights, bias), (np.ones((1, 8)), np.zeros(1))], prop).upper[30:38]
    assert upper == pytest.approx(radius * np.linalg.norm(weights, 2 if norm == 2 else np.inf, axis=1), rel=1e-7)
    for row, constant, bound in zip(weights, bias, upper, strict=True):
        row = [Fraction(weight) for weight in row]
        rise = Fraction(bound) - Fraction(constant) - sum(w * Fraction(x) for w, x in zip(row, centre, strict=True))
        assert (rise / Fraction(radius)) ** 2 >= (sum if norm == 2 else max)(w * w for w in row)


@norms
def test_later_layers_are_far_tighter_than_over_the_box(norm):
    layers = random_layers(np.random.default_rng(2), [100, 20, 20, 1], bias=0.05)
    ball, box = (
        first_bounds(layers, Property.ball(np.zeros(100), 1, norm=order).outputs_satisfy([[1]], [0]))
        for order in (norm, "inf")
    )
    assert ball.row_bounds < box.row_bounds / 5


@norms
@pytest.mark.parametrize("first", ["passes", "forms", "probes"])
def test_bounds_through_convolutions_hold_and_check_only_in_the_ball(norm, first, monkeypatch):
    if first != "passes":
        monkeypatch.setattr(ForwardForms, "suit", staticmethod(lambda _: True))
        monkeypatch.setattr(ForwardForms, "pay", lambda *_: True)
        monkeypatch.setattr(probes, "are_needed", lambda _: first == "probes")
    rng, evidence, workers = np.random.default_rng(3), [], inline_workers()
    network = random_convolutional_network(rng, side=3, kinds=("relu",))
    prop = Property.ball(np.zeros(network.input_size), 3 - norm, (-0.2, 1), norm=norm).outputs_satisfy([[1, 0]], [0])
    bounds = NeuronBounds(network, region := prop.regions[0], workers, evidence)
    bounds.propagate()
    bounds.propagate(partial(Tightening(3, np.zeros(0, np.int64)).on, workers))

    x = rng.normal(size=(500, network.input_size)) ** 5
    x = (x * (3 - norm) / np.linalg.norm(x, norm, axis=1, keepdims=True)).clip(-0.2, 1)
    z, neurons = values_at(network, x)[0][:, network.input_size :], slice(network.input_size, bounds.size)
    assert (bounds.lower[neurons] <= z).all() and (z <= bounds.upper[neurons]).all()
    content = put_together([record("region", region=0, middle=bounds.middle, radius=bounds.radius), *evidence])
    assert {"bounds", "trees", "wedges"} <= {kind for kind, _ in evidence}
    for ball, reason in (region.ball, "stops before its end"), (None, "does not follow"):
        with pytest.raises(Rejected, match=reason):
            check_proof(network, replace(prop, regions=(replace(region, ball=ball),)), io.BytesIO(content))
