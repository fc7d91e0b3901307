"""The checker's table and its peaks, against a dense grid and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from conftest import SEEDS

from distbab.problem.functions import FUNCTIONS
from distbab.proof.curves import FAR, Curve
from distbab.proof.functions import TABLE
from distbab.proof.reader import Rejected


def sigmoid(z):
    return 1 / (1 + mp.exp(-z))


def tame(z):
    """Further out these functions are straight to far below 1e-300, and mpmath gets slow."""
    return max(min(z, 5000), -5000)


EXACT = {
    "sigmoid": lambda z, _: sigmoid(tame(z)),
    "tanh": lambda z, _: mp.tanh(tame(z)),
    "erf": lambda z, _: mp.erf(tame(z)),
    "atan": lambda z, _: mp.atan(z),
    "exp": lambda z, _: mp.exp(tame(z)),
    "log": lambda z, _: mp.log(z),
    "sqrt": lambda z, _: mp.sqrt(z),
    "reciprocal": lambda z, _: 1 / z,
    "square": lambda z, _: z * z,
    **dict.fromkeys(["even_power", "odd_power", "power", "inverse_power"], mp.power),
    "sin": lambda z, _: mp.sin(z),
    "cos": lambda z, _: mp.cos(z),
    "elu": lambda z, a: z if z > 0 else a * mp.expm1(tame(z)),
    "softplus": lambda z, _: max(z, 0) + mp.log1p(mp.exp(-abs(tame(z)))),
    "gelu": lambda z, _: z * mp.ncdf(tame(z)),
    "gelu_tanh": lambda z, _: z * sigmoid(tame(mp.sqrt(8 / mp.pi) * (z + mp.mpf("0.044715") * z**3))),
    "silu": lambda z, _: z * sigmoid(tame(z)),
    "mish": lambda z, _: z * mp.tanh(mp.log1p(mp.exp(tame(z)))),
    "hardswish": lambda z, _: z * min(max(z + 3, 0), 6) / 6,
    "step": lambda z, _: mp.mpf(z >= 0),
    "sign": lambda z, _: mp.sign(z),
    "floor": lambda z, _: mp.floor(z),
    "round": lambda z, _: mp.nint(z),
}
PARAMETERS = {
    "even_power": [4, 10], "odd_power": [3, 7], "power": [0.1, 1, 1.5], "inverse_power": [-0.5, -3], "elu": [0.3, 1.67],
}  # fmt: skip
CURVES = [(name, float(p)) for name in EXACT for p in PARAMETERS.get(name, [0])]
each_curve = pytest.mark.parametrize(("name", "parameter"), CURVES)
COUNT = 24 * SEEDS


@pytest.fixture(autouse=True)
def precise_and_quiet():
    with mp.workprec(160), np.errstate(all="ignore"):
        yield


def random_ranges(name, parameter, rng):
    """Ordinary, tiny and huge ones; about each special point, and ending on it. All have a bound."""
    many = 30 * COUNT
    special = rng.choice([0, 1, -3, 3, 2.5, np.pi / 2, -7 * np.pi, *TABLE[name].breaks, *FUNCTIONS[name].breaks], many)
    sizes = [rng.normal(size=many) * scale for scale in (3, 30, 10.0 ** rng.uniform(-140, 140, many))]
    centre = np.choose(rng.integers(6, size=many), [special, special, *sizes, 10.0 ** rng.uniform(0, 18, many)])
    reach = [10.0 ** rng.uniform(*span, (2, many)) for span in ((-2, 1.5), (-2, 1.5), (-17, 0), (0, 8), (0, 140))]
    reach = np.choose(rng.integers(7, size=(2, many)), [*reach, np.zeros((2, many)), reach[2] * np.abs(centre)])
    lower, upper = centre - reach[0], centre + reach[1]
    entry = TABLE[name]
    keep = entry.covers(lower, upper) & (np.abs(entry.value(np.array([lower, upper]), parameter)) < 1e149).all(0)
    assert keep.sum() >= COUNT
    return lower[keep][:COUNT], upper[keep][:COUNT]


def grid(lower, upper):
    """Shape (ranges, points), in rising order: even, at every scale, and dense near 0 and near each end."""
    lower, upper, scales = lower[:, None], upper[:, None], 10.0 ** np.arange(-320.0, 150)
    near = np.arange(0, 8, 1 / 16)
    parts = [lower + (upper - lower) * np.linspace(0, 1, 200), lower + near, upper - near]
    parts += [np.floor(lower) + near, np.ceil(upper) - near, *(s * side for s in (scales, near) for side in (1, -1))]
    return np.sort(np.hstack([np.clip(part, lower, upper) for part in parts]))


def best_points(name, parameter, c, lam, lower, upper):
    """Where floats put the peak, found without the table's slopes, breaks or guesses. Shape (ranges, points)."""
    rows, found = np.arange(len(c))[:, None], [lower[:, None], upper[:, None]]

    def heights(z):
        return c[:, None] * TABLE[name].value(z, parameter) - lam[:, None] * z

    points = grid(lower, upper)
    if TABLE[name].slope is None:
        points = np.hstack([points, *(np.nextafter(points, end[:, None]) for end in (lower, upper))])
        return np.hstack([*found, points[rows, heights(points).argmax(1)[:, None]]])
    height, low, high = heights(points), lower[:, None], upper[:, None]
    # A crest that the grid only just misses may be the higher one, so each side is searched on its own.
    for part in points < 0, points >= 0, points <= low + 6.3, points >= high - 6.3:
        z, h = points, np.where(part, height, -np.inf)
        for neighbours in [5] + [2] * 10:
            left = right = best = z[rows, h.argmax(1)[:, None]]
            for _ in range(neighbours):
                left = np.where(z < left, z, z[:, :1]).max(1, keepdims=True)
                right = np.where(z > right, z, z[:, -1:]).min(1, keepdims=True)
            z = np.sort(np.hstack([(left + (right - left) * np.linspace(0, 1, 48)).clip(left, right), best]))
            h = heights(z)
        found.append(best)
    return np.hstack(found)


