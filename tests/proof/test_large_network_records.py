"""The records `pruned_region` and `forward`, worked out by hand, and forgeries of them."""

import io
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from corruption import put_together
from test_curved_records import CLOSE, bounds, curves, layer, leaf, network, product, search

from distbab.problem.convolution import Convolution
from distbab.problem.evidence import record
from distbab.problem.network import Layer
from distbab.problem.property import Property
from distbab.problem.sparse import Sparse
from distbab.proof.checker import check_proof
from distbab.proof.forward import Forms
from distbab.proof.passes import Passes
from distbab.proof.reader import Rejected


def verdict(net, limit, *records, start="pruned_region"):
    """Why the proof of `y <= limit` on [-1, 1] is rejected, or `valid`."""
    ones = np.ones(net.input_size)
    proof = put_together([record(start, region=0, middle=0 * ones, radius=ones), *records, record("end")])
    try:
        check_proof(net, Property.box(-ones, ones).outputs_satisfy([[1]], [limit]), io.BytesIO(proof))
    except Rejected as reason:
        return str(reason)
    return "valid"


def forward(index, lower, upper):
    return record("forward", **bounds(index, lower, upper).arrays)


def sliding(function, weights, windows, bias=0.0, **fields):
    rows = np.arange(len(windows), dtype=np.int32)
    part = Convolution(np.array([weights], float), np.array(windows, np.int32), rows, 0 * rows, rows)
    return Layer(Sparse.empty(len(rows)), np.zeros(len(rows)) + bias, function, convolutions=(part,), **fields)


# The neurons 3 to 5 are relu(x0), relu(x1 - x0) and relu(x2 - x1). y is the sum of the first two, and at most 2.
EDGES = network(3, sliding("relu", [-1, 1], [[-1, 0], [0, 1], [1, 2]]), sliding("linear", [1, 1, 5], [[3, 4, -1]]))
FIRST = bounds(0, [-1, -2, 0], [1, 2, 0])


def test_only_a_pruned_region_ignores_what_is_not_read():
    assert verdict(EDGES, 2.1, FIRST, bounds(1, 0, 2.001), CLOSE) == "valid"
    assert "claimed for neuron 5" in verdict(EDGES, 2.1, FIRST, bounds(1, 0, 2.001), CLOSE, start="region")
    assert "claimed for neuron 4" in verdict(EDGES, 2.1, bounds(0, [-1, -2, 0], [1, 1.9, 0]))
    assert "claimed for neuron 6" in verdict(EDGES, 1.95, FIRST, bounds(1, 0, 1.9), CLOSE)


@pytest.mark.parametrize("claim", [bounds, forward])
def test_what_is_not_read_cannot_empty_the_region(claim):
    limited = replace(EDGES.layers[0], bias=np.array([0, 0, 9.0]), limits=np.array([[-1, -2, 7.0], [1, 2, 11]]))
    for net in EDGES, replace(EDGES, layers=(limited, EDGES.layers[1])):
        assert "left open" in verdict(net, 0, claim(0, [-1, -2, 1], [1, 2, -1]))


def test_what_is_not_read_is_neither_listed_nor_claimed():
    assert verdict(EDGES, 2.1, FIRST, bounds(1, 0, 3), search([0, 1, 2, 3, 4], 0), leaf(0, 0.5, 0.5)) == "valid"
    assert "not read" in verdict(EDGES, 2.1, FIRST, bounds(1, 0, 3), search([0, 1, 2, 3, 4, 5], 0))
    none, no_splits = np.zeros(0, int), np.zeros((1, 0), int)
    tree = record(
        "trees", neuron=[5], sign=[1.0], bound=[1e-9], neurons=none, rows=none, split_leaf=no_splits,
        split_neuron=no_splits, lam=np.zeros((1, 1, 0)), gamma=np.zeros((1, 1, 0)),
    )  # fmt: skip
    assert "not read" in verdict(EDGES, 2.1, FIRST, tree)


def test_a_tap_is_read_even_with_no_weight():
    net = replace(EDGES, layers=(EDGES.layers[0], sliding("linear", [1, 1, 0], [[3, 4, 5]])))
    assert "claimed for neuron 5" in verdict(net, 2.1, FIRST)


