"""Products in a property, and the balls among them."""

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib_text
from conftest import SEEDS
from hypothesis import given
from hypothesis import strategies as st
from oracles import forward, random_layers
from query_files import agrees_at, decided, linear

import distbab
from distbab.formats.sources import load_model
from distbab.formats.vnnlib.flattening import flattened
from distbab.formats.vnnlib.reader import parse_property, parse_query
from distbab.problem.products import with_products
from distbab.problem.settings import Settings
from distbab.session.question import Question

SUM = linear([1, 1])


@pytest.fixture
def written(tmp_path):
    def write(*assertions, lower=(-1, -1), upper=(1, 1), outputs=1):
        (tmp_path / "prop.vnnlib").write_text(vnnlib_text(lower, upper, outputs, *assertions))
        return tmp_path / "prop.vnnlib"

    return write


def grid_maximum(value):
    """Over [-1, 1]^2, refined about the best point."""
    centre = np.zeros(2)
    for reach in 1, 1e-2, 1e-4:
        steps = np.linspace(-reach, reach, 401)
        points = (centre + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)).clip(-1, 1)
        centre = points[(values := value(points)).argmax()]
    return values.max()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_products_of_inputs_and_outputs_against_a_grid(seed, written):
    layers = random_layers(np.random.default_rng(seed), [2, 6, 5, 2])

    def value(x):
        (a, b), (p, q) = x.T, forward(layers, x).T
        return np.where(a * b <= 0.2, p * (a - 0.5) * q - (b + p) ** 2, -np.inf)

    term = "(- (* Y_0 (- X_0 0.5) Y_1) (* (+ X_1 Y_0) (+ Y_0 X_1)))"
    agrees_at(grid_maximum(value), layers, lambda t: written("(<= (* X_0 X_1) 0.2)", f"(>= {term} {t})", outputs=2))


@pytest.mark.parametrize("split", ["input", "neuron"])
def test_a_bound_keeps_to_the_products_of_inputs(split, written):
    layers = random_layers(np.random.default_rng(1), [2, 8, 8, 1])
    path = written("(>= (* X_0 X_1) 0.5)", "(<= X_0 X_1)", "(> (* Y_0 Y_0) 1e6)")
    maximum = grid_maximum(lambda x: np.where((x.prod(1) >= 0.5) & (x[:, 0] <= x[:, 1]), -forward(layers, x)[:, 0], -9))
    bracket = distbab.bound(layers, path, [-1], track=False, workers=1, gap=1e-3, split=split, timeout=120)
    assert bracket.verdict == "optimal" and bracket.lower - 1e-4 <= maximum <= bracket.upper
    assert bracket.x.prod() >= 0.5
    found = distbab.ranges(layers, path, splits=8, track=False)
    assert found.lower.shape == (1,) and -found.lower[0] >= maximum


@pytest.mark.parametrize(
    ("split", "constraint", "unsafe"),
    [
        ("input", "(<= (* X_0 X_1) 0.05)", "(>= (* Y_0 Y_1) 0.4789)"),
        ("neuron", "(>= (* X_0 X_1) 0.3)", "(>= Y_0 0.4341)"),
    ],
)
def test_a_row_that_is_met_is_not_split_for_ever(split, constraint, unsafe, written):
    layers = random_layers(np.random.default_rng(0), [4, 8, 6, 2])
    path = written(constraint, unsafe, lower=[-1] * 4, upper=[1] * 4, outputs=2)
    assert decided(layers, path, split=split).verdict == "unsat"