def exact_peaks(name, parameter, c, lam, points):
    """For each range, the greatest exact height at its points, and where."""
    for weight, multiplier, row in zip(c.tolist(), lam.tolist(), points.tolist(), strict=True):
        yield max((weight * EXACT[name](mp.mpf(z), parameter) - multiplier * mp.mpf(z), z) for z in set(row))


def sensitivity(name, parameter, z):
    """|f| + |z f'|, by the checker's formulas."""
    entry = TABLE[name]
    slope = entry.slope(z, parameter) if entry.slope else 0 * z
    return np.abs(entry.value(z, parameter)) + np.where(np.isinf(slope), 0, np.abs(z * slope))


def test_both_tables_have_the_same_names():
    assert TABLE.keys() == FUNCTIONS.keys() == EXACT.keys()


@each_curve
def test_peaks(name, parameter):
    rng = np.random.default_rng(1)
    lower, upper = random_ranges(name, parameter, rng)
    entry, points = TABLE[name], grid(lower, upper)
    c = rng.normal(size=COUNT) * 10.0 ** rng.choice([0, 0, -30, 3], COUNT) * (rng.random(COUNT) > 0.05)
    chord = (entry.value(upper, parameter) - entry.value(lower, parameter)) / (upper - lower)
    touched = np.where(rng.random(COUNT) < 0.5, rng.uniform(lower, upper), rng.normal(0, 2, COUNT).clip(lower, upper))
    tangent = entry.slope(touched, parameter) if entry.slope else np.ones(COUNT)
    slope = np.choose(rng.integers(6, size=COUNT), [chord, tangent, tangent, tangent, rng.normal(size=COUNT), 0 * c])
    lam = np.nan_to_num(np.where(c == 0, 1, c) * slope).clip(-1e149, 1e149)
    peaks = Curve(name, parameter).peak(c, lam, lower, upper)
    allowance = np.abs(c) * (2.0**-45 * sensitivity(name, parameter, points).max(1) + 1e-155)
    if entry.period < np.inf and entry.slope:
        allowance += 2 * np.abs(c) * (np.maximum(-lower, upper) > FAR)
    truths = exact_peaks(name, parameter, c, lam, best_points(name, parameter, c, lam, lower, upper))
    for k, (truth, z) in enumerate(truths):
        case, rounding = (c[k], lam[k], lower[k], upper[k]), 2.0**-50 * abs(lam[k]) + 1e-310
        assert truth - rounding * abs(z) <= peaks[k], case
        assert peaks[k] <= truth + allowance[k] + rounding * max(-lower[k], upper[k]) + 1e-300, case


@each_curve
def test_images(name, parameter):
    lower, upper = random_ranges(name, parameter, np.random.default_rng(2))
    least, most = Curve(name, parameter).image(lower, upper)
    bottom, top = FUNCTIONS[name].image
    assert (bottom <= least).all() and (most <= top).all()
    for c, ours in (np.ones(COUNT), most), (-np.ones(COUNT), -least):
        points = best_points(name, parameter, c, 0 * c, lower, upper)
        # Half of the writer's margin: a quarter for the checker's own, and the rest for errors in the values.
        margins = 2.0**-45 * sensitivity(name, parameter, points) + 1e-151 if TABLE[name].slope else 0 * points
        padded = (c[0] * TABLE[name].value(points, parameter) + margins).max(1)
        for k, (truth, _) in enumerate(exact_peaks(name, parameter, c, 0 * c, points)):
            is_far = name in ("sin", "cos") and max(-lower[k], upper[k]) > FAR
            assert truth <= ours[k] <= padded[k] + 2 * is_far, (c[k], lower[k], upper[k])