def test_a_curve_that_may_be_undefined_is_read_with_its_ancestors():
    def outcome(function, *first):
        net = network(1, layer("linear", [[1]]), layer(function, [[0, 1]]), layer("linear", [[1, 0, 0]]))
        return verdict(net, 1.1, *first, curves(1, 0, 0, 0, 0), bounds(2, -1, 1), CLOSE)

    assert outcome("exp", bounds(0, 0, 0), bounds(1, 0, 0)) == "valid"
    assert "claimed for neuron 1" in outcome("log", bounds(0, 1, 1), bounds(1, 1, 1))
    assert "has no bound" in outcome("log", bounds(0, -1, 1), bounds(1, -1, 1))


def test_forms_go_in_turn_and_start_again_with_the_region():
    first, second = forward(0, [-1, -2, 0], [1, 2, 0]), forward(1, -1.501, 2.001)
    assert verdict(EDGES, 2.1, first, FIRST, second, CLOSE) == "valid"
    assert "claimed for neuron 6" in verdict(EDGES, 2.1, first, forward(1, -1.501, 1.99))
    again = record("pruned_region", region=0, middle=np.zeros(3), radius=np.ones(3))
    for records in [FIRST, second], [first, second, second], [first, again, second], [first, second, forward(2, 0, 0)]:
        assert "out of turn" in verdict(EDGES, 2.1, *records)


def test_forms_pass_a_product_only_if_it_is_not_read():
    def outcome(weight):
        net = network(1, layer("linear", [[1], [1]]), product([1, 2]), layer("linear", [[1, 0, 0, weight]]))
        return verdict(net, 1.1, forward(0, [-1, -1], [1, 1]), forward(1, 0, 0), forward(2, -1, 1), CLOSE)

    assert outcome(0) == "valid"
    assert "through a product" in outcome(1)


def test_forms_need_a_curves_lines():
    """On [-1, 1], x^2 - x lies between the lines -x and 1 - x."""
    net, first = network(1, layer("square", [[1]]), layer("linear", [[-1, 1]])), forward(0, -1, 1)
    lines = curves(0, 0, 0, 0, 1.0001)
    assert verdict(net, 2.1, first, lines, forward(1, -1.001, 2.001), CLOSE) == "valid"
    assert "claimed for neuron 2" in verdict(net, 2.1, first, lines, forward(1, -1.001, 1.999))
    assert "not shown to be defined" in verdict(net, 2.1, first, forward(1, -1, 2))


@pytest.mark.parametrize("seed", range(10))
def test_forms_allow_for_rounding(seed):
    """Large terms cancel, so floats lose most of the exact bounds."""
    random, ones = np.random.default_rng(seed), np.ones(1)
    weights, bias, taps = random.normal(size=(3, 6)) * 10.0 ** random.integers(0, 18, 6)
    taps[-1], bias[-2] = -(taps[:-1] @ weights[:-1]) / weights[-1], 0
    bias[-2] = -(taps @ bias) / taps[-2]
    net = network(1, layer("linear", weights[:, None], bias), sliding("linear", taps, [range(1, 7)]))
    forms = Forms(Passes(net, Property.box(-ones, ones).outputs_satisfy([[1]], [0]).regions[0], 0 * ones, ones))
    forms.advance(0)
    slope, centre = (
        sum(Fraction(a) * Fraction(b) for a, b in zip(taps, part, strict=True)) for part in (weights, bias)
    )
    upper, negated_lower = map(Fraction, forms.advance(1)[:, 0])
    assert -negated_lower <= centre - abs(slope) and centre + abs(slope) <= upper


def test_probes_keep_a_deep_networks_error_small_and_cover_it():
    """Rotations keep an error's length, but make its intervals grow. The oracle is exact arithmetic."""
    random, width, depth = np.random.default_rng(0), 16, 40
    turns = [np.linalg.qr(random.normal(size=(width, width)))[0] for _ in range(depth)]
    net = network(
        width, *(Layer(Sparse.from_dense(w, k * width), np.zeros(width), "linear") for k, w in enumerate(turns))
    )
    x = random.normal(size=width)
    exact, widths = [Fraction(value) for value in x], []
    for turn in turns:
        exact = [sum(Fraction(w) * value for w, value in zip(row, exact, strict=True)) for row in turn]
    for with_probes in False, True:
        passes = Passes(net, Property.box(x, x).outputs_satisfy([[1]], [0]).regions[0], x, 0 * x)
        forms = Forms(passes, with_probes)
        for k in range(depth):
            found, neurons = forms.advance(k), np.arange(*passes.starts[k : k + 2])
            passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], width), found.ravel())
        assert all(-Fraction(low) <= y <= Fraction(high) for y, high, low in zip(exact, *found, strict=True))
        widths.append(found.sum(0).max())
    assert widths[0] > 1 and widths[1] < 1e-6
