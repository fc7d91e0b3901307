"""onnxruntime, as the judge of an import and of a witness."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from distbab.formats.onnx import proto
from distbab.formats.onnx.ports import coarsest_float, places
from distbab.problem import memory
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.model import ClassLabels
from distbab.problem.offline import stay_offline


class Session:
    def __init__(self, content: bytes, optimised: bool, may_overflow: bool = True) -> None:
        stay_offline()
        import onnxruntime

        memory.require((3 if optimised else 2) * len(content), "onnxruntime's copy of the network")
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = 1
        if not may_overflow:
            options.add_session_config_entry("session.x64quantprecision", "1")
        if not optimised:
            options.enable_cpu_mem_arena = False  # it would keep every node's output for good
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
            options.add_session_config_entry("session.disable_prepacking", "1")
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # its exceptions share no base class
            raise InputError(f"onnxruntime cannot load this ONNX model: {error}") from None

    def run(self, outputs: list[str], feed: dict[str, np.ndarray]) -> list[Any]:
        try:
            return list(self._session.run(outputs, feed))
        except Exception as error:
            raise InputError(f"onnxruntime cannot run this ONNX model: {error}") from None

    def declared(self, output: str) -> Port:
        """As onnxruntime infers it, with 1 for a size that it does not know."""
        port = next(port for port in self._session.get_outputs() if port.name == output)
        kind = {"tensor(double)": "float64", "tensor(int64)": "int64"}.get(port.type, "float32")
        return Port(output, kind, tuple(size if isinstance(size, int) else 1 for size in port.shape))


@dataclass(frozen=True, eq=False)
class Runtime:
    content: bytes
    inputs: tuple[Port, ...]
    outputs: tuple[str, ...]
    keys: tuple[ClassLabels, ...]  # for each output: those of a ZipMap that gives it, in the order of its scores
    hidden: frozenset[str]  # the outputs that the graph itself does not give
    optimised: bool = True  # whether onnxruntime may rewrite the graph, as it does by default
    may_overflow: bool = True  # in sums of int8 products, as by default on an x86 CPU without VNNI

    def __reduce__(self) -> tuple[type[Runtime], tuple[object, ...]]:
        return Runtime, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([y.ravel() for y in self._results(x)], dtype=np.float64)

    @property
    def dtype(self) -> np.dtype:
        return coarsest_float(self.inputs)

    def ports(self, x: np.ndarray) -> tuple[Port, ...]:
        """Of the outputs, as they are at this input."""
        return tuple(Port(name, y.dtype.name, y.shape) for name, y in zip(self.outputs, self._results(x), strict=True))

    def likely_ports(self) -> tuple[Port, ...]:
        """Of the outputs, while no input is known to hold valid indices."""
        sessions = {name: session for session, names in self._sessions for name in names}
        for guess in 1, 0:
            with suppress(InputError):
                return self.ports(np.full(places(self.inputs)[-1].stop, guess))
        ports = zip((sessions[name].declared(name) for name in self.outputs), self.keys, strict=True)
        return tuple(port._replace(shape=(1, len(keys))) if keys else port for port, keys in ports)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """The flat input that the graph gets for `x`."""
        return np.concatenate([part.ravel() for part in self._feed(x).values()], dtype=np.float64)

    def _feed(self, x: np.ndarray) -> dict[str, np.ndarray]:
        flat, pairs = x.ravel(), zip(self.inputs, places(self.inputs), strict=True)
        return {port.name: flat[place].astype(port.element_type).reshape(port.shape) for port, place in pairs}

    def _results(self, x: np.ndarray) -> Iterator[np.ndarray]:
        feed, found = self._feed(x), dict[str, Any]()
        for session, names in self._sessions:
            found.update(zip(names, session.run(names, feed), strict=True))
        for name, keys in zip(self.outputs, self.keys, strict=True):
            y = found[name]
            if keys:  # scikit-learn's ZipMap gives a dictionary per sample, sorted by key
                y = np.array([[sample[key] for key in keys] for sample in y], np.float32)
            if not isinstance(y, np.ndarray) or y.dtype.kind not in "fiub":
                raise InputError(f"the output {name!r} is not a tensor of numbers")
            yield y

    @cached_property
    def _sessions(self) -> list[tuple[Session, list[str]]]:
        """A further output keeps onnxruntime from fusing nodes, so the graph's own come from the file as it is."""
        own, hidden = sorted(set(self.outputs) - self.hidden), sorted(self.hidden)
        options = self.optimised, self.may_overflow
        sessions = [(Session(self.content, *options), own)] if own else []
        if hidden:
            # Messages that follow each other are merged.
            further = proto.messages().ModelProto(graph={"output": [{"name": name} for name in hidden]})
            sessions.append((Session(self.content + further.SerializeToString(), *options), hidden))
        return sessions
