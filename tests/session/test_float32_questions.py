"""`--rounding float32` with each kind of question."""

import numpy as np
import pytest
from builders import GraphBuilder, vnnlib
from onnx import TensorProto, helper
from query_files import box, decided, network, query, same

import distbab
from distbab import InputError, Property
from distbab.problem.settings import Settings
from distbab.session.session import Session
from distbab.tracking.entries import question_entry

# The real outputs are the inputs. A runtime's are off by up to 2^-11, and are bounded to within 0.01.
SLIGHT, AMPLE = 1e-4, 0.1


def shifted(g=None, value="x"):
    g = g or GraphBuilder([1, 2])
    g("Sub", g("Relu", g("Add", value, 1e4)), 1e4)
    return g.model()


def proved(networks, path, **options):
    """Over the reals, and in float32."""
    roundings = "real", "float32"
    return [decided(networks, path, rounding=r, attack=False, **options).verdict == "unsat" for r in roundings]


@pytest.mark.parametrize(("margin", "expected"), [(SLIGHT, [True, False]), (AMPLE, [True, True])])
class TestOnlyAnAmpleMarginIsProved:
    def test_two_copies_have_errors_of_their_own(self, margin, expected, tmp_path):
        copies, inputs = [network("f", 2, 2), network("g", 2, 2, "(equal-to f)")], box("f", [0, 0], [1, 1])
        path = query(tmp_path, copies, *inputs, *same("f", "g", range(2)), f"(> (- Y_f[0,0] Y_g[0,0]) {margin})")
        assert proved(shifted(), path) == expected

    def test_a_hidden_node(self, margin, expected, tmp_path):
        declared = network("f", 2, 2, '(declare-hidden H real [1,2] "v0_0")')
        path = query(tmp_path, [declared], *box("f", [0, 0], [1, 1]), f"(> (- H[0,0] X_f[0,0]) {1e4 + margin})")
        assert proved(shifted(), path) == expected

    def test_a_product_in_the_query(self, margin, expected, tmp_path):
        claim = f"(> (* Y_f[0,0] Y_f[0,1]) {1 + margin})"
        path = query(tmp_path, [network("f", 2, 2)], *box("f", [0, 0], [1, 1]), claim)
        assert proved(shifted(), path, max_branches=20) == expected  # splits of a product never run out

    def test_a_comparison_of_a_network_with_itself(self, margin, expected, tmp_path):
        model, inputs, proof = shifted(), Property.box([0, 0], 1), tmp_path / "proof"
        options = {"tolerance": margin, "attack": False, "proof": proof, "track": False, "workers": 1}
        results = [distbab.compare(model, model, inputs, rounding=r, **options) for r in ("real", "float32")]
        assert [result.verdict == "unsat" for result in results] == expected
        check = distbab.check(model, inputs, proof, other=model, tolerance=margin, rounding="float32")
        assert check.valid == expected[1]

    def test_monotonicity(self, margin, expected, tmp_path):
        copies = [network("f", 2, 2), network("g", 2, 2, "(equal-to f)")]
        inputs = *box("f", [0, 0], [1, 1]), *box("g", [0, 0], [1, 1]), *same("f", "g", [1]), "(<= X_f[0,0] X_g[0,0])"
        claim = f"(> Y_f[0,0] (+ Y_g[0,0] {margin if margin == AMPLE else 0}))"
        assert proved(shifted(), query(tmp_path, copies, *inputs, claim)) == expected

    def test_a_ball(self, margin, expected, tmp_path):
        inputs = *box("f", [-2, -2], [2, 2]), "(<= (+ (* X_f[0,0] X_f[0,0]) (* X_f[0,1] X_f[0,1])) 1)"
        path = query(tmp_path, [network("f", 2, 2)], *inputs, f"(> (+ (* 0.6 Y_f[0,0]) (* 0.8 Y_f[0,1])) {1 + margin})")
        assert proved(shifted(), path) == expected

    @pytest.mark.parametrize("mask_type", [TensorProto.FLOAT, TensorProto.INT64])
    def test_a_second_input_that_is_a_fixed_mask(self, margin, expected, mask_type, tmp_path):
        g = GraphBuilder([1, 2])
        mask = g("Cast", g("Greater", g("Cast", "mask", to=TensorProto.FLOAT), 0.5), to=TensorProto.FLOAT)
        model = shifted(g, g("Div", g("Mul", "x", mask), g("ReduceSum", mask)))
        model.graph.input.append(helper.make_tensor_value_info("mask", mask_type, [1, 2]))
        path = tmp_path / "query.vnnlib"
        path.write_text(distbab.to_vnnlib(vnnlib([0, 0, 1, 0], [1, 1, 1, 0], 2, f"(> (+ Y_0 Y_1) {1 + margin})")))
        assert proved(model, path) == expected


def test_ranges_and_a_minimum_hold_the_runtime_and_have_proofs(tmp_path):
    model, inputs, proof = shifted(), Property.box([0.3, 0.3], 0.6), tmp_path / "proof"
    options = {"rounding": "float32", "gap": AMPLE, "proof": proof, "track": False, "workers": 1}
    found = distbab.ranges(model, inputs, **options)
    assert found.verdict == "optimal" and (found.lower < 0.3 - 2**-11).all() and (found.upper > 0.6 + 2**-11).all()
    check = distbab.check(model, inputs, proof, ranges=True)
    assert (check.valid, check.rounding) == (True, "float32"), check.reason
    assert distbab.bound(model, inputs, minimize="Y_0", **options).lower < 0.3 - 2**-11
    assert distbab.check(model, inputs, proof, minimize="Y_0", rounding="float32").valid
    assert distbab.bound(model, inputs, minimize="Y_0", **options | {"rounding": "real"}).proved
    assert not distbab.check(model, inputs, proof, minimize="Y_0", rounding="float32").valid


def test_an_index_is_covered_once_the_property_fixes_it():
    g = GraphBuilder([1, 2])
    value, index = g("Split", "x", axis=1, outputs=2)
    g("Mul", value, g("Cast", g("Cast", index, to=TensorProto.INT64), to=TensorProto.FLOAT))
    fixed, free = (Property.box([0, 2], [1, top]).outputs_satisfy([[1]], [3.1]) for top in (2, 3))
    assert distbab.verify(g.model(), fixed, rounding="float32", track=False).verdict == "unsat"
    with pytest.raises(InputError, match=r"the Cast node .* does not cover a cast to int64"):
        distbab.verify(g.model(), free, rounding="float32", track=False)


def test_one_sample_of_a_fixed_batch_is_refused():
    model = shifted(GraphBuilder([3, 2]))
    claims = (Property.box(np.zeros(n), 1).outputs_satisfy(np.eye(n), np.full(n, 2)) for n in (6, 2))
    assert distbab.verify(model, next(claims), rounding="float32", track=False).verdict == "unsat"
    with pytest.raises(InputError, match="does not cover one sample of a fixed batch of 3"):
        distbab.verify(model, next(claims), rounding="float32", track=False)


def test_one_session_keeps_the_two_readings_apart_and_logs_which():
    model, prop = shifted(), Property.box([0, 0], 1).outputs_satisfy([[1, 0]], [1 + SLIGHT])
    with Session(Settings(track=False, workers=1, attack=False)) as session:
        answers = [session.verify(model, prop, rounding=rounding) for rounding in ("real", "float32", "real")]
    assert [result.verdict for result, _ in answers] == ["unsat", "unknown", "unsat"]
    assert question_entry("experiment", answers[1][1], None).params["rounding"] == "float32"
