"""Small networks over l1 and l2 balls, and their maxima by means that share nothing with distbab."""

from dataclasses import replace
from typing import NamedTuple

import clarabel
import numpy as np
from curved_networks import model_of, outputs_at, random_network
from oracles import OracleFailed, exact_maximum, random_layers
from scipy import sparse

from distbab import Property
from distbab.problem.ball import Ball
from distbab.problem.sparse import Sparse


class BallCase(NamedTuple):
    """The least of `rows @ y`, where `|(x - centre) / radii| <= 1`, `lower <= x <= upper`, `normals @ x <= limits`."""

    layers: list
    norm: int
    centre: np.ndarray
    radii: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    normals: np.ndarray
    limits: np.ndarray

    @property
    def inputs(self):
        prop = Property.polytope(self.normals, self.limits, self.lower, self.upper)
        return replace(prop, regions=(prop.regions[0].within(Ball(self.norm, self.centre, self.radii)),))

    def reaches(self, level):
        """The property that is `sat` if the least row can be `level`."""
        prop, count = self.inputs, len(self.limits) + len(self.rows)
        region = prop.regions[0].with_cases(
            Sparse.from_dense(self.rows, len(self.centre)), np.full(len(self.rows), -level), strict=False
        )
        return replace(prop, output_size=self.rows.shape[1], regions=(replace(region, cases=(tuple(range(count)),)),))

    def holds(self, x):
        gauge = np.linalg.norm((x - self.centre) / np.where(self.radii > 0, self.radii, np.inf), self.norm)
        in_box = (self.lower <= x).all() and (x <= self.upper).all() and (x == self.centre)[self.radii == 0].all()
        return in_box and gauge <= 1 + 1e-14 and (self.normals @ x <= self.limits + 1e-11).all()

    def maximum(self):
        return self._by_milp() if self.norm == 1 else self._by_cones()

    def _over(self, spread):
        """The layers and the linear limits, over `u` with `x = centre + spread @ u`."""
        (weights, bias), eye = self.layers[0], np.eye(len(self.centre))
        normals, limits = np.vstack([eye, -eye, self.normals]), np.concatenate([self.upper, -self.lower, self.limits])
        layers = [(weights @ spread, bias + weights @ self.centre), *self.layers[1:]]
        return layers, normals @ spread, limits - normals @ self.centre

    def _by_milp(self):
        layers, normals, limits = self._over(np.hstack([np.diag(self.radii), -np.diag(self.radii)]))
        ones = np.ones(normals.shape[1])
        return exact_maximum(layers, 0 * ones, ones, self.rows, polytope=(np.vstack([normals, ones]), [*limits, 1]))

    def _by_cones(self):
        """One second-order cone program for each pattern of signs that some input has."""
        layers, normals, limits = self._over(np.diag(self.radii))

        def best(faces, z, signs, layer):
            """Forms are over `(u, 1)`, and `faces` must be at least 0."""
            if layer == len(layers) - 1:
                return _cone_maximum(faces, self.rows @ z)
            if len(signs) == len(z):
                following = layers[layer + 1][0] @ (z * (np.array(signs) > 0)[:, None])
                following[:, -1] += layers[layer + 1][1]
                return best(faces, following, (), layer + 1)
            row, found = z[len(signs)], -np.inf
            for sign in (1, -1) if row[:-1].any() else (1 if row[-1] > 0 else -1,):
                if _cone_maximum(faces, sign * row[None]) >= 0:
                    found = max(found, best(np.vstack([faces, sign * row]), z, (*signs, sign), layer))
            return found

        return best(np.column_stack([-normals, limits]), np.column_stack(layers[0]), (), 0)


def _cone_maximum(faces, goals):
    """Of the least goal, where `|u|_2 <= 1`."""
    size, forms, settings = faces.shape[1] - 1, np.vstack([faces, goals]), clarabel.DefaultSettings()
    linear = np.column_stack([-forms[:, :-1], np.arange(len(forms)) >= len(faces)])
    matrix = sparse.csc_matrix(np.vstack([linear, np.zeros(size + 1), np.eye(size, size + 1)]))
    cones = [clarabel.NonnegativeConeT(len(forms)), clarabel.SecondOrderConeT(size + 1)]
    limits, settings.verbose = np.concatenate([forms[:, -1], [1], np.zeros(size)]), False
    nothing = sparse.csc_matrix((size + 1, size + 1))
    solution = clarabel.DefaultSolver(nothing, -np.eye(size + 1)[-1], matrix, limits, cones, settings).solve()
    if "PrimalInfeasible" in (status := str(solution.status)):
        return -np.inf
    if "Solved" not in status:
        raise OracleFailed(status)
    return -solution.obj_val


def random_ball(rng, inputs, norm):
    """A centre, radii, a box that may clip the ball or leave out its centre, and a point that is in both."""
    centre, radii = rng.normal(size=inputs) / 2, rng.uniform(0.3, 2, inputs if rng.random() < 0.5 else 1)
    radii = radii * np.append(1, rng.random(inputs - 1) > 0.1)
    direction = rng.normal(size=inputs)
    point = centre + radii * direction / np.linalg.norm(direction, norm) * rng.choice([0, 0.8])
    reach = rng.choice([0, 0.2, 0.7, 9, 9], (2, inputs)) if rng.random() < 0.7 else np.full((2, inputs), 9)
    reach[1, 0] += 0.3
    return centre, radii, point - reach[0], point + reach[1], point


def random_ball_case(seed, norm, inputs=(2, 6), width=(2, 6), depth=(1, 3), goals=(1, 3)):
    rng = np.random.default_rng([seed, norm])
    sizes = [rng.integers(*inputs), *rng.integers(*width, size=rng.integers(*depth)), 3]
    *ball, point = random_ball(rng, sizes[0], norm)
    normals, rows = rng.normal(size=(int(rng.random() < 0.3), sizes[0])), rng.normal(size=(rng.integers(*goals), 3))
    return BallCase(random_layers(rng, sizes), norm, *ball, rows, normals, normals @ point + 0.1)


def curved_ball_case(seed, norm, **shape):
    """A model with curves, a ball in [-1, 1], a row, and a value of `row @ y` that is reached, near the maximum."""
    rng = np.random.default_rng([seed, norm])
    inputs = int(rng.integers(2, 4))
    network = random_network(rng, inputs, **{"depth": int(rng.integers(1, 4))} | shape)
    centre, radii, row = rng.uniform(-1, 1, inputs), rng.uniform(0.2, 1, inputs), rng.normal(size=network.output_size)
    best = np.zeros(inputs)
    for reach in 8.0 ** -np.arange(4):
        u = np.vstack([best, best + reach * rng.uniform(-1.3, 1.3, (2000, inputs))])
        u /= (np.linalg.norm(u, norm, axis=1, keepdims=True) + 1e-12).clip(1)
        values = outputs_at(network, (centre + radii * u).clip(-1, 1)) @ row
        best = u[np.nanargmax(values)]
    return model_of(network), Property.ball(centre, radii, (-1, 1), norm=norm), row, np.nanmax(values)
