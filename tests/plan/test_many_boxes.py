"""Many boxes bounded together, and the record that closes them, against values that are sampled."""

import io
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from builders import at_most, inline_workers
from conftest import SEEDS
from corruption import put_together, take_apart
from curved_networks import KINDS, model_of, outputs_at, random_network
from oracles import exact_maximum, random_layers

import distbab
from distbab.bounds.many_boxes import halving
from distbab.formats.sources import load_model
from distbab.plan import many_boxes
from distbab.plan.plan import Plan
from distbab.problem import memory
from distbab.problem.deadline import Expired
from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.property import Property, Region
from distbab.problem.sparse import Sparse
from distbab.proof import halvings
from distbab.proof.checker import check_proof
from distbab.proof.reader import Rejected

OPTIONS = {"workers": 2, "track": False, "timeout": 300}


def joined(props):
    return replace(props[0], regions=tuple(region for prop in props for region in prop.regions))


def random_boxes(random, count, inputs, width):
    """Each has its own varying inputs, and some have none."""
    lower = random.uniform(-1, 1 - width, (count, inputs))
    return lower, lower + random.uniform(0, width, lower.shape) * (random.random(lower.shape) < 0.6)


def highest_sampled(network, lower, upper, row, steps=7):
    shares = np.array(list(product(np.linspace(0, 1, steps), repeat=lower.shape[1])))
    points = (lower[:, None] + shares * (upper - lower)[:, None]).clip(lower[:, None], upper[:, None])
    return (outputs_at(network, points.reshape(-1, lower.shape[1])) @ row).reshape(len(lower), -1).max(1)


def claims(lower, upper, row, limits):
    one = at_most(lower[0], upper[0], row, 0)
    parts = zip(lower, upper, limits, strict=True)
    regions = (replace(one.regions[0], lower=a, upper=b, constants=np.array([-limit])) for a, b, limit in parts)
    return replace(one, regions=tuple(regions))


def bounded_together(network, prop):
    """Each case's bound, and the records."""
    first_case = np.cumsum([0, *(len(region.cases) for region in prop.regions)])
    bounds, records = np.full(first_case[-1], np.inf), []
    chosen = np.arange(len(prop.regions))
    for found in many_boxes.bound_together(network, prop.regions, chosen, first_case, inline_workers()):
        bounds[found.cases] = found.bounds
        records += [record.arrays for record in found.evidence]
    return bounds, records


def accepts(network, prop, regions, cuts):
    record = SimpleNamespace(regions=np.array(regions), cuts=np.array(cuts))
    try:
        with np.errstate(all="ignore"):
            halvings.check_halvings(network, prop.regions, record)
    except Rejected:
        return False
    return True


def rejection(network, prop, content):
    try:
        check_proof(network, prop, io.BytesIO(content))
    except Rejected as reason:
        return str(reason)
    return None


@pytest.fixture
def brief_checker(monkeypatch):
    monkeypatch.setattr(halvings, "OWN_LEVELS", 3)


