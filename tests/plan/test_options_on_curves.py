"""Every option on a network with ReLUs, curves, a step and products: it works, or says why not."""

import numpy as np
import pytest
from builders import at_most, linear_text, vnnlib
from curved_networks import grid, highest_found, model_of, outputs_at, random_network

import distbab
from distbab.branching import registry
from distbab.problem.errors import InputError
from distbab.problem.network import Layer, Network
from distbab.problem.sparse import Sparse

QUIET = {"attack": False, "workers": 1, "track": False, "timeout": 120}
LOWER, UPPER, ROW = np.array([-1.0, -0.5]), np.array([0.7, 1.0]), np.array([1.0, -0.6])


class InTurn(np.random.Generator):
    """Gives a network one layer of each kind."""

    def choice(self, options, *size):
        return np.array(options) if "relu" in list(options) else super().choice(options, *size)


NETWORK = random_network(InTurn(np.random.PCG64(2)), kinds=("sign", "square", "product", "relu"), width=3)
MODEL, REACHED = model_of(NETWORK), highest_found(NETWORK, LOWER, UPPER, ROW)[0]

METHODS = [
    *({"branching": name} for name in (*registry.RULES, "lp-simplified:2", "sdp-multilayer:3", "worst-case:1", "mine")),
    *({"branching": name, "solver": "highs"} for name in ("worst-case", "fsb", "lp-exact")),
    *({"branching": name, "relaxation": "sdp"} for name in ("worst-case", "k-fsb", "babsr")),
    *({"solver": "clarabel", "relaxation": form} for form in ("lp", "sdp")),
    {"solver": "scs"},
    *({"relaxation": form, "split": split} for form in ("lp", "sdp") for split in ("input", "neuron")),
    *({"relaxation": "sdp", "sdp_form": "plain", "split": split} for split in ("input", "neuron")),
    {"branching": "lp-surrogate", "solver": "clarabel"},
]


@pytest.fixture(autouse=True)
def own_rule(monkeypatch):
    monkeypatch.setattr(registry, "RULES", dict(registry.RULES))
    distbab.register_rule("mine", lambda neurons: neurons.upper - neurons.lower)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_it_proves_a_true_claim_and_not_its_false_twin(method, tmp_path):
    true, false = (at_most(LOWER, UPPER, ROW, REACHED + margin) for margin in (0.1, -1e-9))
    result = distbab.verify(MODEL, true, proof=tmp_path / "proof", **method, **QUIET)
    assert result.verdict == "unsat" and result.nodes > 1
    check = distbab.check(MODEL, true, tmp_path / "proof")
    assert check.valid, check.reason
    assert not distbab.check(MODEL, false, tmp_path / "proof").valid


@pytest.mark.parametrize("method", [*METHODS, {"solver": "scs", "relaxation": "sdp"}], ids=str)
def test_a_budget_of_branches_gives_a_sound_bracket(method):
    bracket = distbab.bound(MODEL, distbab.Property.box(LOWER, UPPER), ROW, max_branches=1, **method, **QUIET)
    assert bracket.lower <= REACHED + 1e-3 and REACHED <= bracket.upper < np.inf


@pytest.mark.parametrize("method", [{"solver": "highs"}, {"solver": "clarabel"}, {"relaxation": "sdp"}], ids=str)
def test_a_conjunction_inside_a_polytope(method, tmp_path):
    points = grid(LOWER, UPPER, 40_000)
    reached = outputs_at(NETWORK, points[points.sum(1) < 0.2]).min(1).max()
    for limit, verdict in (reached + 0.1, "unsat"), (reached - 0.1, "sat"):
        rows = f"(<= {linear_text([1, 1], 'X')} 0.2)", f"(>= Y_0 {limit:f})", f"(>= Y_1 {limit:f})"
        prop = vnnlib(LOWER, UPPER, 2, *rows)
        assert distbab.verify(MODEL, prop, proof=tmp_path / "proof", **method, **QUIET).verdict == verdict
        assert verdict == "sat" or distbab.check(MODEL, prop, tmp_path / "proof").valid


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"solver": "highs", "split": "input"}, "the solver highs splits only neurons"),
        ({"solver": "highs", "relaxation": "sdp"}, "the solver highs solves only LPs"),
        ({"branching": "sdp-multilayer", "relaxation": "lp"}, "sdp-multilayer needs the relaxation sdp"),
        ({"branching": "babsr", "split": "input"}, "babsr does not go with split=input"),
    ],
)
def test_refusals(method, words):
    with pytest.raises(InputError, match=words):
        distbab.verify(MODEL, at_most(LOWER, UPPER, ROW, REACHED + 0.1), **method, **QUIET)


@pytest.mark.parametrize("method", [{"solver": "highs"}, {"relaxation": "sdp"}, {"branching": "babsr"}], ids=str)
def test_an_option_that_needs_bounds_on_the_whole_box_says_so(method):
    """`1 / (|x| - |x| + 0.5)` is defined everywhere, but only smaller boxes show that."""
    layers = (
        Layer(Sparse.from_dense(np.array([[1.0], [-1], [1], [-1]])), np.zeros(4), "relu"),
        Layer(Sparse.from_dense(np.array([[1.0, 1, -1, -1]]), 1), np.array([0.5]), "reciprocal"),
    )
    model, prop = model_of(Network(1, layers, np.array([5]))), at_most([-1], [1], [1], 3)
    assert distbab.verify(model, prop, **QUIET).verdict == "unsat"
    result = distbab.verify(model, prop, **method, **QUIET)
    ((option, value),) = method.items()
    assert result.verdict == "unknown" and "may be 0" in result.reason and f"{option}={value}" in result.reason


def test_a_core_that_is_too_large_for_the_sdp():
    weights = np.random.default_rng(0).normal(size=(3, 2000))
    hidden = Layer(Sparse.from_dense(weights[:2].T), np.zeros(2000), "tanh")
    network = Network(2, (hidden, Layer(Sparse.from_dense(weights[2:], 2), np.zeros(1), "linear")), np.array([2002]))
    result = distbab.verify(model_of(network), at_most(LOWER, UPPER, [1], 200), relaxation="sdp", **QUIET)
    assert result.verdict == "unknown" and "relaxation=sdp takes at most 1,500 neurons" in result.reason


@pytest.mark.parametrize(
    "unsafe, shift, verdict",
    [("(< Y_0 0)", -0.5, "unknown"), ("(>= Y_1 1)", -0.5, "unknown"), ("(>= Y_1 1)", 0.5, "unsat")],
)
def test_a_row_that_needs_no_bound_still_waits_for_the_domain(unsafe, shift, verdict, tmp_path):
    """The outputs are `relu(log(|x| - |x| + shift))` and `relu(x - 5)`. Only smaller boxes show the domain."""
    layers = (
        Layer(Sparse.from_dense(np.array([[1.0], [-1], [1], [-1], [1]])), np.array([0.0, 0, 0, 0, -5]), "relu"),
        Layer(Sparse.from_dense(np.array([[1.0, 1, -1, -1]]), 1), np.array([shift]), "log"),
        Layer(Sparse.from_dense(np.ones((1, 1)), 6), np.zeros(1), "relu"),
    )
    model, prop = model_of(Network(1, layers, np.array([7, 5]))), vnnlib([-1], [1], 2, unsafe)
    result = distbab.verify(model, prop, proof=tmp_path / "proof", **QUIET)
    assert result.verdict == verdict
    assert distbab.check(model, prop, tmp_path / "proof").valid if verdict == "unsat" else "negative" in result.reason
