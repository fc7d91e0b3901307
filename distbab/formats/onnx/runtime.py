"""onnxruntime, as the judge of an import and of a witness."""

from __future__ import annotations

import random

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.model import ClassLabels, Model
from distbab.problem.network import Network
from distbab.problem.offline import stay_offline

CHECK_SAMPLES = 3


class Runtime:
    def __init__(
        self, content: bytes, port: str, shape: tuple[int, ...], dtype: np.dtype, output: str, keys: ClassLabels
    ) -> None:
        """`keys` are those of a ZipMap that gives `output`, in the order of its scores."""
        stay_offline()
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = 1
        self._port, self._shape, self._dtype, self._output = port, shape, dtype, output
        self._content, self._keys = content, keys
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # its exceptions share no base class
            raise InputError(f"onnxruntime cannot load this ONNX model: {error}") from None

    def __reduce__(self) -> tuple[type[Runtime], tuple[object, ...]]:
        return Runtime, (self._content, self._port, self._shape, self._dtype, self._output, self._keys)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.shaped(x).ravel()

    def shaped(self, x: np.ndarray) -> np.ndarray:
        feed = {self._port: x.astype(self._dtype).reshape(self._shape)}
        try:
            (y,) = self._session.run([self._output], feed)
        except Exception as error:
            raise InputError(f"onnxruntime cannot run this ONNX model: {error}") from None
        if isinstance(y, list):  # scikit-learn's ZipMap gives a dictionary per sample, sorted by key
            y = [[sample[key] for key in self._keys] for sample in y]
        return np.asarray(y, np.float64)


def check_import(model: Model, precision: float) -> None:
    """Refuse a network that differs from the runtime by more than the runtime's own rounding."""
    network, generator = model.network, random.Random(0)
    for sample in range(CHECK_SAMPLES):
        uniform = np.frombuffer(generator.randbytes(2 * network.input_size), np.uint16) / 2**16
        x = (uniform if sample == 0 else (2 * uniform - 1) * 2**sample).astype(model.input_type)
        values, theirs = network.variables(x), model.run(x)
        ours = _squash(values[network.outputs], model.squashed_by)
        if ours.shape != theirs.shape:
            raise InputError(f"distbab reads {ours.size} outputs, but onnxruntime gives {theirs.size}")
        # Where the runtime overflows, it says nothing about the real numbers.
        difference = np.abs(np.where(np.isfinite(theirs), ours - theirs, 0))
        tolerance = 16 * precision * np.abs(ours).max(initial=0)
        if not (difference <= tolerance).all():
            tolerance += 32 * _rounding_noise(network, values, precision).max()
        if not (difference <= tolerance).all():
            worst = int(np.argmax(difference))
            raise InputError(
                f"distbab and onnxruntime disagree on a random input: output {worst} is"
                f" {ours[worst]:.7g} against {theirs[worst]:.7g}. The model is refused"
            )


def _squash(logits: np.ndarray, operator: str | None) -> np.ndarray:
    if operator is None:
        return logits
    logs = np.asarray(logits - np.logaddexp.reduce(logits))
    return np.exp(logs) if operator == "Softmax" else logs


def _rounding_noise(network: Network, values: np.ndarray, precision: float) -> np.ndarray:
    """The standard deviation of each output, if every product is off by `precision` at random."""
    variance = np.zeros(network.input_size)
    for layer in network.layers:
        squared = layer.matrix._replace(values=layer.matrix.values**2)
        own = precision**2 * (squared.times(values**2) + layer.bias**2)
        variance = np.concatenate([variance, squared.times(variance) + own])
    return np.asarray(np.sqrt(variance[network.outputs]))
