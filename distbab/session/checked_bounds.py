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
    values = limits.values if len(limits.values) else np.full(rows.height, -np.inf)
    reached = _reached(model, prop, limits.points, rows, constants) if len(limits.values) else values
    if limits.purpose == "ranges":
        (upper, negated), excess = values.reshape(2, -1), np.max(values - reached) if len(limits.values) else 0
        tight = f", and its witnesses come within {excess:.2g} of each end" * bool(np.isfinite(excess))
        reason, lower = f"the proof shows that every output stays in its range{where}{tight}", 0 - negated
    else:
        is_maximum = limits.purpose == "maximize"
        lower, upper = (reached[0], values[0]) if is_maximum else (0 - values[0], 0 - reached[0])
        proved, attained = ("upper", "lower") if is_maximum else ("lower", "upper")
        reason = f"the proof shows the {proved} bound on the {'maximum' if is_maximum else 'minimum'}{where}"
        reason += f", and its witness attains the {attained} one" * bool(np.isfinite(reached[0]))
        lower, upper = float(lower), float(upper)
    return reason if len(limits.values) else "the proof shows that the input region is empty", lower, upper


def _reached(model: Model, prop: Property, points: np.ndarray, rows: Sparse, constants: np.ndarray) -> np.ndarray:
    """A point outside the region counts for nothing."""
    regions, reached = with_objective(prop, np.zeros(1), 0.0).regions, np.full(rows.height, -np.inf)
    for point in points if points.shape[1] == prop.input_size else ():
        boxes = (region for region in regions if ((region.lower <= point) & (point <= region.upper)).all())
        offers = (Maximise(model, 1.0).offer(region, point) for region in boxes)
        if (x := next((x for x in offers if x is not None), None)) is not None:
            reached = np.fmax(reached, rows.times(np.append(x, model.network.evaluate(x))) + constants)
    return reached