@pytest.mark.parametrize(("name", "parameter"), [curve for curve in CURVES if TABLE[curve[0]].slope])
def test_values_and_slopes_are_accurate_and_monotone_between_breaks(name, parameter):
    entry, rng = TABLE[name], np.random.default_rng(3)
    z = rng.normal(size=COUNT) * rng.choice([1e-9, 1, 3, 20, 100], COUNT)
    z = z[np.broadcast_to(entry.covers(z, z), z.shape)]
    allowed = 2.0**-47 * sensitivity(name, parameter, z) + 1e-300
    for k, (value, slope) in enumerate(zip(entry.value(z, parameter), entry.slope(z, parameter), strict=True)):
        point = mp.mpf(z[k])
        assert abs(value - EXACT[name](point, parameter)) <= allowed[k], point
        exact = mp.diff(lambda z: EXACT[name](z, parameter), point, h=abs(point) * 2.0**-60)
        assert abs((slope - exact) * point) <= allowed[k] * (1 + abs(point)), point
    breaks = np.arange(-40, 40) * entry.spacing if entry.period < np.inf else np.array(entry.breaks, float)
    z = np.sort(np.concatenate([np.linspace(-40, 40, 8000), *(breaks + d for d in (-1e-6, -1e-12, 1e-12, 1e-6))]))
    pieces = np.split(z, np.searchsorted(z, [0] if name == "reciprocal" else breaks))
    for piece in pieces:
        piece = piece[np.broadcast_to(entry.covers(piece, piece), piece.shape)]
        for formula in entry.value, entry.slope:
            y = formula(piece, parameter)
            change, noise = np.diff(y), 1e-15 * np.abs(y[1:]) + 1e-300
            assert (change >= -noise).all() or (change <= noise).all()


@pytest.mark.parametrize(
    ("name", "lower", "upper", "least", "most"),
    [
        ("sign", 0, 0, 0, 0), ("sign", 5e-324, 1, 1, 1), ("sign", -1, -5e-324, -1, -1), ("step", -0.0, 0, 1, 1),
        ("step", -1, -5e-324, 0, 0), ("floor", 1, np.nextafter(2, 0), 1, 1), ("round", 0.5, 1.5, 0, 2),
        ("round", np.nextafter(0.5, 1), np.nextafter(1.5, 1), 1, 1),
    ],
)  # fmt: skip
def test_who_owns_a_jump(name, lower, upper, least, most):
    curve, ends = Curve(name, 0), np.array([[lower], [upper]], float)
    assert curve.image(*ends).ravel().tolist() == [least, most]
    assert curve.peak(np.array([1.0, -1.0]), np.zeros(2), *ends) == pytest.approx([most, -least], abs=1e-13)


@pytest.mark.parametrize(
    ("name", "parameter", "lower", "upper"),
    [
        ("log", 0, 0, 1), ("sqrt", 0, -5e-324, 1), ("reciprocal", 0, -1, 1), ("reciprocal", 0, -1, -0.0),
        ("power", 2, -1, 1), ("inverse_power", -2, -2, -1), ("exp", 0, 0, 346), ("reciprocal", 0, 1e-151, 1),
        ("tanh", 0, 1, 0), ("tanh", 0, np.nan, 0), ("floor", 0, 0, np.nan), ("sin", 0, 0, np.inf),
    ],
)  # fmt: skip
def test_ranges_with_no_bound(name, parameter, lower, upper):
    curve, ends = Curve(name, parameter), np.array([[lower], [upper]], float)
    assert np.isnan(curve.image(*ends)).all()
    assert np.isnan(curve.peak(np.array([1.0, 0.0, -1.0]), np.ones(3), *ends)).all()


def test_a_root_at_minus_zero():
    assert Curve("sqrt", 0).peak(*np.array([[1], [1], [-0.0], [1]])) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("name", "parameter"), [("swirl", 0), ("even_power", 3), ("odd_power", 2), ("power", -1), ("elu", np.nan)]
)
def test_what_the_table_lacks_is_rejected_by_name(name, parameter):
    with pytest.raises(Rejected, match=name):
        Curve(name, parameter)
