"""VNN-LIB 2.0 queries, and the files of small networks for them."""

import numpy as np

import distbab
from distbab.formats.onnx.dense import dense_onnx


def network(name, inputs, outputs, *more):
    """The declaration of `X_name` and `Y_name`."""
    ports = f"(declare-input X_{name} real [1,{inputs}]) (declare-output Y_{name} real [1,{outputs}])"
    return f"(declare-network {name} {' '.join(more)} {ports})"


def box(name, lower, upper):
    return [
        f"(<= {float(a)!r} X_{name}[0,{i}] {float(b)!r})" for i, (a, b) in enumerate(zip(lower, upper, strict=True))
    ]


def same(f, g, inputs):
    return [f"(== X_{f}[0,{i}] X_{g}[0,{i}])" for i in inputs]


def weighted(weights, name):
    return "(+ 0 {})".format(" ".join(f"(* {float(w)!r} {name}[0,{i}])" for i, w in enumerate(weights)))


def query(folder, declarations, *assertions):
    lines = ["(vnnlib-version <2.0>)", *declarations, *(f"(assert {assertion})" for assertion in assertions)]
    (folder / "query.vnnlib").write_text("\n".join(lines) + "\n")
    return folder / "query.vnnlib"


def saved(path, layers):
    path.write_bytes(dense_onnx(layers))
    return path


def linear(*rows):
    return [(np.array(rows, float), np.zeros(len(rows)))]


def decided(networks, path, **options):
    """The result, once `check` has accepted its proof if it is `unsat`."""
    proof = path.with_name("proof")
    result = distbab.verify(networks, path, track=False, workers=1, timeout=120, proof=proof, **options)
    if result.verdict == "unsat":
        check = distbab.check(networks, path, proof)
        assert check.valid, check.reason
    return result


def agrees_at(maximum, networks, query_above, **options):
    """A threshold just above the maximum is proved, one just below is reached, and the proof fails for that one."""
    assert decided(networks, query_above(maximum + 1e-3), **options).verdict == "unsat"
    twin = query_above(maximum - 1e-3)
    assert not distbab.check(networks, twin, twin.with_name("proof")).valid
    result = decided(networks, twin, **options)
    assert result.verdict == "sat"
    return result.witness
