"""Seeded instances on which a verifier is tempted to be wrong, each with what may be said of it."""

from dataclasses import dataclass

import numpy as np
from builders import at_most
from oracles import exact_maximum, forward, random_instance

SAT, UNSAT, NOT_UNSAT, NOT_SAT = {"sat"}, {"unsat"}, {"sat", "unknown", "timeout"}, {"unsat", "unknown", "timeout"}


@dataclass
class Case:
    layers: list
    prop: object
    allowed: set


def small(seed):
    rng, layers, lower, upper = random_instance(seed, inputs=(2, 5), width=(3, 6), depth=(1, 3))
    return rng, layers, lower, upper, rng.normal(size=3)


def planted(seed, width):
    """A random network that is safe, plus a spike with no gradient around it."""
    rng, ((w1, b1), (w2, b2)), lower, upper = random_instance(
        seed, inputs=(2, 4), width=(3, 4), depth=(1, 2), outputs=1
    )
    n, centre = len(lower), rng.uniform(lower + width, upper - width)
    highest, lowest = (sign * exact_maximum([(w1, b1), (w2, b2)], lower, upper, [sign]) for sign in (1, -1))
    middle = np.block([[np.eye(3), np.zeros((3, 2 * n))], [np.zeros((1, 3)), -np.ones((1, 2 * n)) / width]])
    layers = [
        (np.vstack([w1, np.eye(n), -np.eye(n)]), np.concatenate([b1, -centre, centre])),
        (middle, np.array([0, 0, 0, 1.0])),
        (np.append(w2, 2 * (highest - lowest + 1))[None], b2),
    ]
    return Case(layers, at_most(lower, upper, [1], highest + 1), SAT if width >= 1e-4 else NOT_UNSAT)


def near_threshold(seed):
    _rng, layers, lower, upper, row = small(seed)
    maximum = exact_maximum(layers, lower, upper, row)
    return Case(layers, at_most(lower, upper, row, maximum + (1e-6 if seed % 2 else -1e-6)), UNSAT if seed % 2 else SAT)


def rescaled(seed):
    """Neurons scaled over twelve orders of magnitude, and twins whose huge outputs cancel exactly."""
    rng, layers, lower, upper, row = small(seed)
    limit = exact_maximum(layers, lower, upper, row) + (1e-2 if seed % 2 else -1e-2)
    for k in range(len(layers) - 1):
        scale = 2.0 ** rng.integers(-20, 21, len(layers[k][1]))
        layers[k], layers[k + 1] = (
            (layers[k][0] * scale[:, None], layers[k][1] * scale),
            (layers[k + 1][0] / scale, layers[k + 1][1]),
        )
    (weights, bias), (last, offset) = layers[-2:]
    huge = rng.normal(size=(3, 1)) * 1e6 * np.abs(last[:, :1])
    layers[-2:] = (
        (np.vstack([weights, weights[:1], weights[:1]]), np.append(bias, [bias[0]] * 2)),
        (np.hstack([last, huge, -huge]), offset),
    )
    return Case(layers, at_most(lower, upper, row, limit), NOT_SAT if seed % 2 else NOT_UNSAT)


def thin_polytope(seed):
    rng, layers, lower, upper, row = small(seed)
    point, normal, thickness = rng.uniform(lower, upper), rng.normal(size=len(lower)), 10.0 ** -rng.integers(4, 13)
    slab = np.array([normal, -normal]), np.array([normal @ point + thickness, -normal @ point + thickness])
    return Case(
        layers,
        at_most(lower, upper, row, row @ forward(layers, point) - 1e-6, slab),
        SAT if thickness > 1e-7 else NOT_UNSAT,
    )


def denormal_width(seed):
    rng, layers, lower, upper, row = small(seed)
    lower[0], upper[0] = 0, rng.choice([5e-324, 1e-310, 1e-45, 1e-39])
    limit = exact_maximum(layers, lower, upper, row) + (1e-4 if seed % 2 else -1e-4)
    return Case(layers, at_most(lower, upper, row, limit), UNSAT if seed % 2 else SAT)


def twins_and_dead(seed):
    rng, layers, lower, upper, row = small(seed)
    (weights, bias), (following, offset) = layers[:2]
    layers[0] = (
        np.vstack([weights, weights[:1], -weights[:1], 0 * weights[:2]]),
        np.append(bias, [bias[0], -bias[0], 0, -1]),
    )
    layers[1] = np.hstack([following, rng.normal(size=(len(following), 4))]), offset
    limit = exact_maximum(layers, lower, upper, row) + (1e-4 if seed % 2 else -1e-4)
    return Case(layers, at_most(lower, upper, row, limit), UNSAT if seed % 2 else SAT)


KINDS = {
    "planted": lambda seed: planted(seed, 1e-4 if seed % 2 else 1e-2),
    "planted narrow": lambda seed: planted(seed, 1e-7 if seed % 2 else 1e-12),
    "near threshold": near_threshold,
    "rescaled": rescaled,
    "thin polytope": thin_polytope,
    "denormal width": denormal_width,
    "twins and dead": twins_and_dead,
}
