"""Pairs of small networks, and what an exact MILP says of their differences."""

import itertools

import numpy as np
from oracles import exact_maximum, random_layers
from scipy.linalg import block_diag

KINDS = "retrained", "pruned", "unrelated"


def random_pair(seed, kind, inputs=3, width=6, outputs=3):
    """Two networks and a box. Only the retrained one has the first one's shape, and its neurons are shuffled."""
    rng = np.random.default_rng(seed)
    first = random_layers(rng, [inputs, width, width, outputs])
    second = [(w + 0.01 * rng.normal(size=w.shape), b + 0.01 * rng.normal(size=b.shape)) for w, b in first]
    if kind == "unrelated":
        second = random_layers(rng, [inputs, width + 1, outputs])
    else:
        kept = rng.permutation(width)[: width - (kind == "pruned")]
        second = [(second[0][0][kept], second[0][1][kept]), (second[1][0][:, kept], second[1][1]), second[2]]
    centre, radius = rng.normal(size=inputs) / 2, rng.uniform(0.2, 1, inputs)
    return first, second, centre - radius, centre + radius


def side_by_side(first, second):
    """One network with the outputs of both. A layer that copies ReLUs' values makes them equally deep."""
    depth, parts = max(len(first), len(second)), []
    for layers in first, second:
        width = len(layers[0][1])
        parts.append([layers[0], *[(np.eye(width), np.zeros(width))] * (depth - len(layers)), *layers[1:]])
    return [
        (block_diag(v, w) if k else np.vstack([v, w]), np.append(a, b))
        for k, ((v, a), (w, b)) in enumerate(zip(*parts, strict=True))
    ]


def largest_difference(first, second, lower, upper):
    unit, both = np.eye(len(first[-1][1])), side_by_side(first, second)
    return max(exact_maximum(both, lower, upper, row) for row in np.block([[unit, -unit], [-unit, unit]]))


def clearest_disagreement(first, second, lower, upper):
    """Above 0 if the two pick different classes somewhere, and below 0 if nowhere."""
    classes, both = len(first[-1][1]), side_by_side(first, second)
    ours, theirs = np.split(np.eye(2 * classes), 2)
    return max(
        exact_maximum(both, lower, upper, [*(ours[i] - np.delete(ours, i, 0)), *(theirs[j] - np.delete(theirs, j, 0))])
        for i, j in itertools.permutations(range(classes), 2)
    )
