"""Refuses a network that differs from onnxruntime by more than the runtime's own rounding."""

from __future__ import annotations

import gc
import random
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distbab.formats.onnx import batch, noise, proto
from distbab.formats.onnx.lowering import fixed_input_values, lower
from distbab.formats.onnx.probe import ANYWHERE, INSIDE, Probe, difference, disagreement
from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.runtime import Runtime
from distbab.formats.onnx.trace import LARGEST_COMPARED
from distbab.problem import memory
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.model import Variant
from distbab.problem.network import Network
from distbab.problem.property import Region

THOROUGH_PROPERTIES = 4  # the later ones of a model, as in a data set, get one point each
POINTS = 3
MANY_WEIGHTS = 2**21  # with more, fewer points are compared, as each costs a tenth of the import
MAX_REGIONS = 8
SEARCH_BYTES = 320  # about, for each variable
OVERFLOWS = (
    "on this CPU, onnxruntime's default int8 products overflow, which has changed an output by {:.3g}. An unsat is"
    " about the graph as it is written: to get that, run it with the session option session.x64quantprecision=1."
    " A sat is judged with the defaults, so its witness may be one only on such a CPU"
)


def foreseeing_the_search(network: Network) -> AbstractContextManager[None]:
    return memory.expecting(lambda: SEARCH_BYTES * int(network.layer_starts[-1]))


@dataclass(eq=False)
class Comparison:
    network: Network
    runtime: Runtime
    variant: Variant
    precision: float  # of the coarsest number type in the graph
    probe: Probe | None  # does not travel: it is built again when a property comes
    properties_seen: int = 0
    has_overflowed: bool = False

    def __reduce__(self) -> tuple[type[Comparison], tuple[object, ...]]:
        so_far = self.properties_seen, self.has_overflowed
        return Comparison, (self.network, self.runtime, self.variant, self.precision, None, *so_far)

    def anywhere(self) -> None:
        probe, generator, size = self._probe(), random.Random(0), self.network.input_size
        with np.errstate(all="ignore"):
            self._compare_at(4 * noise.uniform(generator, size) - 2, ANYWHERE)
            if not self._is_large:
                self._compare_at(noise.uniform(generator, size), ANYWHERE)
            # The runtime's rewritten graph cannot be scrambled, so only the nodes are compared here.
            probe.compare(self._typed(64 * noise.uniform(generator, size) - 32), ANYWHERE, scramble=32)

    def inside(self, regions: Sequence[Region]) -> None:
        generator = random.Random(self.properties_seen)
        is_brief = self._is_large or self.properties_seen >= THOROUGH_PROPERTIES
        count = 1 if is_brief else max(POINTS, min(len(regions), MAX_REGIONS))
        chosen = generator.sample(regions, min(count, len(regions)))
        limit = min(float(np.finfo(self.runtime.dtype).max), LARGEST_COMPARED)
        copies = batch.copies(batch.by_sample(self.runtime.inputs)) if self.variant.samples > 1 else slice(None)
        with np.errstate(all="ignore"), foreseeing_the_search(self.network):
            for index, region in enumerate((chosen * count)[:count]):
                share = noise.uniform(generator, self.network.input_size)
                share = share.round() if index % POINTS else share  # a corner, or a point within
                low, high = (side[copies].clip(-limit, limit) for side in (region.lower, region.upper))
                self._compare_at(low * (1 - share) + high * share, INSIDE)
        self.properties_seen += 1
        if self._is_large and memory.is_tight():
            self.probe = None
            gc.collect()

    def _compare_at(self, x: np.ndarray, where: str) -> None:
        """Each node, and then the whole graph as the runtime has rewritten it, which judges witnesses."""
        x = self._typed(x)
        variables, network = self._probe().compare(x, where), self.network
        ours, theirs = variables[network.outputs], self.runtime(x)
        if ours.shape != theirs.shape:
            raise InputError(f"distbab reads {ours.size} outputs, but onnxruntime gives {theirs.size}")
        gap = difference(ours, theirs)
        tolerance = 16 * self.precision * np.fmax.reduce(np.abs(ours), initial=0)
        if (gap <= tolerance).all():
            return
        coarsest = np.dtype(np.float16) if self.precision > FLOAT32_STEP else self.runtime.dtype
        variances = noise.Rounding.of(coarsest).variances(network, variables, range(len(network.layers)))
        tolerance += noise.DEVIATIONS * np.sqrt(variances[network.outputs].max())
        if (gap <= tolerance).all():
            return
        # As each node agrees, what the graph as it is written differs by is rounding that has added up.
        as_written = np.nan_to_num(np.abs(self._as_written(x) - ours), nan=np.inf).max()
        if (gap <= tolerance + 8 * as_written).all():
            return
        # The fault is then this CPU's and not the file's, so a refusal would only tie verdicts and proofs to a machine.
        if (difference(ours, self._without_overflow(x)) <= tolerance + 8 * as_written).all():
            if not self.has_overflowed:
                warnings.warn(OVERFLOWS.format(gap.max()), InputWarning, stacklevel=2)
            self.has_overflowed = True
            return
        worst = int(np.argmax(gap))
        what = f"output {worst}, which onnxruntime changes when it fuses nodes,"
        raise disagreement(where, what, f"{ours[worst]:.7g}", f"{theirs[worst]:.7g}")

    def _typed(self, x: np.ndarray) -> np.ndarray:
        fixed = fixed_input_values(self.runtime.inputs, self.variant)
        return self.runtime.rounded(np.where(np.isnan(fixed), x, fixed))

    def _probe(self) -> Probe:
        if self.probe is None:
            memory.require(2 * len(self.runtime.content), "the comparison with onnxruntime")
            model, weights = proto.weights_apart(proto.parse_model(self.runtime.content))
            self.probe = Probe(model, lower(model, self.variant, weights, self.network.layers))
        return self.probe

    @property
    def _is_large(self) -> bool:
        return sum(layer.weight_count for layer in self.network.layers) > MANY_WEIGHTS

    @cached_property
    def _as_written(self) -> Runtime:
        return replace(self.runtime, optimised=False)

    @cached_property
    def _without_overflow(self) -> Runtime:
        return replace(self.runtime, may_overflow=False)
