"""What counts as unsafe: a disjunction of cases, grouped by their input box."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.arrays import as_floats, as_integer
from distbab.problem.ball import Ball, norm_named
from distbab.problem.declarations import Declared
from distbab.problem.errors import InputError
from distbab.problem.sparse import Sparse

# No float lies on a plane such as x + 3 y = 0.1, so rows over inputs may miss by this much.
POLYTOPE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Region:
    """A box of inputs, or the part of it in a `ball`, and the cases that share it.

    Row `k` is `g_k = rows[k] @ (x, y) + constants[k]`. It is met if `g_k > 0`, or if `g_k = 0` and
    it is not strict. A case is a tuple of rows, and is met if all of them are.
    """

    lower: np.ndarray
    upper: np.ndarray
    rows: Sparse
    constants: np.ndarray
    strict: np.ndarray
    cases: tuple[tuple[int, ...], ...]
    # Kept from before the first claim, whose cases may not show them: it can have no row, or a row of zeros.
    unclaimed: tuple[tuple[int, ...], ...] | None = None
    written: Region | None = None  # as the user gave it, if these rows are about values before the outputs
    ball: Ball | None = None  # `within` sets it
    # Whether `(x, y)` meets a file's own assertions, where these rows are more than a transcript of them.
    confirms: Callable[[np.ndarray, np.ndarray], bool] | None = None

    def within(self, ball: Ball) -> Region | None:
        """The part of it in `ball`, with its box narrowed to that. None if there is none."""
        if self.ball:
            raise InputError("an input region can lie in only one l2 or l1 ball")
        low, high = ball.box()
        lower, upper = np.maximum(self.lower, low), np.minimum(self.upper, high)
        ball = replace(ball, radii=np.where(ball.radii > 0, ball.radii, np.inf))  # the box fixes those inputs
        if (lower > upper).any() or ball.misses(lower, upper):
            return None
        return replace(self, lower=lower, upper=upper, ball=ball if (ball.radii < np.inf).any() else None)

    @property
    def on_outputs(self) -> np.ndarray:
        """Marks the rows that involve an output. The others make the box a polytope."""
        return self.rows.row_sums(self.rows.columns >= len(self.lower)) > 0

    @property
    def polytopes(self) -> tuple[tuple[int, ...], ...]:
        """The input sets, each as its rows."""
        if self.unclaimed is not None:
            return self.unclaimed
        on_outputs = self.on_outputs
        return tuple(dict.fromkeys(tuple(k for k in case if not on_outputs[k]) for case in self.cases))

    @property
    def has_claim(self) -> bool:
        return self.unclaimed is not None or bool(self.on_outputs.any())

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.rows.times(np.concatenate([x, y])) + self.constants

    def rows_met(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows, values = self.rows, self.values(x, y)
        size = rows.row_sums(np.abs(rows.values * np.concatenate([x, y])[rows.columns]))
        return np.where(self.strict, values > 0, values >= np.where(self.on_outputs, 0, -POLYTOPE_TOLERANCE * size))

    def is_met(self, x: np.ndarray, y: np.ndarray) -> bool:
        """By an `x` in the box, and the file's own outputs. Rows that involve an output have no tolerance."""
        if self.written:
            return self.written.is_met(x, y)
        if self.ball and not self.ball.contains(x):
            return False
        met = self.rows_met(x, y)
        if not (np.isfinite(y).all() and any(met[list(case)].all() for case in self.cases)):
            return False
        return not self.confirms or self.confirms(x, y)

    def with_cases(self, rows: Sparse, constants: np.ndarray, strict: bool) -> Region:
        """The same input sets, with one case for each of these rows in the place of the old outputs' rows."""
        polytopes, first = self.polytopes, self.rows.height
        return replace(
            self,
            rows=Sparse.stack([self.rows, rows]),
            constants=np.append(self.constants, constants),
            strict=np.append(self.strict, [strict] * rows.height).astype(bool),
            cases=tuple((*polytope, first + k) for polytope in polytopes for k in range(rows.height)),
            unclaimed=polytopes,
        )


