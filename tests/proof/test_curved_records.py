"""Proofs about curves, steps and products that are worked out by hand, and forgeries of them."""

import io
from dataclasses import replace

import numpy as np
import pytest
from corruption import put_together

from distbab.problem import network as network_module
from distbab.problem.evidence import record
from distbab.problem.network import Layer, Network
from distbab.problem.property import Property
from distbab.problem.sparse import Sparse
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected

E = 1e-9  # room for rounding
NO_INTEGERS = np.zeros(0, int)


def layer(function, rows, bias=0.0, **fields):
    rows = np.array(rows, float)
    return Layer(Sparse.from_dense(rows), np.zeros(len(rows)) + bias, function, **fields)


def product(*pairs, **fields):
    return Layer(Sparse.empty(len(pairs)), np.zeros(len(pairs)), "product", factors=np.array(pairs), **fields)


def network(inputs, *layers):
    return Network(inputs, layers, np.array([inputs + sum(len(each.bias) for each in layers) - 1]))


def verdict(net, limit, *records, polytope=None):
    """Why the proof of `y <= limit` on [-1, 1] is rejected, or `valid`. The claim's row comes after the polytope's."""
    ones = np.ones(net.input_size)
    region = Property.polytope(*polytope, -ones, ones) if polytope else Property.box(-ones, ones)
    start = record("region", region=0, middle=0 * ones, radius=ones)
    try:
        check_proof(
            net, region.outputs_satisfy([[1]], [limit]), io.BytesIO(put_together([start, *records, record("end")]))
        )
    except Rejected as reason:
        return str(reason)
    return "valid"


def bounds(index, lower, upper):
    return record("bounds", layer=index, lower=np.atleast_1d(lower) - E, upper=np.atleast_1d(upper) + E)


def curves(index, over, under, least, most):
    parts = {"over": over, "under": under, "least": least - E, "most": most + E}
    return record("curves", layer=index, **{name: [float(part)] for name, part in parts.items()})


def search(variables, boxed, rows=(0,)):
    return record("search", cases=[0], node=[0], open=[1], variables=variables, boxed=boxed, rows=rows)


def split(node, variable, point):
    return record("split", node=[node], children=[[2 * node + 1], [2 * node + 2]], variable=[variable], point=[point])


def leaf(node, *lam):
    return record("leaves", node=[node], case=[0], lam=np.array([lam], float), gamma=[[1.0]])


def changed(original, **arrays):
    return record(original.kind, **{**original.arrays, **arrays})


CLOSE = record("close", cases=[0])

# y = x^2 - x is at most 2, and x - x^2 at most 1/4.
BOWL = network(1, layer("square", [[1]]), layer("linear", [[-1, 1]]))
CAP = network(1, layer("square", [[1]]), layer("linear", [[1, -1]]))


def cap_bounds(under=0.0):
    return bounds(0, -1, 1), curves(0, 0, under, 0, 1 + 3 * E), bounds(1, -2.1, 1.1)


@pytest.fixture(autouse=True)
def without_the_searchs_table(monkeypatch):
    monkeypatch.setattr(network_module, "FUNCTIONS", {})


def test_the_checker_finds_a_lines_intercept():
    assert verdict(CAP, 0.25 + E, *cap_bounds(under=1), CLOSE) == "valid"
    assert "none of its rows" in verdict(CAP, 0.25 - E, *cap_bounds(under=1), CLOSE)
    for under in 0.99, -1, 1e149:
        assert "none of its rows" in verdict(CAP, 0.25 + E, *cap_bounds(under), CLOSE)


@pytest.mark.parametrize(
    ("forged", "reason"),
    [
        ({"least": [1e-300]}, "beyond the values"), ({"most": [1.0]}, "beyond the values"),
        ({"least": [2.0], "most": [-1.0]}, "beyond the values"), ({"over": [np.nan]}, "out of range"),
        ({"layer": 1}, "no curves"), ({"layer": 7}, "no curves"), ({"over": [0.0, 0.0]}, "wrong shape"),
        (dict.fromkeys(["over", "under", "least", "most"], (0.0, 0.0)), "another size"),
    ],
)  # fmt: skip
def test_forged_curves(forged, reason):
    first, second, third = cap_bounds(under=1)
    assert reason in verdict(CAP, 0.3, first, changed(second, **forged), third, CLOSE)


def test_curves_come_between_the_bounds():
    first, second, third = cap_bounds(under=1)
    assert "has no bound" in verdict(CAP, 0.3, second, first, third, CLOSE)
    assert "not bounded yet" in verdict(CAP, 0.3, first, third, second, CLOSE)