@pytest.mark.parametrize(
    ("operator", "attributes", "outputs", "unsafe"),
    [
        ("Softmax", {}, 2, "(>= Y_0 Y_1)"),
        ("Sigmoid", {}, 2, "(>= Y_0 0.5)"),
        ("ArgMax", {"axis": 1}, 1, "(<= Y_0 0.5)"),
    ],
)
def test_products_of_inputs_let_an_ending_go(operator, attributes, outputs, unsafe, written):
    """The first score is x_0 + x_1 - 1, and the second 0. So an unsafe input has x_0 >= 1 - x_1 >= 1/2."""
    graph = GraphBuilder([1, 2])
    graph(operator, graph("Gemm", "x", [[1.0, 0], [1, 0]], [-1.0, 0]), **attributes)

    def above(level):
        return written(f"(>= (* X_0 X_0 X_0 (- X_1 1)) {level})", "(<= X_1 0.5)", unsafe, outputs=outputs)

    assert Question(graph.model(), above(0), Settings()).pose()[1].view > 0
    assert agrees_at(-1 / 16, graph.model(), above).y.shape == (outputs,)


def test_a_file_with_no_outputs(written):
    assert decided(SUM, written("(> (* X_0 X_1) 1.01)", outputs=0)).verdict == "unsat"
    witness = decided(SUM, written("(< (* X_0 X_1) -0.9)", outputs=0)).witness
    assert witness.x.prod() < -0.9 and witness.y.tolist() == [witness.x.sum()]


def test_not_equal(written):
    relu = linear([1, 1]) + linear([1])
    with pytest.warns(distbab.InputWarning, match="contradict each other"):
        assert decided(relu, written("(!= Y_0 0)", "(== Y_0 0)", "(> (* X_0 Y_0) -9)")).verdict == "unsat"
    assert decided(relu, written("(!= (* Y_0 X_0) 0)", "(<= Y_0 0.01)")).witness.y[0] > 0


@pytest.mark.parametrize(
    ("text", "centre", "radii"),
    [
        ("(<= (+ (* X_0 X_0) (* X_1 X_1)) 0.25)", [0, 0], [0.5, 0.5]),
        ("(>= 1 (+ (* 4 (- X_0 0.5) (- X_0 0.5)) (* (- 0.25 X_1) (- 1 (* 4 X_1)))))", [0.5, 0.25], [0.5, 0.5]),
        ("(not (> (+ (* X_0 X_0) (* 4 X_1 X_1)) X_0))", [0.5, 0], [0.5, 0.25]),
        ("(< (* X_1 (- X_1 1)) 0)", [0, 0.5], [np.inf, 0.5]),
    ],
)
def test_balls_however_they_are_written(text, centre, radii):
    (region,) = parse_property(vnnlib_text([-1, -1], [1, 1], 1, text, "(> Y_0 0)")).regions
    assert (region.ball.norm, region.ball.centre.tolist(), region.ball.radii.tolist()) == (2, centre, radii)
    assert region.ball.strict == text.startswith("(< ")


@pytest.mark.parametrize(
    ("inputs", "maximum"),
    [
        ("(<= (+ (* X_0 X_0) (* X_1 X_1)) 0.5)", 1),
        ("(or (<= (+ (* X_0 X_0) (* X_1 X_1)) 0.02) (<= (+ (* X_0 (+ X_0 1)) (* X_1 (- X_1 1))) 0))", 1),
        ("(>= (+ (* X_0 X_0) (* X_1 X_1)) 0.5)", 2),
        ("(<= (+ (* X_0 X_0) (* X_1 X_1) (* X_0 X_1)) 0.75)", 1),
        ("(and (<= (* X_0 X_0) 0.25) (<= (* X_1 X_1) 0.04))", 0.7),
        ("(and (<= (+ (* X_0 X_0) (* X_1 X_1)) 0.25) (== X_0 X_1))", 0.5**0.5),
    ],
)
def test_balls_and_what_resembles_them(inputs, maximum, written):
    agrees_at(maximum, SUM, lambda level: written(inputs, f"(>= Y_0 {level})"))


def test_a_ball_needs_no_box_and_is_written_back():
    ball = distbab.Property.ball([1, -2], [0.5, 3], norm=2).outputs_satisfy([[1]], [0])
    text = "\n".join(line for line in distbab.to_vnnlib(ball).split("\n") if "= X_" not in line)
    (region,) = parse_property(text).regions
    assert region.ball.radii.tolist() == [0.5, 3] and region.lower == pytest.approx([0.5, -5])


