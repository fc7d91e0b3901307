"""The functions of one variable that a neuron can apply, beside the ReLU.

`value` and `slope` take one float and the layer's parameter. Kernels compile them, so they use only
`math`, NumPy's scalar functions and the helpers here. Each must be accurate to a few float64 steps of
its own size, in the tails too: see docs/guarantees.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from math import cos, erfc, exp, inf, pi, sin, sqrt, tanh

import numpy as np

Scalar = Callable[[float, float], float]


class Domain(IntEnum):
    ALL = 0
    NOT_NEGATIVE = 1
    POSITIVE = 2
    NOT_ZERO = 3

    def objection(self, lower: np.ndarray, upper: np.ndarray) -> str:
        """How these ranges may leave it, if they do."""
        outside, text = {
            Domain.ALL: (np.zeros(1, bool), ""),
            Domain.NOT_NEGATIVE: (lower < 0, "the argument of a root or a power may be negative"),
            Domain.POSITIVE: (lower <= 0, "an argument that must be positive may be 0 or negative"),
            Domain.NOT_ZERO: ((lower <= 0) & (upper >= 0), "a divisor may be 0"),
        }[self]
        return text if outside.any() else ""


@dataclass(frozen=True)
class Function:
    """Between two breaks it is monotone, and convex or concave; or with no `slope`, constant."""

    value: Scalar
    slope: Scalar | None
    breaks: tuple[float, ...] = ()  # in rising order: where it jumps, kinks, turns or changes curvature
    period: float = inf  # with which the breaks repeat, and the values too, apart from a constant
    image: tuple[float, float] = (-inf, inf)
    domain: Domain = Domain.ALL
    operator: str | None = None  # the ONNX operator that it is, if that has no attributes
    saturates: bool = False  # a runtime reaches the ends of the image, which the real function never does

    @property
    def is_step(self) -> bool:
        return self.slope is None

    def at(self, z: np.ndarray, parameter: float) -> np.ndarray:
        """NaN where it is undefined or overflows."""

        def one(number: float) -> float:
            try:
                return float(self.value(number, parameter))
            except (ArithmeticError, ValueError):
                return math.nan

        distinct, position = np.unique(z, return_inverse=True)
        return np.array([one(number) for number in distinct.tolist()])[position].reshape(z.shape)


def _sigmoid(z: float) -> float:
    return 1 / (1 + exp(-z)) if z > 0 else exp(z) / (1 + exp(z))


def _bell(z: float) -> float:
    return _sigmoid(z) * _sigmoid(-z)


def _softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(exp(-abs(z)))


def _normal(z: float) -> float:
    return erfc(-z / sqrt(2)) / 2


def _cubic(z: float) -> float:
    return sqrt(8 / pi) * (z + 0.044715 * z * z * z)


def _power(z: float, p: float) -> float:
    return math.pow(z, p)


def _power_slope(z: float, p: float) -> float:
    return p * math.pow(z, p - 1)


# fmt: off
FUNCTIONS: dict[str, Function] = {
    "sigmoid": Function(
        lambda z, _: _sigmoid(z), lambda z, _: _bell(z), (0.0,), image=(0, 1), operator="Sigmoid", saturates=True),
    "tanh": Function(
        lambda z, _: tanh(z), lambda z, _: 4 * _bell(2 * z), (0.0,), image=(-1, 1), operator="Tanh", saturates=True),
    "erf": Function(
        lambda z, _: math.erf(z), lambda z, _: 2 / sqrt(pi) * exp(-z * z), (0.0,), image=(-1, 1), operator="Erf",
        saturates=True),
    "atan": Function(lambda z, _: math.atan(z), lambda z, _: 1 / (1 + z * z), (0.0,), operator="Atan"),
    "exp": Function(lambda z, _: exp(z), lambda z, _: exp(z), image=(0, inf), operator="Exp"),
    "log": Function(lambda z, _: math.log(z), lambda z, _: 1 / z, domain=Domain.POSITIVE, operator="Log"),
    "sqrt": Function(
        lambda z, _: sqrt(z), lambda z, _: 0.5 / sqrt(z), image=(0, inf), domain=Domain.NOT_NEGATIVE, operator="Sqrt"),
    "reciprocal": Function(
        lambda z, _: 1 / z, lambda z, _: -1 / (z * z), domain=Domain.NOT_ZERO, operator="Reciprocal"),
    "square": Function(lambda z, _: z * z, lambda z, _: 2 * z, (0.0,), image=(0, inf)),
    "even_power": Function(_power, _power_slope, (0.0,), image=(0, inf)),  # z^p for p = 4, 6, ...
    "odd_power": Function(_power, _power_slope, (0.0,)),  # p = 3, 5, ...
    "power": Function(_power, _power_slope, image=(0, inf), domain=Domain.NOT_NEGATIVE),  # any p > 0
    "inverse_power": Function(_power, _power_slope, image=(0, inf), domain=Domain.POSITIVE),  # any p < 0
    "sin": Function(
        lambda z, _: sin(z), lambda z, _: cos(z), (0.0, pi / 2, pi, 3 * pi / 2), 2 * pi, (-1, 1), operator="Sin"),
    "cos": Function(
        lambda z, _: cos(z), lambda z, _: -sin(z), (0.0, pi / 2, pi, 3 * pi / 2), 2 * pi, (-1, 1), operator="Cos"),
    "elu": Function(
        lambda z, a: z if z > 0 else a * math.expm1(z), lambda z, a: 1.0 if z > 0 else a * exp(z), (0.0,)),
    "softplus": Function(lambda z, _: _softplus(z), lambda z, _: _sigmoid(z), image=(0, inf), operator="Softplus"),
    "gelu": Function(
        lambda z, _: z * _normal(z), lambda z, _: _normal(z) + z * exp(-z * z / 2) / sqrt(2 * pi),
        (-sqrt(2), -0.7517915246935645, sqrt(2))),
    "gelu_tanh": Function(
        lambda z, _: z * _sigmoid(_cubic(z)),
        lambda z, _: _sigmoid(_cubic(z)) + z * _bell(_cubic(z)) * sqrt(8 / pi) * (1 + 0.134145 * z * z),
        (-1.4185040087908283, -0.7524614220710163, 1.4185040087908283)),
    "silu": Function(
        lambda z, _: z * _sigmoid(z), lambda z, _: _sigmoid(z) + z * _bell(z),
        (-2.3993572805154675, -1.2784645427610737, 2.3993572805154675)),
    "mish": Function(
        lambda z, _: z * tanh(_softplus(z)),
        lambda z, _: tanh(_softplus(z)) + 4 * z * _bell(2 * _softplus(z)) * _sigmoid(z),
        (-2.256376396360793, -1.1924312145154952, 1.4905711794854284), operator="Mish"),
    "hardswish": Function(
        lambda z, _: z * min(max(z + 3, 0.0), 6.0) / 6, lambda z, _: 0.0 if z < -3 else 1.0 if z > 3 else z / 3 + 0.5,
        (-3.0, -1.5, 3.0), operator="HardSwish"),
    "step": Function(lambda z, _: 1.0 if z >= 0 else 0.0, None, (0.0,), image=(0, 1)),
    "sign": Function(lambda z, _: np.sign(z), None, (0.0,), image=(-1, 1), operator="Sign"),
    "floor": Function(lambda z, _: np.floor(z), None, (0.0,), 1.0, operator="Floor"),
    "round": Function(lambda z, _: np.rint(z), None, (0.5, 1.5), 2.0, operator="Round"),  # ties go to even
}
# fmt: on
