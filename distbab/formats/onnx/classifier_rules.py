"""The operators of ai.onnx.ml, in which scikit-learn's models are exported."""

from __future__ import annotations

import numpy as np

from distbab.formats.onnx.arithmetic_rules import matrix_product
from distbab.formats.onnx.curves import above, curve, is_zero, refuse_if_maybe_nan
from distbab.formats.onnx.logic_rules import winner
from distbab.formats.onnx.normalisation_rules import unit_rows
from distbab.formats.onnx.rules import Node, Ordered, Outputs, Unreadable, rule
from distbab.formats.onnx.softmax_rules import along_last_axis
from distbab.formats.onnx.tensor import Tensor, Value, add, check_size, scale, subtract
from distbab.problem.errors import InputError

ALWAYS_FLOAT32 = ("Scaler", "LinearRegressor", "LinearClassifier", "Normalizer")  # even on integers


@rule("Scaler", "offset scale")
def scaler(node: Node) -> Value:
    return scale(subtract(node[0], per_feature(node, "offset", 0.0)), per_feature(node, "scale", 1.0))


def per_feature(node: Node, name: str, default: float) -> np.ndarray:
    """onnxruntime counts the features along the second axis, but applies them along the last."""
    numbers, shape = np.array(node.get(name, default), float), node[0].shape
    if numbers.size != 1 and not numbers.shape == shape[-1:] == shape[:2][-1:]:
        raise InputError(f"its {name} must be one number, or one for each feature")
    return numbers


@rule("Imputer", "imputed_value_floats replaced_value_float replaced_value_int64")
def imputer(node: Node) -> Value:
    value, missing = node[0], np.array(node.get("replaced_value_float", 0.0))
    fill = per_feature(node, "imputed_value_floats", np.nan)
    if not isinstance(value, Tensor):
        return np.where(np.isnan(value) if np.isnan(missing) else value == missing, fill, value).astype(value.dtype)
    if not np.isnan(missing):
        return add(value, scale(is_zero(subtract(value, missing)), fill - missing, roundings=1))
    refuse_if_maybe_nan(value)
    return value


@rule("Binarizer", "threshold")
def binarizer(node: Node) -> Value:
    return above(subtract(node[0], np.array(node.get("threshold", 0.0))))


@rule("OneHotEncoder", "cats_int64s zeros?")
def one_hot_encoder(node: Node) -> Value:
    given, categories = node.whole_numbers(0), node.get("cats_int64s", [])
    if len(set(categories)) < max(len(categories), 1):
        raise InputError("it must have categories, and none of them twice")
    check_size(given.size * len(categories))
    is_hot = given[..., None] == categories
    if not node.get("zeros", 1) and not (is_known := is_hot.any(-1)).all():
        raise InputError(f"it has no category {given[~is_known][0]}")
    node.remarks.types[0] = np.dtype(np.float32)
    return np.asarray(is_hot, np.float32)


@rule("Normalizer", "norm=L1|L2")
def normalizer(node: Node) -> Value:
    value, meaning, norm = node[0], node.meaning(0), node.get("norm")
    if norm is None or value.ndim > 2:
        raise InputError("it must have a norm, L1 or L2, and at most two axes")
    is_one_row = value.size == value.shape[-1]
    if isinstance(meaning, Ordered) and meaning.operator == "Softmax" and is_one_row and norm == "L1":
        node.remarks.meanings[0] = meaning
        return value
    classifier = node.made_by(0, "LinearClassifier")
    is_positive = node.made_by(0, "Sigmoid") or (classifier and classifier.get("post_transform") == "LOGISTIC")
    if isinstance(value, Tensor) and is_positive and is_one_row:
        node.remarks.meanings[0] = Ordered(value, len(value.builder.layers), node.operator, None)
    return unit_rows(value, int(norm[1]))


@rule("LinearRegressor", "coefficients intercepts targets post_transform=NONE")
def linear_regressor(node: Node) -> Value:
    targets, intercepts = node.get("targets", 1), node.get("intercepts", [])
    weights = np.reshape(node.get("coefficients"), (targets, -1))
    # onnxruntime passes over intercepts that are not one for each target.
    return add(
        matrix_product(_as_rows(node[0]), weights.T), np.array(intercepts if len(intercepts) == targets else 0.0)
    )


@rule(
    "LinearClassifier",
    "classlabels_ints classlabels_strings coefficients intercepts multi_class post_transform=NONE|SOFTMAX|LOGISTIC",
    outputs=2,
)
def linear_classifier(node: Node) -> Outputs:
    intercepts, transform = np.array(node.get("intercepts")), node.get("post_transform", "NONE")
    if len(intercepts) < 2:
        raise InputError("it must have an intercept for each of at least two classes")
    weights = np.reshape(node.get("coefficients"), (len(intercepts), -1))
    scores, labels = add(matrix_product(_as_rows(node[0]), weights.T), intercepts), node.get("classlabels_ints", [])
    label: Value | Unreadable = Unreadable("its labels are not one number for each class")
    if node.needed[0] and isinstance(scores, Tensor) and len(labels) == len(intercepts):
        label = winner(node, scores, np.array(labels), None)
    if not any(node.needed[1:]):
        return [label]
    if transform == "SOFTMAX":
        return [label, along_last_axis(node, scores, "Softmax", output=1)]
    return [label, curve(scores, "sigmoid") if transform == "LOGISTIC" else scores]


def _as_rows(value: Value) -> Value:
    return value.reshape((1, -1)) if value.ndim == 1 else value
