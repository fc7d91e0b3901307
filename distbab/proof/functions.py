"""The checker's own table of functions. It shares only their names with the one that the search uses.

A formula takes an array and the layer's parameter. The error of a value must stay below
`2^-47 (|f| + |z f'|)`, apart from underflow, and a slope must be as good.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, pi

import numpy as np
from scipy.special import erf, expit, logit, ndtr

Formula = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Entry:
    """Between two breaks both the value and the slope are monotone.

    With no `slope` it is a step: it is constant between its breaks, which are floats, and never falls.
    """

    value: Formula
    slope: Formula | None
    breaks: tuple[float, ...] = ()  # in rising order
    image: tuple[float, float] = (-inf, inf)
    covers: Callable[[np.ndarray, np.ndarray], np.ndarray | bool] = lambda lower, upper: True  # is it defined there?
    takes: Callable[[float], bool] = lambda parameter: True
    # From a slope to the `z` that has it, or to `-z`. It only saves steps: no bound rests on it.
    guess: Formula | None = None
    # With a period, a step repeats but for a constant, and any other function repeats and has no kink.
    # Its one break comes again at each multiple of `spacing`.
    period: float = inf
    spacing: float = inf


def _not_negative(lower: np.ndarray, _: np.ndarray) -> np.ndarray:
    return lower >= 0


def _positive(lower: np.ndarray, _: np.ndarray) -> np.ndarray:
    return lower > 0


def _power(takes: Callable[[float], bool], **fields: object) -> Entry:
    return Entry(
        np.power,
        lambda z, p: p * np.power(z, p - 1),
        takes=takes,
        guess=lambda k, p: np.abs(k / p) ** np.divide(1, p - 1),
        **fields,  # type: ignore[arg-type]
    )


def _gated(gate: Callable[[np.ndarray], np.ndarray], growth: Formula, *breaks: float) -> Entry:
    """`z gate(z)`, where `growth` is the gate's slope."""
    return Entry(lambda z, _: z * gate(z), lambda z, p: gate(z) + z * growth(z, p), breaks)


def _sech2(z: np.ndarray) -> np.ndarray:
    return np.reciprocal(np.cosh(z)) ** 2


def _inside_tanh(z: np.ndarray) -> np.ndarray:
    return (2 / pi) ** 0.5 * z * (1 + 0.044715 * z**2)


# fmt: off
TABLE: dict[str, Entry] = {
    "sigmoid": Entry(
        lambda z, _: expit(z), lambda z, _: _sech2(z / 2) / 4, (0,), (0, 1),
        guess=lambda k, _: 2 * np.arccosh(0.5 / np.sqrt(k))),
    "tanh": Entry(
        lambda z, _: np.tanh(z), lambda z, _: _sech2(z), (0,), (-1, 1), guess=lambda k, _: np.arccosh(1 / np.sqrt(k))),
    "erf": Entry(
        lambda z, _: erf(z), lambda z, _: np.exp(-z**2) * (4 / pi) ** 0.5, (0,), (-1, 1),
        guess=lambda k, _: np.sqrt(-np.log(k * (pi / 4) ** 0.5))),
    "atan": Entry(lambda z, _: np.arctan(z), lambda z, _: 1 / (z**2 + 1), (0,), guess=lambda k, _: np.sqrt(1 / k - 1)),
    "exp": Entry(lambda z, _: np.exp(z), lambda z, _: np.exp(z), image=(0, inf), guess=lambda k, _: np.log(k)),
    "log": Entry(lambda z, _: np.log(z), lambda z, _: np.reciprocal(z), covers=_positive, guess=lambda k, _: 1 / k),
    "sqrt": Entry(
        lambda z, _: np.sqrt(z), lambda z, _: 1 / np.sqrt(4 * z), image=(0, inf), covers=_not_negative,
        guess=lambda k, _: (0.5 / k) ** 2),
    "reciprocal": Entry(
        lambda z, _: np.reciprocal(z), lambda z, _: -np.reciprocal(z) ** 2,
        covers=lambda lower, upper: (lower > 0) | (upper < 0), guess=lambda k, _: 1 / np.sqrt(-k)),
    "square": Entry(lambda z, _: np.square(z), lambda z, _: z + z, (0,), (0, inf), guess=lambda k, _: k / 2),
    "even_power": _power(lambda p: p > 0 and p % 2 == 0, breaks=(0,), image=(0, inf)),
    "odd_power": _power(lambda p: p > 0 and p % 2 == 1, breaks=(0,)),
    "power": _power(lambda p: p > 0, image=(0, inf), covers=_not_negative),
    "inverse_power": _power(lambda p: p < 0, image=(0, inf), covers=_positive),
    "sin": Entry(lambda z, _: np.sin(z), lambda z, _: np.cos(z), (0,), (-1, 1), period=2 * pi, spacing=pi / 2),
    "cos": Entry(lambda z, _: np.cos(z), lambda z, _: -np.sin(z), (0,), (-1, 1), period=2 * pi, spacing=pi / 2),
    "elu": Entry(
        lambda z, a: np.where(z < 0, a * np.expm1(z), z), lambda z, a: np.where(z < 0, a * np.exp(z), 1), (0,),
        guess=lambda k, a: np.log(k / a)),
    "softplus": Entry(
        lambda z, _: np.logaddexp(0, z), lambda z, _: expit(z), image=(0, inf), guess=lambda k, _: logit(k)),
    "gelu": _gated(ndtr, lambda z, _: np.exp(-z**2 / 2) / (2 * pi) ** 0.5, -2**0.5, -0.7517915246935645, 2**0.5),
    "gelu_tanh": _gated(
        lambda z: expit(2 * _inside_tanh(z)),
        lambda z, _: _sech2(_inside_tanh(z)) * (1 + 3 * 0.044715 * z**2) / (2 * pi) ** 0.5,
        -1.4185040087908283, -0.7524614220710163, 1.4185040087908283),
    "silu": _gated(expit, lambda z, _: _sech2(z / 2) / 4, -2.3993572805154675, -1.2784645427610737, 2.3993572805154675),
    "mish": _gated(
        lambda z: np.tanh(np.logaddexp(0, z)), lambda z, _: _sech2(np.logaddexp(0, z)) * expit(z),
        -2.256376396360793, -1.1924312145154952, 1.4905711794854284),
    "hardswish": _gated(lambda z: np.clip((z + 3) / 6, 0, 1), lambda z, _: (np.abs(z) < 3) / 6, -3, -1.5, 3),
    "step": Entry(lambda z, _: np.heaviside(z, 1), None, (0,)),
    "sign": Entry(lambda z, _: np.sign(z), None, (0,)),
    "floor": Entry(lambda z, _: np.floor(z), None, (0,), period=1, spacing=1),
    "round": Entry(lambda z, _: np.round(z), None, (0.5,), period=2, spacing=1),  # ties go to even
}
# fmt: on
