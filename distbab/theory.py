"""The bounds and scores of Anderson, Ma, Li and Sojoudi (JMLR 26, 2025), as plain functions.

They speak of one hidden layer without biases: maximise `c . relu(W x)` over a set of inputs.
`W` has shape (neurons, inputs). `c` and the bounds `l < 0 < u` on `W x` have shape (neurons,).
`reach[i]` is `|w_i|_* d`: the dual norm of a row times the diameter of the input set.
"""

from __future__ import annotations

import numpy as np

__all__ = [
    "lp_error_bound",
    "lp_scores",
    "normalise_rows",
    "rank_one_gap",
    "rank_one_gap_bound",
    "row_reach",
    "sdp_error_bound",
    "sdp_scores",
    "two_part_bound",
]


def row_reach(weights: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`|w_i|_1 * max(upper - lower)`: the reach over a box of inputs, in the infinity norm."""
    return np.abs(weights).sum(1) * np.max(upper - lower)


def lp_error_bound(c: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> float:
    """The worst-case relaxation bound: the LP exceeds the true maximum by at most this.

    sum of relu(c) u / (u - l) (min(reach, u) - l) + relu(-c) min(reach, u)
    """
    return float(_lp_error_terms(c, lower, upper, reach).sum())


def two_part_bound(c: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The two-part bound: for each neuron `i`, a bound on the LP's error once `i` is split.

    It is the sum in `lp_error_bound` with `|c_i| min(reach_i, u_i)` in the place of the term `i`.
    """
    terms = _lp_error_terms(c, lower, upper, reach)
    return terms.sum() - terms + np.abs(c) * np.minimum(reach, upper)


def lp_scores(c: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray | float = 0.0) -> np.ndarray:
    """Worst-case optimal LP branching: splitting the neuron with the least score minimises `two_part_bound`.

    relu(c) l / (u - l) (u - min(reach, u)). Without `reach` it is the simplified score,
    relu(c) u l / (u - l).
    """
    return np.maximum(c, 0) * lower / (upper - lower) * (upper - np.minimum(reach, upper))


def rank_one_gap(lifted: np.ndarray, inputs: int) -> float:
    """`trace(P_xx) - |P_x|^2`, for a matrix `P` over `(1, x, z)`. It is 0 if `P` has rank 1."""
    x = slice(1, 1 + inputs)
    return float(np.trace(lifted[x, x]) - lifted[0, x] @ lifted[0, x])


def rank_one_gap_bound(lower: np.ndarray, upper: np.ndarray) -> float:
    """The sum over the inputs of the largest `(u - l)^2 / 4` on any part.

    The bounds on the inputs have shape (parts, inputs), or (inputs,) for one part.
    """
    return float((np.atleast_2d(upper - lower) ** 2).max(0).sum() / 4)


def normalise_rows(weights: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`W` with rows of unit 1-norm, and the `c` that keeps `c . relu(W x)` as it is."""
    norms = np.abs(weights).sum(1)
    norms = np.where(norms > 0, norms, 1)
    return weights / norms[:, None], c * norms


def sdp_scores(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Worst-case optimal SDP branching: halve the input with the largest `max(|l|, |u|)` of its own bounds."""
    return np.maximum(np.abs(lower), np.abs(upper))


def sdp_error_bound(
    c: np.ndarray, lower: np.ndarray, upper: np.ndarray, neuron_upper: np.ndarray, reach: np.ndarray
) -> float:
    """With rows of unit 1-norm, the SDP exceeds the true maximum by at most this.

    sum of relu(c) q + relu(-c) min(neuron_upper, reach), where q is the largest of `sdp_scores` for
    the inputs' bounds `lower` and `upper`
    """
    largest = sdp_scores(lower, upper).max()
    return float((np.maximum(c, 0) * largest + np.maximum(-c, 0) * np.minimum(neuron_upper, reach)).sum())


def _lp_error_terms(c: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> np.ndarray:
    moved = np.minimum(reach, upper)
    return np.maximum(c, 0) * upper / (upper - lower) * (moved - lower) + np.maximum(-c, 0) * moved
