"""What a valid proof of bounds has shown."""

from __future__ import annotations

import numpy as np

from distbab.problem.limits import Limits
from distbab.problem.model import Model
from distbab.problem.property import Property, with_objective
from distbab.problem.sparse import Sparse
from distbab.search.goals import Maximise


def confirmed_bounds(
    model: Model, prop: Property, limits: Limits, rows: Sparse, constants: np.ndarray, where: str
) -> tuple[str, float | np.ndarray, float | np.ndarray]:
    """A sentence, and the lower and upper ends. The limits are proved, and the other side comes from the points."""
    if is_empty := not len(limits.values):
        values = reached = np.full(rows.height, -np.inf)
    else:
        values, reached = limits.values, _reached(model, prop, limits.points, rows, constants)
    if limits.purpose == "ranges":
        upper, negated = values.reshape(2, -1)
        lower, reason = 0 - negated, f"the proof shows that every output stays in its range{where}"
        if not is_empty and np.isfinite(excess := np.max(values - reached)):
            reason += f", and its witnesses come within {excess:.2g} of each end"
    else:
        if limits.purpose == "maximize":
            lower, upper = float(reached[0]), float(values[0])
            reason, attained = f"the proof shows the upper bound on the maximum{where}", "lower"
        else:
            lower, upper = 0 - float(values[0]), 0 - float(reached[0])
            reason, attained = f"the proof shows the lower bound on the minimum{where}", "upper"
        if np.isfinite(reached[0]):
            reason += f", and its witness attains the {attained} one"
    return "the proof shows that the input region is empty" if is_empty else reason, lower, upper


def _reached(model: Model, prop: Property, points: np.ndarray, rows: Sparse, constants: np.ndarray) -> np.ndarray:
    """A point outside the region counts for nothing."""
    regions, reached = with_objective(prop, np.zeros(1), 0.0).regions, np.full(rows.height, -np.inf)
    for point in points if points.shape[1] == prop.input_size else ():
        boxes = (region for region in regions if ((region.lower <= point) & (point <= region.upper)).all())
        offers = (Maximise(model, 1.0).offer(region, point) for region in boxes)
        if (x := next((x for x in offers if x is not None), None)) is not None:
            reached = np.fmax(reached, rows.times(np.append(x, model.network.evaluate(x))) + constants)
    return reached
