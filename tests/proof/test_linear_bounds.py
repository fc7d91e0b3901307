"""The checker's bounds hold at real points, whatever the multipliers, the lists and the slopes."""

import numpy as np
import pytest
from builders import at_most
from conftest import SEEDS
from curved_networks import random_case, values_at

from distbab.proof.linear_bounds import by_multipliers, by_slope_rule
from distbab.proof.listed import Listed, Listing
from distbab.proof.passes import Passes
from distbab.proof.terms import curve_lines


def hull(values):
    """Of each variable, over the last axis. The margin is for the rounding of `values`."""
    return np.array([values.min(-1) - 1e-13 * abs(values).max(-1), values.max(-1) + 1e-13 * abs(values).max(-1)])


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_no_bound_is_below_a_value(seed):
    """Each node is two points, so its bounds are tight and a fault shows."""
    random, (network, lower, upper, row, _) = np.random.default_rng(seed), random_case(seed)
    middle, radius, nodes = (lower + upper) / 2, (upper - lower) / 2, 40
    t = random.uniform(-1, 1, (len(lower), nodes, 1))
    t = (t + random.normal(size=(len(lower), nodes, 2)) * 10.0 ** random.uniform(-6, 0, (nodes, 1))).clip(-1, 1)
    z, y = (part.T.reshape(-1, nodes, 2) for part in values_at(network, middle + radius * t.reshape(len(t), -1).T))
    passes = Passes(network, at_most(lower, upper, row, 0).regions[0], middle, radius)
    neurons, claimed = np.arange(passes.inputs, passes.size), np.tensordot(row, y[network.outputs], 1)

    def assert_holds(form, values):
        excess = np.einsum("in,inp->np", form[0], t) + form[1][:, None] - values
        assert (excess >= -1e-11 * (1 + abs(values))).all()

    with np.errstate(all="ignore"):
        low, high = hull(z.reshape(len(z), -1))
        passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], len(neurons)), np.append(high[neurons], -low[neurons]))
        for layer, curve in passes.curves.items():
            ends = low[passes.span(layer)], high[passes.span(layer)]
            lines = curve_lines(curve, *random.normal(size=(2, len(ends[0]), 1)), *(end[:, None] for end in ends))
            passes.adopt_curves(layer, curve.image(*ends), lines)
        listing = Listing(passes, random.permutation(neurons)[: random.choice([len(neurons), len(neurons) // 2])])
        last, ranges = np.full(nodes, passes.size), hull(z[listing.neurons])

        for scale in 0, 1e-3, 1, 1e6:
            lam = scale * random.normal(size=(listing.multipliers, nodes))
            seeds = [(last[:1], np.ones((1, nodes)))]
            assert_holds(by_multipliers(Listed(listing, *ranges), seeds, passes.depth, lam), claimed)

        listed, curves = Listed(listing, *ranges), listing.neurons[passes.is_curve[listing.neurons]]
        values = np.empty((2, len(curves), nodes))
        for k, neuron in enumerate(curves):
            values[:, k] = passes.curves[int(passes.layer_of(neuron))].image(*hull(z[neuron]))
        assert not listed.adopt_curves(*random.normal(size=(2, len(curves), nodes)), values).any()
        listed.find_slack(np.arange(len(t)), hull(t))
        neuron, sign = random.choice(neurons[~passes.is_product[neurons]]), random.choice([-1.0, 1.0], nodes)
        for rows, truth in (last, claimed), (np.full(nodes, neuron), z[neuron]):
            for rule in range(5):
                assert_holds(by_slope_rule(passes, rows, sign, rule, (listed, np.arange(nodes))), sign[:, None] * truth)
                assert_holds(by_slope_rule(passes, rows, sign, rule % 4), sign[:, None] * truth)