def test_limits(written):
    with pytest.raises(distbab.InputError, match="the property has 2 inputs, but the network has 1"):
        decided(linear([1]), written("(> (* X_1 Y_0) 0)"))
    with pytest.raises(distbab.InputError, match="the property has 2 outputs, but the network has 1"):
        decided(SUM, written("(> (* X_1 Y_1) 0)", outputs=2))
    with pytest.raises(distbab.InputError, match="degree is over the limit"):
        decided(SUM, written(f"(> (* {'X_0 ' * 65}) 0)"))
    with pytest.raises(distbab.InputError, match="cannot be a divisor"):
        decided(SUM, written("(> (/ 1 X_0) 0)"))


# Halves keep all arithmetic exact, so ties are frequent and count.
HALVES = [-1, -0.5, 0, 0.5, 1]
NAMES = ["X_0", "X_1", "Y_0"]
terms = st.recursive(
    st.sampled_from(NAMES * 2 + HALVES), lambda t: st.tuples(st.sampled_from("+-**"), t, t), max_leaves=4
)
RELATIONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal}
OPERATORS = RELATIONS | {"!=": np.not_equal, "+": np.add, "-": np.subtract, "*": np.multiply}
OPERATORS |= {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
formulas = st.recursive(
    st.tuples(st.sampled_from([*RELATIONS, "!="]), terms, terms) | st.just(("==", "X_0", "X_1")),
    lambda f: st.tuples(st.sampled_from(["and", "or"]), f, f) | st.tuples(st.just("not"), f),
    max_leaves=6,
)


def spelt(node):
    return f"({' '.join(map(spelt, node))})" if isinstance(node, tuple) else str(node)


def evaluated(node, values):
    if not isinstance(node, tuple):
        return values.get(node, node)
    return OPERATORS[node[0]](*(evaluated(part, values) for part in node[1:]))


@pytest.mark.filterwarnings("ignore::distbab.problem.errors.InputWarning")
@given(formulas)
def test_the_flat_property_is_met_where_the_text_is(formula):
    query = parse_query(vnnlib_text([-1, -1], [1, 1], 1, spelt(formula), "(> (* X_0 Y_0) -9)"))
    prop, products = flattened(query)
    for point in np.stack(np.meshgrid(HALVES, HALVES, HALVES[::2]), -1).reshape(-1, 3):
        expected = bool(evaluated(formula, dict(zip(NAMES, point, strict=True))))
        x, y = prop.declared.merged(point[:2]), point[2:]
        assert query.written.hold_at(point[:2], y) == expected
        y = np.append(y, products.values(x, y)) if products else y
        slack = [  # a factor is scaled, which rounds
            r.values(x, y)[list(case)].min(initial=np.inf)
            for r in prop.regions
            if (r.lower <= x).all() and (x <= r.upper).all() and (not r.ball or r.ball.gauge(x) <= 1 + 1e-12)
            for case in r.cases
        ]
        best = max(slack, default=-1) if (prop.declared.inputs(x) == point[:2]).all() else -1
        on_a_sphere = any(r.ball and abs(r.ball.gauge(x) - 1) < 1e-12 for r in prop.regions)
        assert best > -1e-12 if expected else best < 1e-12 or on_a_sphere


def test_the_layers_compute_the_products():
    text = vnnlib_text([-1, -1], [1, 1], 1, "(> (* (+ 1 (* X_0 Y_0)) (- X_1 (* Y_0 Y_0)) X_1) (* X_0 X_1))")
    model, prop = with_products(load_model(SUM), *flattened(parse_query(text)))
    x = a, b = np.array([0.3, -0.8])
    assert model.network.evaluate(x) == pytest.approx(model.run(x))
    assert prop.regions[0].values(x, model.run(x)) == pytest.approx(
        [(1 + a * (a + b)) * (b - (a + b) ** 2) * b - a * b]
    )