def test_an_unknown_function_is_rejected_by_name():
    assert "swirl" in verdict(network(1, layer("swirl", [[1]])), 9, bounds(0, -1, 1))


def test_leaves_take_a_curves_multiplier_and_a_split_of_its_range():
    start = *cap_bounds(), search([0, 1], 2)
    assert verdict(CAP, 0.25 + E, *start, leaf(0, -1)) == "valid"
    assert "node 0" in verdict(CAP, 0.25 - E, *start, leaf(0, -1))
    start = bounds(0, -1, 1), curves(0, 0, 0, 0, 1 + 3 * E), bounds(1, -1.1, 2.1), search([0, 1], 2), split(0, 1, 0.3)
    assert verdict(BOWL, 2.01, *start, leaf(1, 1), leaf(2, 1)) == "valid"
    assert "node 1" in verdict(BOWL, 1.99, *start, leaf(2, 1), leaf(1, 1))
    assert "node 1 is never closed" in verdict(BOWL, 0.01, *start, leaf(2, 1))
    assert "node 2" in verdict(BOWL, -0.01, *start, leaf(2, 1))


def test_an_unlisted_curve_follows_its_lines():
    start = *cap_bounds(under=1), search([0], 1)
    assert verdict(CAP, 0.25 + E, *start, leaf(0)) == "valid"
    assert "node 0" in verdict(CAP, 0.25 - E, *start, leaf(0))


@pytest.mark.parametrize("variables", [[0, 1, 1], [0, 0], [0, 3], [1, 0]])
def test_forged_lists(variables):
    assert "malformed" not in (reason := verdict(CAP, 9, *cap_bounds(), search(variables, 1)))
    assert "left open" not in reason


def test_a_jump_belongs_to_one_side():
    """Sign is 0 at 0, which only the lower child of a split there holds."""
    net = network(1, layer("sign", [[1]]))
    start = bounds(0, -1, 1), curves(0, 0, 0, -1, 1), search([0, 1], 2)
    assert "node 2 is never closed" in verdict(net, 0.5, *start, split(0, 1, 0.0), leaf(1, 0))
    assert "node 1" in verdict(net, -0.5, *start, split(0, 1, 0.0), leaf(1, 0))
    assert "node 2 is never closed" in verdict(net, -0.5, *start, split(0, 1, -5e-324), leaf(1, 0))
    assert "node 1:" in verdict(net, 0.5, *start, split(0, 1, 5e-324), leaf(1, 0))
    net = network(1, layer("sign", [[1]]), layer("linear", [[0, -1]]))
    start = *start[:2], bounds(1, -1.1, 1.1), start[2]
    assert "node 1 is never closed" in verdict(net, -0.5, *start, split(0, 1, 0.0), leaf(2, 0))
    assert "node 2:" in verdict(net, -0.5, *start, split(0, 1, -5e-324), leaf(2, 0))
    assert "node 2:" in verdict(net, -0.5, *start, split(0, 0, 0.0), leaf(2, 0))


# y = a b - a - b with a = 1 + x0 and b = 1 + x1, which is x0 x1 - 1.
SADDLE = network(2, layer("linear", [[1, 0], [0, 1]], 1), product((2, 3)), layer("linear", [[0, 0, -1, -1, 1]]))
SADDLE_BOUNDS = bounds(0, [0, 0], [2, 2]), bounds(1, -3 * E, 4 + 5 * E), bounds(2, -4.1, 4.1)


def test_products_by_a_slope_rule():
    assert verdict(SADDLE, 1e-7, *SADDLE_BOUNDS, CLOSE) == "valid"
    assert "none of its rows" in verdict(SADDLE, -1e-7, *SADDLE_BOUNDS, CLOSE)
    assert "upper bound claimed for neuron 4" in verdict(SADDLE, 9, SADDLE_BOUNDS[0], bounds(1, -1, 3.999))
    assert "lower bound claimed for neuron 4" in verdict(SADDLE, 9, SADDLE_BOUNDS[0], bounds(1, 0.001, 5))
    assert "not bounded yet" in verdict(SADDLE, 9, bounds(1, -1, 5))


@pytest.mark.parametrize("weights", [[0, -2], [-2, 0]])
def test_planes_that_lean_to_a_corner(weights):
    """a b - 2 b and a b - 2 a are never positive, which the plane at the midpoints does not show."""
    net = replace(SADDLE, layers=(*SADDLE.layers[:2], layer("linear", [[0, 0, *weights, 1]])))
    assert verdict(net, 1e-7, *SADDLE_BOUNDS, CLOSE) == "valid"
    assert "none of its rows" in verdict(net, -1e-7, *SADDLE_BOUNDS, CLOSE)


