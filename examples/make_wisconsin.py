"""Trains the example's classifier and writes its property. Needs scikit-learn.

The data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, as
scikit-learn ships it. Features are standardised, so the radius is in standard deviations.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.neural_network import MLPClassifier

from distbab.formats.onnx.dense import dense_onnx

SAMPLE, RADIUS = 0, 1.02


def main() -> None:
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    # One output for each class, not scikit-learn's single logit.
    trained = MLPClassifier((100,), alpha=0.01, max_iter=1000, random_state=0)
    trained.fit(features, np.eye(2)[labels])
    pairs = zip(trained.coefs_, trained.intercepts_, strict=True)
    layers = [(w.T.astype(np.float32), b.astype(np.float32)) for w, b in pairs]
    Path(__file__).with_name("wisconsin.onnx").write_bytes(dense_onnx(layers))

    label = int(labels[SAMPLE])
    lines = [f"; Sample {SAMPLE} keeps its diagnosis when each feature moves by up to {RADIUS}."]
    lines += [f"(declare-const X_{i} Real)" for i in range(features.shape[1])]
    lines += ["(declare-const Y_0 Real) ; malignant", "(declare-const Y_1 Real) ; benign"]
    for i, value in enumerate(features[SAMPLE]):
        lines.append(f"(assert (>= X_{i} {value - RADIUS:.6f}))")
        lines.append(f"(assert (<= X_{i} {value + RADIUS:.6f}))")
    lines += [
        "; Unsafe: the other class scores at least as high.",
        f"(assert (>= Y_{1 - label} Y_{label}))",
    ]
    Path(__file__).with_name("wisconsin.vnnlib").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
