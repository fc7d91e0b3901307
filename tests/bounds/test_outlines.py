"""The search's table of functions, against mpmath's values on a grid that takes in every break."""

import mpmath as mp
import numpy as np
import pytest
from conftest import SEEDS
from curved_networks import PARAMETERS

from distbab.bounds.envelopes import LINES, POINT_OVER, Y_HIGH, Y_LOW, Envelopes
from distbab.bounds.nonlinear import CURVE, LINEAR, Nonlinear
from distbab.bounds.outline import Outline
from distbab.bounds.rounding import rounding_factor
from distbab.problem.functions import FUNCTIONS, Domain


def sigmoid(z):
    return 1 / (1 + mp.exp(-z))


EXACT = {
    **{
        name: lambda z, _, name=name: getattr(mp, name)(z)
        for name in ["tanh", "erf", "atan", "exp", "log", "sqrt", "sin", "cos", "sign", "floor"]
    },
    **dict.fromkeys(("even_power", "odd_power", "power", "inverse_power"), mp.power),
    "sigmoid": lambda z, _: sigmoid(z),
    "reciprocal": lambda z, _: 1 / z,
    "square": lambda z, _: z * z,
    "elu": lambda z, a: z if z > 0 else a * mp.expm1(z),
    "softplus": lambda z, _: mp.log1p(mp.exp(z)),
    "gelu": lambda z, _: z * mp.ncdf(z),
    "gelu_tanh": lambda z, _: z * sigmoid(mp.sqrt(8 / mp.pi) * (z + mp.mpf("0.044715") * z**3)),
    "silu": lambda z, _: z * sigmoid(z),
    "mish": lambda z, _: z * mp.tanh(mp.log1p(mp.exp(z))),
    "hardswish": lambda z, _: z * min(max(z + 3, 0), 6) / 6,
    "step": lambda z, _: mp.mpf(z >= 0),
    "round": lambda z, _: mp.nint(z),
}


def ranges_for(name, random, count):
    """Tiny and huge, around a break or elsewhere, and with an end exactly on a break."""
    function = FUNCTIONS[name]
    for _ in range(count):
        centre = random.choice([*function.breaks, 0, random.normal() * 3, random.normal() * 40])
        reach = (
            10.0 ** random.choice([-300, -14, -7, -2, 0, 0.5, 1, 2, 5]) * random.random(2) * (random.random(2) < 0.85)
        )
        ends = centre + reach * [-1, 1]
        if function.domain != Domain.ALL:
            ends = np.abs(ends) + (function.domain != Domain.NOT_NEGATIVE) * 1e-9
            ends *= random.choice([-1, 1]) if function.domain == Domain.NOT_ZERO else 1
        yield np.sort(ends.clip(max=300) if name == "exp" else ends)


def envelope_of(name, parameter, lower, upper):
    nonlinear = Nonlinear(
        np.array([LINEAR, CURVE], np.int8), np.zeros((2, 2), np.int32), np.zeros((2, 6)), rounding_factor(2)
    )
    outline, bounds = Outline.of([(FUNCTIONS[name], parameter)]), (np.array([-1, lower]), np.array([1, upper]))
    return Envelopes.of(nonlinear, outline, 1, *bounds, np.zeros(2)), outline, bounds


def points_in(function, lower, upper):
    shifts = function.period * np.round(np.array([lower, upper]) / function.period) if function.period < np.inf else [0]
    breaks = np.add.outer(shifts, function.breaks).ravel()
    near = [np.nextafter(breaks, side) for side in (-np.inf, np.inf)]
    return np.unique(
        np.concatenate([np.linspace(lower, upper, 25), breaks, *near, np.linspace(-3, 3, 7)]).clip(lower, upper)
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lines_ranges_and_peaks_hold_on_the_whole_graph(name):
    random = np.random.default_rng(0)
    for lower, upper in ranges_for(name, random, 15 * SEEDS):
        parameter = float(random.choice(PARAMETERS.get(name, (0,))))
        envelopes, outline, bounds = envelope_of(name, parameter, lower, upper)
        (found,), (c, lam) = envelopes.root.tolist(), random.normal(size=2).tolist()
        peak = float(envelopes.peaks(outline, *bounds, [0, c], [0, lam])[1])
        with mp.workprec(200):
            for z in map(mp.mpf, points_in(FUNCTIONS[name], lower, upper).tolist()):
                y, place = EXACT[name](z, parameter), (name, parameter, lower, upper, z)
                heights = [found[k] * z + found[k + 1] for k in range(LINES, LINES + 12, 2)]
                assert max(*heights[3:], found[Y_LOW]) <= y <= min(*heights[:3], found[Y_HIGH]), place
                assert c * y - lam * z <= peak, place


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if not function.is_step])
def test_the_lines_close_in_with_the_square_of_the_range(name):
    parameter, gaps = float(PARAMETERS.get(name, (0,))[0]), []
    for radius in 1e-1, 1e-2:
        found = envelope_of(name, parameter, 0.9 - radius, 0.9 + radius)[0].root[0]
        gaps.append((found[LINES + 2 : LINES + 4] - found[LINES + 8 : LINES + 10]) @ [0.9, 1])
    assert 0 < gaps[1] < gaps[0] / 50 + 1e-11


@pytest.mark.parametrize(
    ("name", "lower", "upper", "point"),
    [
        ("square", 1, 3, 2),
        ("step", -1, 4, -5e-324),
        ("sign", 0, 4, 0),
        ("floor", 0.2, 5.9, np.nextafter(3, 0)),
        ("round", 0, 1, 0.5),
        ("round", 1, 2, np.nextafter(1.5, 0)),
        ("floor", 1, 1.9, np.nan),
    ],
)
def test_a_range_is_split_where_the_gap_is_largest_or_just_before_a_jump(name, lower, upper, point):
    np.testing.assert_equal(envelope_of(name, 0.0, float(lower), float(upper))[0].root[0, POINT_OVER], point)