def test_products_in_leaves():
    """The list is in any order, and the product's second multiplier comes last."""
    start = *SADDLE_BOUNDS, search([0, 1, 3, 4, 2], 5)
    assert verdict(SADDLE, 1e-7, *start, leaf(0, 0, 1, 0, 1)) == "valid"
    assert "node 0" in verdict(SADDLE, -1e-7, *start, leaf(0, 0, 1, 0, 1))
    assert "node 0" in verdict(SADDLE, 0.5, *start, leaf(0, 0, 1, 1, 0))
    assert "node 0" in verdict(SADDLE, 0.5, *start, leaf(0, 1e149, 1e149, -1e149, -1e149))
    assert "wrong shape" in verdict(SADDLE, 0.5, *start, leaf(0, 0, 1, 0))
    assert "a product is split" in verdict(SADDLE, 0.5, *start, split(0, 3, 1.0))
    # With a <= 1 <= b, x0 x1 is at most 0.
    quarter = *start, split(0, 4, 1.0), split(1, 2, 1.0), leaf(4, 0, 1, 0, 1)
    assert "is never closed" in verdict(SADDLE, -0.99, *quarter)
    assert "node 4:" in verdict(SADDLE, -1.01, *quarter)


def test_a_curve_as_a_factor_has_its_image_on_the_node():
    net = network(1, layer("exp", [[1]]), layer("linear", [[0, 0]], 2), product((1, 2)))
    start = bounds(0, -1, 1), curves(0, 0, 0, 0, 3), bounds(1, 2, 2), bounds(2, -1, 7), search([0, 1, 3], 3)
    assert "node 2 is never closed" in verdict(net, 2.01, *start, split(0, 1, 0.0), leaf(1, 0, 0, 0))
    assert "node 1:" in verdict(net, 1.99, *start, split(0, 1, 0.0), leaf(1, 0, 0, 0))


def test_limits_are_known_from_the_start():
    limited = replace(SADDLE, layers=(SADDLE.layers[0], product((2, 3), limits=np.array([[0], [4.0]]))), outputs=[4])
    assert verdict(limited, 4 + 1e-12, CLOSE) == "valid"
    assert "none of its rows" in verdict(limited, 3.9, SADDLE_BOUNDS[0], CLOSE)


def tree(neuron, bound, neurons, lam, split_neuron=None, rows=(), gamma=()):
    splits = np.zeros((1, 0), int) if split_neuron is None else np.array([[split_neuron]])
    leaves = 1 + splits.size
    return record(
        "trees", neuron=[neuron], sign=[1.0], bound=[bound], neurons=np.array(neurons, int), rows=np.array(rows, int),
        split_leaf=0 * splits, split_neuron=splits, lam=np.array([[lam] * leaves], float),
        gamma=np.array([[gamma] * leaves], float),
    )  # fmt: skip


def test_trees_and_wedges():
    assert verdict(CAP, 0.26, *cap_bounds(), tree(2, 0.25 + E, [1], [-1]), CLOSE) == "valid"
    assert "exceeds" in verdict(CAP, 0.26, *cap_bounds(), tree(2, 0.25 - E, [1], [-1]), CLOSE)
    assert "splits what it cannot" in verdict(CAP, 0.26, *cap_bounds(), tree(2, 0.3, [1], [-1], split_neuron=0), CLOSE)
    assert "listed twice" in verdict(CAP, 0.26, *cap_bounds(), tree(2, 0.3, [1, 1], [-1, 0]), CLOSE)
    assert "earlier layer" in verdict(CAP, 0.26, *cap_bounds(), tree(2, 0.3, [1, 2], [-1, 0]), CLOSE)
    assert verdict(SADDLE, 1e-6, *SADDLE_BOUNDS, tree(5, 1e-7, [4], [1, 1]), CLOSE) == "valid"
    assert "wrong shape" in verdict(SADDLE, 1e-6, *SADDLE_BOUNDS, tree(5, 1e-7, [4], [1]), CLOSE)
    assert "a product is claimed" in verdict(SADDLE, 9, *SADDLE_BOUNDS, tree(4, 1.0, [], []), CLOSE)


