"""The products in a query, as further layers and outputs of its network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distbab.problem.endings import View
from distbab.problem.model import Model
from distbab.problem.network import LINEAR, PRODUCT, Layer, Network
from distbab.problem.property import Property, Region
from distbab.problem.sparse import Sparse

SOURCE = "the property"  # of these layers


@dataclass(frozen=True, eq=False)
class Products:
    """Each is of two factors, which are affine in the inputs, the outputs and the products of a lesser depth."""

    factors: Sparse
    constants: np.ndarray
    pairs: np.ndarray  # (products, 2) factors; twice the same for a square
    depths: np.ndarray  # (products,) rising

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        known = np.concatenate([x, y, np.zeros(len(self.pairs))])
        products = known[len(x) + len(y) :]
        with np.errstate(all="ignore"):
            for depth in np.unique(self.depths):
                here = self.depths == depth
                products[here] = (self.factors.times(known) + self.constants)[self.pairs[here]].prod(1)
        return products

    def appended_to(self, network: Network) -> Network:
        """For each depth, a layer of squares, one of the other products' factors, and one of those products."""
        layers, first = list(network.layers), network.input_size + network.output_size
        variables = np.concatenate([np.arange(network.input_size), network.outputs, np.full(len(self.pairs), -1)])
        size, is_square = int(network.layer_starts[-1]), self.pairs[:, 0] == self.pairs[:, 1]

        def append(layer: Layer) -> np.ndarray:
            nonlocal size
            layers.append(layer)
            size += len(layer.bias)
            return np.arange(size - len(layer.bias), size)

        def of_factors(factors: np.ndarray, function: str) -> Layer:
            rows = self.factors.take(factors)
            rows = rows._replace(columns=variables[rows.columns].astype(np.int32))
            return Layer(rows, self.constants[factors], function, source=SOURCE)

        for depth in np.unique(self.depths):
            if len(squares := np.flatnonzero((self.depths == depth) & is_square)):
                variables[first + squares] = append(of_factors(self.pairs[squares, 0], "square"))
            if len(others := np.flatnonzero((self.depths == depth) & ~is_square)):
                factors, places = np.unique(self.pairs[others].ravel(), return_inverse=True)
                neurons, count = append(of_factors(factors, LINEAR))[places].reshape(-1, 2), len(others)
                layer = Layer(Sparse.empty(count), np.zeros(count), PRODUCT, factors=neurons, source=SOURCE)
                variables[first + others] = append(layer)
        return Network(network.input_size, tuple(layers), variables[network.input_size :])


def with_products(model: Model, prop: Property, products: Products) -> tuple[Model, Property]:
    """`prop` reads the products as its last outputs. If it has no others, room is made for the model's."""
    model = model.suited(prop)
    inputs, outputs, count = prop.input_size, model.network.output_size, len(products.pairs)
    model.fitted(Property(inputs, prop.output_size - count, ()), whole=True)  # it names sizes that do not fit
    if prop.output_size == count:
        regions = tuple(replace(region, rows=_shifted(region.rows, inputs, outputs)) for region in prop.regions)
        prop = replace(prop, output_size=outputs + count, regions=regions)
        products = replace(products, factors=_shifted(products.factors, inputs, outputs))
    views = [View(products.appended_to(model.network), (), model.views[0].has_softmax)]
    columns = products.factors.columns
    if not ((inputs <= columns) & (columns < inputs + outputs)).any():  # so the network's ending can still be cut off
        for view in model.views[1:]:
            moved = replace(products, factors=_shifted(products.factors, inputs, view.network.output_size - outputs))
            views.append(View(moved.appended_to(view.network), (_BesideProducts(view, outputs, count),), False))
    model = replace(
        model, network=views[0].unpruned, views=tuple(views), run=_RunWithProducts(model.run, products),
        output_shape=(outputs + count,), outputs=(),
    )  # fmt: skip
    return model, prop


def _shifted(rows: Sparse, first: int, by: int) -> Sparse:
    """The columns from `first` on."""
    return rows._replace(columns=rows.columns + np.int32(by) * (rows.columns >= first))


@dataclass(frozen=True, eq=False)
class _BesideProducts:
    """A view's endings, to which products of inputs are further inputs."""

    view: View
    outputs: int  # after the endings
    products: int

    @property
    def fragile(self) -> tuple[str, ...]:
        return tuple(self.view.fragile)

    def rewrite(self, region: Region) -> Region | None:
        inputs, unbounded = len(region.lower), np.full(self.products, np.inf)
        wider = replace(
            region, lower=np.append(region.lower, -unbounded), upper=np.append(region.upper, unbounded),
            rows=_swapped(region.rows, inputs, self.outputs, self.products),
        )  # fmt: skip
        if (found := self.view.rewrite(wider)) is None:
            return None
        rows = _swapped(found.rows, inputs, self.products, self.view.network.output_size)
        return replace(found, lower=region.lower, upper=region.upper, rows=rows, written=None)


def _swapped(rows: Sparse, first: int, some: int, others: int) -> Sparse:
    """From `first` on there are `some` columns and then `others`. Those two blocks change places."""
    moved = np.where(rows.columns < first + some, rows.columns + others, rows.columns - some)
    return rows._replace(columns=np.where(rows.columns < first, rows.columns, moved).astype(np.int32))


@dataclass(frozen=True, eq=False)
class _RunWithProducts:
    run: Callable[[np.ndarray], np.ndarray]
    products: Products

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = self.run(x)
        return np.concatenate([y, self.products.values(x, y)])
