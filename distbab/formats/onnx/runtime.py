"""onnxruntime, as the judge of an import and of a witness."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from distbab.problem import memory
from distbab.problem.errors import InputError
from distbab.problem.model import ClassLabels
from distbab.problem.offline import stay_offline


class Session:
    def __init__(self, content: bytes, optimised: bool) -> None:
        stay_offline()
        import onnxruntime

        memory.require((3 if optimised else 2) * len(content), "onnxruntime's copy of the network")
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = 1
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


@dataclass(frozen=True, eq=False)
class Runtime:
    content: bytes
    port: str
    shape: tuple[int, ...]
    dtype: np.dtype
    output: str
    keys: ClassLabels  # of a ZipMap that gives `output`, in the order of its scores
    optimised: bool = True  # whether onnxruntime may rewrite the graph, as it does by default

    def __reduce__(self) -> tuple[type[Runtime], tuple[object, ...]]:
        return Runtime, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.shaped(x).ravel()

    def shaped(self, x: np.ndarray) -> np.ndarray:
        (y,) = self._session.run([self.output], {self.port: x.astype(self.dtype).reshape(self.shape)})
        if isinstance(y, list):  # scikit-learn's ZipMap gives a dictionary per sample, sorted by key
            y = [[sample[key] for key in self.keys] for sample in y]
        return np.asarray(y, np.float64)

    @cached_property
    def _session(self) -> Session:
        return Session(self.content, self.optimised)
