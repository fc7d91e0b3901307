"""Random small networks of every kind of neuron, with an evaluation of their own."""

from itertools import product

import numpy as np
from scipy import special

from distbab.problem.endings import View
from distbab.problem.functions import FUNCTIONS, Domain
from distbab.problem.model import Model
from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.sparse import Sparse

REFERENCE = {
    LINEAR: lambda z, _: z,
    RELU: lambda z, _: np.maximum(z, 0),
    "sigmoid": lambda z, _: special.expit(z),
    "tanh": lambda z, _: np.tanh(z),
    "erf": lambda z, _: special.erf(z),
    "atan": lambda z, _: np.arctan(z),
    "exp": lambda z, _: np.exp(z),
    "log": lambda z, _: np.log(z),
    "sqrt": lambda z, _: np.sqrt(z),
    "reciprocal": lambda z, _: 1 / z,
    "square": lambda z, _: z**2,
    **dict.fromkeys(("even_power", "odd_power", "power", "inverse_power"), np.power),
    "sin": lambda z, _: np.sin(z),
    "cos": lambda z, _: np.cos(z),
    "elu": lambda z, a: np.where(z > 0, z, a * np.expm1(z.clip(max=0))),
    "softplus": lambda z, _: np.logaddexp(0, z),
    "gelu": lambda z, _: z * special.ndtr(z),
    "gelu_tanh": lambda z, _: z * special.expit(2 * np.sqrt(2 / np.pi) * (z + 0.044715 * z**3)),
    "silu": lambda z, _: z * special.expit(z),
    "mish": lambda z, _: z * np.tanh(np.logaddexp(0, z)),
    "hardswish": lambda z, _: z * (z / 6 + 0.5).clip(0, 1),
    "step": lambda z, _: (z >= 0) * 1.0,
    "sign": lambda z, _: np.sign(z),
    "floor": lambda z, _: np.floor(z),
    "round": lambda z, _: np.round(z),
    "softsign": lambda z, _: z / (1 + np.abs(z)),
}
PARAMETERS = {
    "even_power": (4, 6),
    "odd_power": (3, 5),
    "power": (0.3, 1.5),
    "inverse_power": (-0.5, -2),
    "elu": (1, 1.7, 0.3),
}
STEPS = tuple(name for name, function in FUNCTIONS.items() if function.is_step)
SMOOTH = tuple(name for name in FUNCTIONS if name not in STEPS)
KINDS = (*SMOOTH, *STEPS, *[RELU] * 4, *[PRODUCT] * 6)


def values_at(network, points):
    """Shape (points, variables): every `z`, and every `y`."""
    z = y = np.asarray(points, float)
    with np.errstate(all="ignore"):
        for layer in network.layers:
            if layer.function == PRODUCT:
                new_z = new_y = y[:, layer.factors].prod(2)
            else:
                new_z = y @ layer.expanded(np.arange(len(layer.bias))).dense(y.shape[1]).T + layer.bias
                new_y = REFERENCE[layer.function](new_z, layer.parameter)
            z, y = np.hstack([z, new_z]), np.hstack([y, new_y])
    return z, y


def outputs_at(network, points):
    return values_at(network, points)[1][:, network.outputs]


def grid(lower, upper, points=4000):
    count = max(int(points ** (1 / len(lower))), 2) | 1
    return np.array(list(product(*(np.linspace(low, high, count) for low, high in zip(lower, upper, strict=True)))))


def highest_found(network, lower, upper, row):
    """A value of `row @ y` that is reached, and close to the maximum; and where."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    low, high, best = lower, upper, (-np.inf, lower)
    for _ in range(5):
        points = grid(low, high)
        values = np.nan_to_num(outputs_at(network, points) @ row, nan=-np.inf)
        best = max(best, (values.max(), points[values.argmax()]), key=lambda pair: pair[0])
        low, high = np.maximum(best[1] - (high - low) / 8, lower), np.minimum(best[1] + (high - low) / 8, upper)
    return best


def random_network(random, inputs=2, kinds=KINDS, depth=3, width=4, outputs=2):
    """Defined on all of [-1, 1]^inputs, though its first bounds may not show that."""
    layers, points = [], grid([-1] * inputs, [1] * inputs, 1000)

    def add(function, count, spread, **parts):
        y = values_at(Network(inputs, tuple(layers), np.zeros(0, int)), points)[1]
        recent = np.arange(y.shape[1]) >= y.shape[1] - (len(layers[-1].bias) if layers else inputs)
        weights = random.normal(size=(count, y.shape[1])) * (recent | (random.random((count, y.shape[1])) < 0.15))
        z = y @ weights.T
        scale = spread / np.ptp(z, axis=0).clip(1e-2)
        weights, z = weights * scale[:, None], z * scale
        bias = random.normal(size=count) * spread / 4 - (z.max(0) + z.min(0)) / 2
        if function in FUNCTIONS and FUNCTIONS[function].domain != Domain.ALL:
            bias = random.uniform(0.3, 1.5, count) * max(spread, 1) - z.min(0)
            flip = np.where((function == "reciprocal") & (random.random(count) < 0.5), -1, 1)
            weights, bias = weights * flip[:, None], bias * flip
        layers.append(Layer(Sparse.from_dense(weights), bias, function, **parts))
        return y.shape[1] + np.arange(count)

    for function in random.choice(kinds, depth).tolist():
        count = int(random.integers(1, width + 1))
        if function == PRODUCT:
            first = add(LINEAR, count, 2.0)
            second = add(str(random.choice([LINEAR, LINEAR, "tanh", "reciprocal"])), 2, 2.0)
            factors = np.stack([random.choice(first, count + 1), random.choice(second, count + 1)], 1)
            layers.append(Layer(Sparse.empty(count + 1), np.zeros(count + 1), PRODUCT, factors=factors))
        else:
            spread = float(
                random.choice([0.3, 2] if "power" in function else [0.3, 2, 5, 20 - 14 * (function == "exp")])
            )
            add(function, count, spread, parameter=float(random.choice(PARAMETERS.get(function, (0,)))))
    last = add(LINEAR, outputs, 2.0)
    return Network(inputs, tuple(layers), last)


def model_of(network):
    """With the evaluation here in the place of onnxruntime."""
    shapes = (network.input_size,), (network.output_size,)
    return Model(network, np.dtype(np.float64), *shapes, _Evaluation(network), (View(network, (), False),))


class _Evaluation:
    def __init__(self, network):
        self.network = network

    def __call__(self, x):
        return outputs_at(self.network, x[None])[0]


def random_case(seed, **shape):
    """A network, a box, a row, and a value of `row @ y` that is reached there, close to the maximum."""
    random = np.random.default_rng(seed)
    inputs = int(random.integers(1, 4))
    network = random_network(random, inputs, **{"depth": int(random.integers(1, 5))} | shape)
    ends = np.sort(random.uniform(-1.5, 1.5, (2, inputs)).clip(-1, 1), 0)
    if inputs > 1 and random.random() < 0.2:
        ends[1, 0] = ends[0, 0]
    row = random.normal(size=network.output_size)
    return network, *ends, row, highest_found(network, *ends, row)[0]