def test_a_curve_gets_no_wedge():
    """One would say that y <= 1/2 + z/2, as it is for a ReLU on [-1, 1]."""
    wedge = record(
        "wedges", neuron=[1], lower=[-1.1], upper=[1.1], slope=[0.5], neurons=NO_INTEGERS, rows=NO_INTEGERS,
        lam=np.zeros((2, 1, 0)), gamma=np.zeros((2, 1, 0)),
    )  # fmt: skip
    start = bounds(0, -1, 1), wedge, curves(0, 0, 0, 0, 1.1), bounds(1, -2, 3), search([0, 1], 1)
    wedged = record("wedged", **leaf(0, 0.5).arrays, free=[[1]])
    assert verdict(BOWL, 2.01, *start, wedged) == "valid"
    assert "node 0" in verdict(BOWL, 1.9, *start, wedged)


def test_rows_that_no_input_meets_leave_nothing_to_define():
    net, crossing = network(1, layer("log", [[1]])), tree(1, -1.9, [], [], rows=[0], gamma=[1.0])
    assert verdict(net, -9, bounds(0, -1, 1), crossing, CLOSE, polytope=([[1]], [-2])) == "valid"
    assert "exceeds" in verdict(net, -9, bounds(0, -1, 1), crossing, CLOSE, polytope=([[1]], [0.5]))


def test_nothing_closes_where_an_unread_curve_may_be_undefined():
    net = network(1, layer("sqrt", [[1]]), layer("relu", [[1, 0]]), layer("linear", [[0, 0, -1]]))
    start = bounds(0, -1, 1), bounds(1, -1, 1), bounds(2, -2, 1)
    assert "has no bound on [-1, 1]" in verdict(net, 1, *start, curves(0, 0, 0, 0, 2))
    claims = {name: on_nodes().arrays[name] for name in ("owner", "variable", "sign", "bound")}
    ranges = record("ranges", node=[0], lower=[[-1.0]], upper=[[1.0]], phase=[[0]], **claims)
    sdp = {"lower": [-1.0, -1.1], "upper": [1.0, 1.1], "products": np.zeros((8, 1)), "squares": [0.0, 0.0]}
    sdp = record("sdp", node=[0], case=0, keep_active=0, gamma=[1.0], **sdp)
    for last in CLOSE, leaf(0, 0), record("signs", node=[0], cases=[1]), ranges, sdp:
        assert "sqrt of layer 0 is not shown to be defined" in verdict(net, 1, *start, search([0, 2], 1), last)


def on_nodes(kind="curved_ranges", node=0, box=(-1, 1), listed=0, claims=(), lines=(), defined=True, **more):
    """For one node. A claim is (variable, lower, upper), and a curve has (over, under, least, most)."""
    claims = [claim for k, low, high in claims for claim in ((k, -1, E - low), (k, 1, high + E))]
    variable, sign, bound = np.reshape(claims, (-1, 3)).T
    over, under, least, most = np.reshape(np.array(lines, float), (-1, 4)).T[:, None]
    box = np.array(box, float).reshape(2, 1, -1)
    if kind == "curved_boxes":
        closes = {"still_open": [0], "new_lower": box[0], "new_upper": box[1]}
        more = {"variants": 1, "recipes": np.zeros((1, 1, 0, 3)), **closes, **more}
    return record(
        kind, node=[node], lower=box[0], upper=box[1], phase=np.zeros((1, listed), int), owner=np.zeros(len(sign), int),
        variable=variable.astype(int), sign=sign.astype(int), bound=bound, over=over, under=under, least=least,
        most=most, defined=[defined], **more,
    )  # fmt: skip


# y = log(x^2 + 1/4), whose argument the region's bounds leave in doubt.
LOG = network(1, layer("square", [[1]]), layer("log", [[0, 1]], 0.25), layer("linear", [[0, 0, 1]]))
LOG_START = bounds(0, -1, 1), curves(0, 0, 0, -1, 2), bounds(1, -1, 3), search([0, 1, 2], 1), split(0, 0, 0.0)


def log_half(node, **changes):
    box = (-1, 0) if node == 1 else (0, 1)
    parts = {"claims": [(1, *box), (2, 0.25, 1.2501)], "lines": [(0, 0, 0, 1.00001), (0, 0, -1.4, 0.224)]}
    return on_nodes("curved_boxes", node, box, 2, **{**parts, **changes})


