"""The declarations of VNN-LIB 2.0, against the network."""

import numpy as np
import pytest
from builders import GraphBuilder

import distbab


@pytest.fixture
def verify(tmp_path):
    """Asks whether the last element of Relu(X), of shape [1, 2, 3], reaches 5.5. Element k is at most k + 1."""
    graph = GraphBuilder([1, 2, 3])
    graph("Relu", "x")

    def run(x_shape=(2, 3), y_shape=(2, 3), x_type="float32", y_type="float32", gap=" ", index_gap=""):
        output = f"(declare-output Y {y_type}{gap}{list(y_shape)})" if y_shape else ""
        lines = [f"(declare-network f (declare-input X {x_type}{gap}{list(x_shape)}) {output})"]
        lines += [f"(assert (<= 0 X{index_gap}{list(at)} {k + 1}))" for k, at in enumerate(np.ndindex(x_shape))]
        lines += [f"(assert (>= Y{index_gap}{[size - 1 for size in y_shape]} 5.5))"] if y_shape else []
        (tmp_path / "query.vnnlib").write_text("\n".join(lines))
        return distbab.verify(graph.model(), tmp_path / "query.vnnlib", track=False)

    return run


@pytest.mark.parametrize(
    "form",
    [
        *({"x_shape": shape, "y_shape": shape} for shape in [(1, 2, 3), (2, 3), (2, 1, 3, 1), (6,), (1, 6)]),
        *({"x_type": name, "y_type": name} for name in ["real", "Real", "float16", "float64", "bfloat16"]),
        *({"gap": gap} for gap in ["", "\t ", " ; the shape\n"]),
        {"index_gap": "  "},
    ],
    ids=str,
)
def test_declarations_that_fit(verify, form):
    result = verify(**form)
    assert result.verdict == "sat" and result.witness.x[5] >= 5.5


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"x_shape": (3, 2)}, r"X is declared with the shape \[3, 2\], but the network's input has \[1, 2, 3\]"),
        ({"x_shape": (3, 2), "y_shape": None}, "X is declared with the shape"),
        ({"y_shape": (1, 3, 2)}, "Y is declared with the shape .* output has"),
        ({"x_type": "int32"}, "X has the unsupported type 'int32'"),
        ({"y_type": "bool"}, "Y has the unsupported type 'bool'"),
        ({"x_type": "float33"}, "X has the unknown type 'float33'"),
        ({"x_type": ""}, "only declare-input"),
    ],
    ids=str,
)
def test_declarations_that_do_not(verify, form, message):
    with pytest.raises(distbab.InputError, match=message):
        verify(**form)
