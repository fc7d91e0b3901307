"""The VNN-LIB reader against direct evaluation of the formula."""

import operator

import numpy as np
import pytest
from builders import vnnlib, vnnlib_text
from hypothesis import given
from hypothesis import strategies as st

from distbab.formats.objective import parse_objective
from distbab.formats.vnnlib.reader import parse_property, read_property
from distbab.plan.fingerprint import property_digest
from distbab.problem.errors import InputError, InputWarning

NAMES = ["X_0", "X_1", "Y_0", "Y_1"]
OPERATIONS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge, "=": operator.eq, "!=": operator.ne, "not": operator.not_,
    "and": lambda *parts: all(parts), "or": lambda *parts: any(parts), "=>": lambda a, b: b or not a,
}  # fmt: skip
numbers = st.sampled_from([-2, -1, 0, 0.5, 1, 2])
terms = st.recursive(
    st.sampled_from(NAMES) | numbers,
    lambda inner: (
        st.tuples(st.sampled_from("+-"), inner, inner) | st.tuples(st.just("*"), st.sampled_from([-1, 2]), inner)
    ),
    max_leaves=3,
)
formulas = st.recursive(
    st.tuples(st.sampled_from(["<", "<=", ">", ">=", "=", "!="]), terms, terms),
    lambda inner: st.tuples(st.just("not"), inner) | st.tuples(st.sampled_from(["and", "or", "=>"]), inner, inner),
    max_leaves=5,
)


def spell(node):
    return f"({' '.join(map(spell, node))})" if isinstance(node, tuple) else str(node)


def evaluate(node, values):
    if isinstance(node, tuple):
        return OPERATIONS[node[0]](*(evaluate(part, values) for part in node[1:]))
    return values.get(node, node)


def is_unsafe(prop, x, y):
    for region in prop.regions:
        values = region.values(x, y)
        met = np.where(region.strict, values > 0, values >= 0)
        if (
            (region.lower <= x).all()
            and (x <= region.upper).all()
            and any(met[list(case)].all() for case in region.cases)
        ):
            return True
    return False


@pytest.mark.filterwarnings("ignore:the input region is empty")
@given(st.lists(formulas, min_size=1, max_size=2))
def test_the_cases_mean_what_the_formula_does(assertions):
    prop = vnnlib([-1, -1], [1, 1], 2, *map(spell, assertions))
    for point in np.random.default_rng(0).integers(-2, 3, (60, 4)) / 2:
        values = dict(zip(NAMES, point, strict=True))
        assert is_unsafe(prop, point[:2], point[2:]) == all(evaluate(a, values) for a in assertions)


def test_cases_that_share_a_box_share_a_region():
    prop = vnnlib([0], [9], 2, "(or (<= X_0 1) (>= X_0 8))", "(or (>= Y_0 0) (>= Y_1 0) (>= Y_0 0))")
    assert [(r.lower[0], r.upper[0], len(r.cases)) for r in prop.regions] == [(0, 1, 2), (8, 9, 2)]