def test_a_domain_is_shown_on_each_node():
    assert verdict(LOG, 0.224, *LOG_START, log_half(1), log_half(2)) == "valid"
    assert "node 1: case 0 may be met" in verdict(LOG, 0.223, *LOG_START, log_half(1), log_half(2))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"defined": False}, "case 0 may be met"),
        ({"claims": [(1, 0, 1)]}, "neuron 2 may be undefined"),
        ({"claims": [(1, 0, 1), (2, 0.25, 1.1)]}, "bound on neuron 2 does not follow"),
        ({"claims": [(1, 0, 0.9), (2, 0.25, 1.2501)]}, "bound on neuron 1 does not follow"),
        ({"claims": [(1, 0.6, 0.4)]}, "bound on neuron 1 does not follow"),
        ({"claims": [(1, 0, 1), (2, 0.6, 0.4)]}, "bound on neuron 2 does not follow"),
        ({"claims": [(0, 0, 0.5)]}, "an input is claimed"),
        ({"lines": [(0, 0, 0, 0.9), (0, 0, -1.4, 0.224)]}, "neuron 1 may be undefined or go beyond"),
        ({"lines": [(0, 0, 0, 1.1), (0, 0, -1.3, 0.224)]}, "neuron 2 may be undefined or go beyond"),
        ({"lines": [(0, 0, 0, 1.1), (-1e149, 0, -1.4, 0.224)]}, "case 0 may be met"),
        ({"lines": [(0, 0, 0, 1.1)]}, "wrong shape"),
        ({"variants": 5}, "no such slope rule"),
    ],
)
def test_forged_nodes(changes, reason):
    assert reason in verdict(LOG, 0.224, *LOG_START, log_half(1), log_half(2, **changes))


def test_a_doubtful_curve_must_be_listed():
    node = on_nodes("curved_boxes", listed=1, lines=[(0, 0, 0, 1.1)])
    assert "layer 1 is not shown to be defined" in verdict(LOG, 9, *LOG_START[:3], search([0, 1], 1), node)


def test_the_interval_rule():
    """The lines of slope 5 are useless, so only `least` and `most` show the range of the logarithm's argument."""
    lines = [(5, -5, 0, 1.00001), (0, 0, -1.4, 0.224)]
    assert verdict(LOG, 0.224, *LOG_START, log_half(1, lines=lines), log_half(2, lines=lines)) == "valid"


def test_a_range_that_crosses_empties_its_node():
    start = *LOG_START[:3], search([0, 1, 2], 1), split(0, 1, 0.0), split(1, 0, 0.5)
    crossed = on_nodes(node=4, box=(0.5, 1), listed=2, claims=[(1, 0.5, 1)], lines=np.zeros((2, 4)))
    reason = verdict(LOG, 0, *start, changed(crossed, phase=[[-1, 0]]), split(4, 0, 0.7))
    assert "node 3 is never closed" in reason
    assert "assumes too much" in verdict(LOG, 0, *start, changed(crossed, phase=[[-1, 1]]))


def test_only_rows_over_inputs_shrink_a_node_that_is_not_defined():
    net, polytope = network(1, layer("log", [[1]])), ([[-1]], [-0.5])
    start = bounds(0, -1, 1), search([0, 1], 1, rows=[0, 1])
    kept = {"still_open": [1], "new_lower": [[0.499]], "new_upper": [[1.0]]}
    shrink = on_nodes("curved_boxes", listed=1, lines=np.zeros(4), defined=False, **kept)
    close = on_nodes("curved_boxes", box=(0.499, 1), listed=1, claims=[(1, 0.499, 1)], lines=[(1, 0, -1, 0.1)])
    assert verdict(net, 0.01, *start, shrink, close, polytope=polytope) == "valid"
    assert "may be met" in verdict(net, -0.01, *start, shrink, close, polytope=polytope)
    assert "may be met" in verdict(net, 0.01, *start, changed(shrink, new_lower=[[0.51]]), polytope=polytope)


def test_a_product_has_no_claims_of_its_own():
    start, box = (*SADDLE_BOUNDS, search([0, 1, 2, 3, 4], 2)), [(-1, -1), (1, 1)]
    assert verdict(SADDLE, 1e-7, *start, on_nodes("curved_boxes", box=box, listed=3)) == "valid"
    assert "a product is claimed" in verdict(SADDLE, -1, *start, on_nodes(box=box, listed=3, claims=[(4, 0, 0.1)]))


def test_rounding_is_allowed_for_on_the_nodes_magnitudes():
    """The region's bound on exp(300 x) is 1e130, and allowing for its rounding would hide everything on x <= 0."""
    net = network(1, layer("exp", [[300]]), layer("linear", [[0, 1]]))
    start = bounds(0, -300.1, 300.1), curves(0, 0, 0, 0, 1e131), bounds(1, -1e120, 2e131), search([0, 1], 1)
    node = on_nodes("curved_boxes", 1, (-1, 0), 1, [(1, -300, 0)], [(0, 0, 0, 1.001)])
    assert "node 2 is never closed" in verdict(net, 1.001, *start, split(0, 0, 0.0), node)
    assert "node 1: case 0" in verdict(net, 0.999, *start, split(0, 0, 0.0), node)