@dataclass(frozen=True)
class Property:
    """An input region and its unsafe outputs. `unsat` means that no input gives one of them.

    Build one with `box`, `ball` or `polytope`, and then `classified_as` or `outputs_satisfy`.
    Each further claim is added to the earlier ones, and all must hold.
    Inputs and outputs are flattened in row-major order. The fields are not public.
    """

    input_size: int
    output_size: int  # 0 while no output is named
    regions: tuple[Region, ...]
    declared: Declared = field(default_factory=Declared)  # by a VNN-LIB file
    view: int = 0  # which of a model's views its rows are about, once it is fitted

    @staticmethod
    def box(lower: ArrayLike, upper: ArrayLike) -> Property:
        """The inputs with `lower <= x <= upper`."""
        low, high = _same_shape(
            lower=_numbers("lower", lower, finite=False), upper=_numbers("upper", upper, finite=False)
        )
        if (empty := ~((low <= high) & (low < np.inf) & (high > -np.inf))).any():
            raise InputError(f"lower is above upper for input {int(np.argmax(empty))}")
        return Property(low.size, 0, (Region(low, high, Sparse.empty(0), np.zeros(0), np.zeros(0, bool), ((),)),))

    @staticmethod
    def ball(
        centre: ArrayLike, radius: ArrayLike, clip: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
        *, norm: float | str = np.inf,
    ) -> Property:  # fmt: skip
        """The inputs within `radius` of `centre` in the `norm` inf, 2 or 1, and inside the range `clip`.

        With a radius for each input, they are those where `(x - centre) / radius` has a norm of at most 1.
        """
        middle, reach = _numbers("centre", centre), _numbers("radius", radius)
        limits = {
            name: _numbers("clip", limit, finite=False) for name, limit in zip(("low", "high"), clip, strict=True)
        }
        middle, reach, low, high = _same_shape(centre=middle, radius=reach, **limits)
        if (reach < 0).any():
            raise InputError("a radius is negative")
        if (order := norm_named(norm)) == np.inf:
            return Property.box(np.maximum(middle - reach, low), np.minimum(middle + reach, high))
        if not (region := Property.box(low, high).regions[0].within(Ball(int(order), middle, reach))):
            raise InputError("no point of the ball lies inside the range clip")
        return Property(middle.size, 0, (region,))

    @staticmethod
    def polytope(
        matrix: ArrayLike, limits: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Property:
        """The inputs with `matrix @ x <= limits` and `lower <= x <= upper`. They must be a bounded set."""
        a, b = _inequalities(matrix, limits)
        ends = {"lower": as_floats("lower", lower).ravel(), "upper": as_floats("upper", upper).ravel()}
        low, high, _ = _same_shape(**ends, row=np.zeros(a.shape[1]))
        region = replace(
            Property.box(low, high).regions[0],
            rows=Sparse.from_dense(-a), constants=b, strict=np.zeros(len(b), bool), cases=(tuple(range(len(b))),),
        )  # fmt: skip
        return Property(a.shape[1], 0, (region,))

    def outputs_satisfy(self, matrix: ArrayLike, limits: ArrayLike) -> Property:
        """The claim that `matrix @ y <= limits` for all these inputs."""
        c, d = _inequalities(matrix, limits)
        return self._claiming(c, -d, strict=True)

    def classified_as(self, label: int, classes: int, *, against: Sequence[int] | None = None) -> Property:
        """The claim that the output `label` is above all others, or all in `against`. A tie is unsafe."""
        label, classes = as_integer("the label", label), as_integer("classes", classes)
        given = [k for k in range(classes) if k != label] if against is None else as_floats("against", against).ravel()
        rivals = np.array([as_integer("each rival", k) for k in given], int)
        if not (0 <= label < classes and ((rivals >= 0) & (rivals < classes) & (rivals != label)).all()):
            raise InputError(f"the label and its rivals must be different classes from 0 to {classes - 1}")
        rows = 1.0 * (np.arange(classes) == rivals[:, None]) - (np.arange(classes) == label)
        return self._claiming(rows, np.zeros(len(rows)), strict=False)

    def _claiming(self, unsafe: np.ndarray, constants: np.ndarray, strict: bool) -> Property:
        if self.output_size not in (0, unsafe.shape[1]):
            raise InputError(f"the property has {self.output_size} outputs, not {unsafe.shape[1]}")
        rows, regions = Sparse.from_dense(unsafe, self.input_size), []
        has_claim = any(region.has_claim for region in self.regions)
        for region in self.regions:
            claimed = region.with_cases(rows, constants, strict)
            regions.append(replace(claimed, cases=region.cases + claimed.cases) if has_claim else claimed)
        return replace(self, output_size=unsafe.shape[1], regions=tuple(regions))


def with_objective(prop: Property, weights: np.ndarray, constant: float) -> Property:
    """`prop`'s input sets, each with the one further row `weights @ (x, y) + constant`, the last."""
    row = Sparse.from_dense(weights[None])
    return replace(prop, regions=tuple(r.with_cases(row, np.array([constant]), strict=False) for r in prop.regions))


def _numbers(name: str, values: ArrayLike, finite: bool = True) -> np.ndarray:
    array = as_floats(name, values)
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise InputError(f"{name} holds a NaN{' or an infinity' * finite}")
    return array


def _same_shape(**arrays: np.ndarray) -> list[np.ndarray]:
    """Flattened. Only an array that is the same along an axis may leave that axis out."""
    try:
        spread = np.broadcast_arrays(*arrays.values())
    except ValueError:
        spread = ()
    if not spread or spread[0].size > max(array.size for array in arrays.values()):
        raise InputError("the shapes do not fit: " + ", ".join(f"{name} {a.shape}" for name, a in arrays.items()))
    return [array.flatten() for array in spread]


def _inequalities(matrix: ArrayLike, limits: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.atleast_2d(_numbers("the matrix", matrix)), _numbers("the limits", limits).ravel()
    if a.ndim != 2 or len(a) != len(b):
        raise InputError(f"the matrix has shape {a.shape}, but there are {len(b)} limits")
    return a, b