def test_version_2():
    prop = parse_property(
        """(vnnlib-version <2.0>)
        (declare-network n (declare-input in float32 [1, 2]) (declare-output out float32 [2, 2]))
        (assert (and (<= 0 in[0,0] 1) (<= 2 in[0, 1] 3))) (assert (> out[1,0] 5))"""
    )
    (region,) = prop.regions
    assert (region.lower.tolist(), region.upper.tolist()) == ([0, 2], [1, 3])
    assert region.rows.dense(6).tolist() == [[0, 0, 0, 0, 1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    text = "; café\n" + vnnlib_text([0.5], [2], 1, "(>= Y_0 3)")
    (tmp_path / "p").write_bytes(text.replace("\n", newline).encode(encoding))
    (region,) = read_property(tmp_path / "p").regions
    assert (region.lower[0], region.upper[0], region.constants[0]) == (0.5, 2, -3)


def test_an_empty_box_gives_a_warning():
    with pytest.warns(InputWarning, match="X_1 is above"):
        assert vnnlib([0, 2], [1, 1], 1).regions == ()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("(assert (>= Y_7 0))", "line 5: Y_7"),
        ("(assert (and (>= Y_0 0)\n (>= Y_7 0)))", "line 6: Y_7"),
        ("(assert (and (>= Y_0 0) (>= Y_0 1e-330)))", "outside the range"),
        ("(assert (>= Y_0 (and (>= Y_0 0))))", "line 5: .and. with 1 arg"),
        ("(assert (>= (* X_0 Y_0) 0))", "line 5.*not linear"),
        ("(assert (>= Y_0 0)", "line 5.*never closed"),
        ("(assert (>= Y_0 0)))", "line 5: unexpected"),
        ("(assert (>= Y_0 (/ 1 0)))", "line 5.*zero"),
        ("(assert (>= Y_0 1e999999999))", "line 5.*out of range"),
        ("(assert (<= X_0 nan))", "line 5: nan"),
        ("(assert (<= X_0 1,5))", "line 5: 1,5"),
        ("(assert Y_0)", "line 5: expected a condition"),
        ("(push 1)", "line 5.*push"),
        ("(declare-const X_1 Real)", "X_1 has no lower bound"),
        ("(declare-const X_2 Real)", "X_1 is not declared"),
        ("(declare-const X_1 Int)", "line 5.*Real"),
        pytest.param("(" * 200_000, "line 5.*nest", id="nesting"),
        pytest.param(
            "".join(f"(assert (or (> Y_0 {i}) (< Y_0 -{i})))" for i in range(60)),
            "limit of 2,000,000 cases",
            id="cases",
        ),
    ],
)
def test_errors_name_the_place_and_the_cause(line, message):
    with pytest.raises(InputError, match=f"^p.vnnlib.*{message}"):
        parse_property(vnnlib_text([0], [1], 1) + line, "p.vnnlib")


def test_objectives():
    weights, constant = parse_objective(" -Y_0 - 2*(Y_1 - X_0/4) + 1e-1", 1, 2)
    assert (weights.tolist(), constant) == ([0.5, -1, -2], 0.1)
    for text in "Y_2", "Y_0*Y_1", "Y_0 +", "exit()", "", "Y_0**2":
        with pytest.raises(InputError, match="objective"):
            parse_objective(text, 1, 2)


spellings = st.sampled_from(
    ["0", "-0.0", "0.10", "1e-1", "+.1", "1.", "-1", "0.1000000000000000000001", "Y_1", "1e-300"]
)
comparisons = st.tuples(st.sampled_from(["<", "<=", ">", ">=", "=", "!="]), st.sampled_from(NAMES), spellings)


@pytest.mark.filterwarnings("ignore::distbab.problem.errors.InputWarning")
@given(st.lists(st.lists(comparisons, min_size=1, max_size=4), min_size=1, max_size=5))
def test_a_flat_and_is_read_as_any_other(cases):
    """A comment makes the reader take the long way. Proofs and checkpoints rely on the order, and on every bit."""
    quick, long = (
        vnnlib([-2, -2], [2, 2], 2, spell(("or", *((head, *case) for case in cases)))) for head in ("and", "and ;\n")
    )
    assert property_digest(quick) == property_digest(long)


def test_more_cases_than_any_suite_has():
    boxes = (f"(and (>= X_0 {i}) (<= X_0 {i + 1}) (<= Y_0 {k}))" for i in range(500) for k in range(260))
    regions = vnnlib([0], [1000], 1, f"(or {' '.join(boxes)})").regions
    assert [(*r.lower, *r.upper, len(r.cases)) for r in regions] == [(i, i + 1, 260) for i in range(500)]
    assert regions[-1].constants.tolist() == list(range(260))