@pytest.mark.parametrize("seed", range(SEEDS // 2))
@pytest.mark.parametrize("kind", sorted(set(KINDS)))
def test_bounds_hold_and_their_records_check(kind, seed, monkeypatch):
    random = np.random.default_rng([seed, *kind.encode()])
    inputs = int(random.integers(1, 4))
    network = random_network(random, inputs, (kind, kind, kind, RELU, PRODUCT), depth=4 - seed % 4)
    (lower, upper), row = random_boxes(random, 60, inputs, 0.5), random.normal(size=2)
    reached, margins = highest_sampled(network, lower, upper, row), np.resize([0.1, 0.01, -1e-10], 60)
    prop = claims(lower, upper, row, reached + margins)
    bounds, records = bounded_together(network, prop)
    assert (bounds >= -margins - 1e-12).all()
    assert (bounds[margins > 0] < 0).mean() > 0.5  # not all, as the samples can miss a peak
    assert all(accepts(network, prop, **record) for record in records)
    monkeypatch.setattr(halvings, "OWN_LEVELS", 3)
    assert not any(accepts(network, prop, [box], [-1]) for box in np.flatnonzero(margins < 0)[:5])


def test_bounds_are_above_the_exact_maximum():
    random = np.random.default_rng(0)
    layers, row = random_layers(random, [3, 40, 6, 2]), np.array([1.0, -1.0])
    lower, upper = random_boxes(random, 10, 3, 0.4)
    exact = np.array([exact_maximum(layers, low, high, row) for low, high in zip(lower, upper, strict=True)])
    bounds, _ = bounded_together(load_model(layers).network, claims(lower, upper, row, exact + 1e-3))
    assert ((bounds >= -1e-3 - 1e-6) & (bounds < 0)).all()


def dense_layer(weights, bias, function):
    return Layer(Sparse.from_dense(np.array(weights, float)), np.array(bias, float), function)


@pytest.mark.parametrize("function", [LINEAR, RELU])
@pytest.mark.parametrize("width", [0, 0.5])
def test_what_rounding_loses_is_allowed_for(function, width, brief_checker):
    """The output is 1, but 0 in float64."""
    layers = dense_layer([[2.0**60]] * 2, [1, 0], function), dense_layer([[0, 1, -1]], [0], LINEAR)
    network, prop = Network(1, layers, np.array([3])), at_most([1], [1 + width], [1], 0.5)
    assert bounded_together(network, prop)[0][0] >= 0.5
    assert not accepts(network, prop, [0], [-1])


@pytest.mark.parametrize("function", ["log", "sqrt", "reciprocal", "exp"])
def test_a_box_is_closed_only_inside_every_domain(function, brief_checker):
    """The output does not read the curve, which is undefined or overflows where an input is at most 0."""
    scale, shift = (-1e3, 400) if function == "exp" else (1, 0)
    layers = dense_layer(scale * np.eye(2), [shift] * 2, function), dense_layer([[1, 1]], [0], LINEAR)
    network, boxes = Network(2, layers, np.array([4])), [([1, 1], [2, 1]), ([-0.3, 1], [2, 1]), ([1, -0.3], [2, 0.1])]
    boxes.append(([1, -1e-9 * (function != "reciprocal")], [2, -1e-9 * (function != "reciprocal")]))
    prop = joined([at_most(*box, [1], 100) for box in boxes])
    assert (bounded_together(network, prop)[0] < 0).tolist() == [True, False, False, False]
    assert [accepts(network, prop, [box], [-1]) for box in range(4)] == [True, False, False, False]


def test_every_case_needs_a_row_that_fails(brief_checker):
    """`y = x` on [0, 1]. The rows are `x >= 0.6`, `y <= 0.4`, `y >= 2` and `y >= 0.9`."""
    network = Network(1, (dense_layer([[1]], [0], LINEAR),), np.array([1]))
    rows = Sparse.from_dense(np.array([[1.0, 0], [0, -1], [0, 1], [0, 1]]))
    parts = np.zeros(1), np.ones(1), rows, np.array([-0.6, 0.4, -2, -0.9]), np.zeros(4, bool)
    holds = {((0, 1),): True, ((2,), (1, 3)): True, ((2,), (0, 3)): False, ((2,), ()): False, ((0,),): False}
    prop = Property(1, 1, tuple(Region(*parts, cases) for cases in holds))
    (record,) = bounded_together(network, prop)[1]
    assert record["regions"].tolist() == [0, 1] and accepts(network, prop, **record)
    assert [accepts(network, prop, [box], [-1]) for box in range(5)] == list(holds.values())


class Thousands:
    def __init__(self, kinds=(RELU, RELU, PRODUCT, "tanh"), count=2000):
        random = np.random.default_rng(5)
        self.network, self.row = random_network(random, 2, kinds, depth=4, width=6), np.array([1.0, -0.5])
        self.model, self.boxes = model_of(self.network), random_boxes(random, count, 2, 0.1)
        self.reached = highest_sampled(self.network, *self.boxes, self.row)
        self.prop = self.with_margins({})

    def with_margins(self, margins):
        own = np.array([margins.get(box, 0.003) for box in range(len(self.reached))])
        return claims(*self.boxes, self.row, self.reached + own)


@pytest.fixture(scope="module")
def thousands():
    return Thousands()


@pytest.fixture(scope="module")
def proof(thousands, tmp_path_factory):
    path = tmp_path_factory.mktemp("boxes") / "proof"
    assert distbab.verify(thousands.model, thousands.prop, proof=path, **OPTIONS).verdict == "unsat"
    return path.read_bytes()


def test_the_proof_checks(thousands, proof):
    assert {kind for kind, _ in take_apart(proof)} == {"halvings", "end"}
    assert any((arrays["cuts"] >= 0).any() for _, arrays in take_apart(proof)[:-1])
    assert rejection(thousands.network, thousands.prop, proof) is None


@pytest.mark.parametrize("box", [0, 777, 1999])
def test_one_violated_box_among_thousands(thousands, proof, box):
    twin = thousands.with_margins({box: -1e-7})
    result = distbab.verify(thousands.model, twin, **OPTIONS)
    assert result.verdict == "sat"
    lower, upper = (side[box] for side in thousands.boxes)
    assert ((lower <= result.witness.x) & (result.witness.x <= upper)).all()
    assert f"region {box}," in rejection(thousands.network, twin, proof)


def test_forged_records(thousands, proof, brief_checker):
    def with_first(**changes):
        (kind, arrays), *rest = take_apart(proof)
        return put_together([(kind, arrays | {name: change(arrays[name]) for name, change in changes.items()}), *rest])

    network, prop = thousands.network, thousands.prop
    assert "stop before" in rejection(network, prop, with_first(cuts=lambda a: a[:-1]))
    assert "more cuts" in rejection(network, prop, with_first(cuts=lambda a: np.append(a, -1)))
    assert "does not vary" in rejection(network, prop, with_first(cuts=lambda a: np.append(2, a[1:])))
    assert "out of range" in rejection(network, prop, with_first(regions=lambda a: a - 2000))
    assert "malformed" in rejection(network, prop, with_first(regions=lambda a: a + 2000))
    assert "left open" in rejection(network, prop, put_together(take_apart(proof)[1:]))
    twin = thousands.with_margins({int(take_apart(proof)[0][1]["regions"][3]): -1e-7})
    for changes in {"cuts": lambda a: a * 0 - 1}, {"regions": np.flip}, {"regions": lambda a: a * 0 + a[0]}:
        assert rejection(network, twin, with_first(**changes))


def test_what_stays_open_goes_to_the_search(tmp_path, monkeypatch):
    monkeypatch.setattr(halving, "MAX_PIECES", 0)
    few = Thousands(count=80)
    assert distbab.verify(few.model, few.prop, proof=tmp_path / "proof", **OPTIONS).verdict == "unsat"
    content = (tmp_path / "proof").read_bytes()
    kinds = [kind for kind, _ in take_apart(content)]
    assert "halvings" in kinds and 0 < kinds.count("region") < 80
    assert rejection(few.network, few.prop, content) is None


def test_an_interrupted_run_resumes(thousands, tmp_path, monkeypatch):
    whole, chosen_counts = many_boxes.bound_together, []

    def three_batches(network, regions, chosen, *rest):
        chosen_counts.append(len(chosen))
        for count, found in enumerate(whole(network, regions, chosen, *rest)):
            if count == 3:
                raise Expired
            yield found

    monkeypatch.setattr(many_boxes, "bound_together", three_batches)
    options = OPTIONS | {"proof": tmp_path / "proof", "checkpoint": tmp_path / "saved"}
    verdicts = [distbab.verify(thousands.model, thousands.prop, **options).verdict for _ in range(5)]
    assert verdicts[0] == "timeout" and verdicts[-1] == "unsat"
    assert chosen_counts[0] == 2000 > chosen_counts[1] > chosen_counts[-1] == 0
    assert rejection(thousands.network, thousands.prop, (tmp_path / "proof").read_bytes()) is None


def test_batches_shrink_to_the_memory_that_is_left(thousands, monkeypatch):
    prop = replace(thousands.prop, regions=thousands.prop.regions[:200])
    sizes = []
    for left in 2**32, 2**23, 2**10:
        monkeypatch.setattr(memory, "available", lambda left=left: left)
        sizes.append([len(record["regions"]) for record in bounded_together(thousands.network, prop)[1]])
    assert sum(sizes[0]) == sum(sizes[1]) == 200 and max(sizes[0]) > 16 >= max(sizes[1]) and not sizes[2]


@pytest.mark.parametrize(("count", "options"), [(many_boxes.MANY_REGIONS - 1, {}), (70, {"max_branches": 1000})])
def test_few_regions_and_budgets_go_one_by_one(thousands, count, options, monkeypatch):
    monkeypatch.setattr(Plan, "_bound_together", None)
    prop = claims(*(side[:count] for side in thousands.boxes), thousands.row, thousands.reached[:count] + 10)
    assert distbab.verify(thousands.model, prop, **OPTIONS, **options).verdict == "unsat"
