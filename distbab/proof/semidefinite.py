"""SDP leaves: a sum of terms, each at least 0 where the case is met, that is negative everywhere."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from distbab.proof.passes import Passes
from distbab.proof.reader import UNDERFLOW, require

# The rows of `products`, with `w` the neuron's own variable, `y = least + (upper - least) * w`:
#   y >= 0,  y - z >= 0,  w (y - z) = 0,  y - z = 0 if active,  chord - y >= 0,  w (1 - w) >= 0,
#   z - lower >= 0,  upper - z >= 0
EQUALITIES, TIMES_OWN, IF_ACTIVE, CHORD = [2, 3], [2, 5], 3, 4


def check_sdp(passes: Passes, variables: np.ndarray, rows: np.ndarray, record: SimpleNamespace) -> None:
    """`record.lower` and `record.upper` must hold on the node, and `gamma` be on the case's rows."""
    n = int((variables < passes.inputs).sum())
    low, high, products = record.lower[n:], record.upper[n:], record.products
    kept = (high > 0) & ((low < 0) | bool(record.keep_active))
    _require_terms_apply(record, low, high, kept)

    # A form is its weights on (1, inputs, neurons), each in [-1, 1], and last a bound on its error.
    y, z = _forms(passes, variables, n, record.lower, record.upper, kept)
    y, z, g = y[variables[n:]], z[variables[n:]], z[passes.size + rows]
    one, own = np.eye(1, y.shape[1]), np.eye(len(low), y.shape[1], 1 + n)
    slope = np.where((low < 0) & (high > 0), np.nextafter(high / (high - low + (high == low)), 2), 0)
    terms: list[list[tuple[np.ndarray | int, np.ndarray]]] = [
        [(1, y)],
        [(1, y), (-1, z)],
        [(1, y), (-1, z)],  # times w
        [(1, y), (-1, z)],  # if it is active
        [(slope, z), (-slope * low, one), (-1, y)],
        [(1, one), (-1, own)],  # times w
        [(1, z), (-low, one)],
        [(high, one), (-1, z)],
        [(1, g)],
    ]
    total, error = np.zeros((len(variables) + 1,) * 2), UNDERFLOW
    for kind, (multipliers, parts) in enumerate(zip([*products, record.gamma], terms, strict=True)):
        for weight, form in parts:
            weighted = (multipliers * weight)[:, None] * form
            error += np.abs(weighted[:, -1]).sum() + passes.rounding * np.abs(weighted).sum()
            if kind in TIMES_OWN:
                total[1 + n :] += weighted[:, :-1]
            else:
                total[0] += weighted[:, :-1].sum(0)
    if passes.ball and hasattr(record, "on_ball"):
        t = np.eye(n, len(total), 1) * ((record.upper - record.lower) / 2 + 2.0**-50)[:n, None]
        t[:, 0] = (record.lower + record.upper)[:n] / 2
        u, limit = passes.ball.as_squares(variables[:n], t, record.on_ball)
        total -= record.on_ball * (u.T @ u)
        total[0, 0] += record.on_ball * limit
        error += record.on_ball * (passes.rounding * (abs(limit) + (np.abs(u).sum(1) ** 2).sum()) + UNDERFLOW)
    # With squares . (1 - w^2) and the error added, the sum is -w' S w.
    matrix = np.diag(np.append(0, record.squares)) - (total + total.T) / 2
    matrix[0, 0] -= (record.squares.sum() + error) * (1 + passes.rounding)
    require(is_positive_definite(matrix, passes.rounding), "the SDP's matrix is not positive definite")


def _require_terms_apply(record: SimpleNamespace, low: np.ndarray, high: np.ndarray, kept: np.ndarray) -> None:
    products = record.products
    require(np.delete(products, EQUALITIES, 0) >= 0, "a multiplier has the wrong sign")
    require(record.squares >= 0, "a multiplier has the wrong sign")
    require(products[TIMES_OWN][:, ~kept] == 0, "a constraint does not apply")
    require(products[IF_ACTIVE, low < 0] == 0, "a constraint does not apply")
    require(products[CHORD, (low >= 0) | (high <= 0)] == 0, "a chord does not apply")
    require(record.lower <= record.upper, "a chord does not apply")


def row_forms(passes: Passes, layer: int, y: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Of a layer's rows, from the earlier variables' forms `y`. Each has its constant first and its error last."""
    block, span = passes.blocks[layer], passes.span(layer)
    earlier = y[block.columns]
    forms = block.rows @ earlier
    forms[:, 0] += passes.bias[span]
    inherited = earlier[:, -1] + passes.rounding * np.abs(earlier).sum(1)
    forms[:, -1] = slack[span] + block.absolute @ inherited
    return forms


def is_positive_definite(matrix: np.ndarray, rounding: float) -> bool:
    """Cholesky's backward error is below `rounding * trace`, so it is run with more than that taken off."""
    shift = 2 * rounding * np.abs(np.diag(matrix)).sum() + UNDERFLOW
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix - shift * np.eye(len(matrix)))).all())
    except np.linalg.LinAlgError:
        return False


def _forms(
    passes: Passes, variables: np.ndarray, n: int, lower: np.ndarray, upper: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of every variable's `y` and `z`."""
    slack, inputs, neurons = passes.slack(passes.depth), variables[:n], variables[n:]
    require(np.isin(passes.unstable(passes.depth), neurons), "an unstable neuron is left out")
    y, z = np.zeros((2, passes.starts[-1], len(variables) + 2))
    y[: passes.inputs, 0] = passes.middle
    y[inputs, 0] += passes.radius[inputs] * (lower[:n] + upper[:n]) / 2
    y[inputs, 1 + np.arange(n)] = passes.radius[inputs] * ((upper[:n] - lower[:n]) / 2 + 2.0**-50)
    y[inputs, -1] = 2.0**-50 * (np.abs(passes.middle) + passes.radius)[inputs]
    y[neurons[kept], 0] = lower[n:][kept].clip(0)
    y[neurons[kept], 1 + n + np.flatnonzero(kept)] = upper[n:][kept] - lower[n:][kept].clip(0)
    y[neurons[kept], -1] = 2.0**-51 * upper[n:][kept]
    passing = np.append(passes.upper > passes.floor, np.zeros(len(y) - passes.size, bool))
    passing[neurons] = (upper[n:] > 0) & ~kept
    for layer in range(passes.depth + 1):
        span = passes.span(layer)
        z[span] = row_forms(passes, layer, y, slack)
        y[span][passing[span]] = z[span][passing[span]]
    return y, z
