"""Proofs taken apart, damaged, and put together again."""

import io
import json

import numpy as np
from builders import at_most
from oracles import exact_maximum, random_instance

import distbab
from distbab.formats.sources import load_model
from distbab.proof.checker import check_proof
from distbab.proof.reader import HEADER, Rejected

METHODS = [
    {"split": "input"},
    {"split": "neuron"},
    {"solver": "highs"},
    {"relaxation": "sdp"},
    {"branching": "sdp-multilayer"},
]


def take_apart(content):
    file, records = io.BytesIO(content[len(HEADER) :]), []
    while line := file.readline():
        kind, layout = json.loads(line)
        sizes = {name: int(np.prod(shape)) * int(code[1]) for name, (code, shape) in layout.items()}
        records.append(
            (
                kind,
                {
                    name: np.frombuffer(file.read(sizes[name]), code).reshape(shape).copy()
                    for name, (code, shape) in layout.items()
                },
            )
        )
    return records


def put_together(records):
    parts = [HEADER]
    for kind, arrays in records:
        parts.append(
            json.dumps([kind, {name: [a.dtype.str[1:], a.shape] for name, a in arrays.items()}]).encode() + b"\n"
        )
        parts += [array.tobytes() for array in arrays.values()]
    return b"".join(parts)


def rejection(layers, prop, content):
    """The reason, or None if the proof is accepted."""
    try:
        check_proof(load_model(layers).network, prop, io.BytesIO(content))
    except Rejected as reason:
        return str(reason)
    return None


class Proved:
    """A property that holds by a hair, and its proof."""

    def __init__(self, seed, path):
        rng, self.layers, self.lower, self.upper = random_instance(seed, inputs=(3, 5), width=(5, 8), depth=(2, 3))
        self.row = rng.normal(size=3)
        self.limit = exact_maximum(self.layers, self.lower, self.upper, self.row) + 1e-4
        self.prop = at_most(self.lower, self.upper, self.row, self.limit)
        assert (
            distbab.verify(self.layers, self.prop, proof=path, track=False, **METHODS[seed % len(METHODS)]).verdict
            == "unsat"
        )
        self.content = path.read_bytes()


def damage(records, rng, how):
    """In place. Says whether the proof had anything of that kind to damage."""
    wanted = {
        "drop a leaf": ("node",), "change a split": ("variable", "point"),
        "flip a sign": ("lam", "gamma", "products", "recipes"),
        "tighten a bound": ("bound", "upper", "new_upper"), "nan": None, "any number": None,
    }[how]  # fmt: skip
    places = [
        (arrays, name)
        for _, arrays in records
        for name, a in arrays.items()
        if a.size and (wanted is None or name in wanted)
    ]
    places = [(arrays, name) for arrays, name in places if how != "nan" or arrays[name].dtype.kind == "f"]
    if not places:
        return False
    arrays, name = places[rng.integers(len(places))]
    values, k = arrays[name].reshape(-1), rng.integers(arrays[name].size)
    changes = {
        "drop a leaf": 10**6,
        "flip a sign": -float(values[k]),
        "tighten a bound": values[k] - 10.0 ** -rng.integers(4),
        "nan": np.nan,
    }
    values[k] = np.array(changes.get(how, float(values[k]) + rng.choice([-3, -1, -0.1, 0.1, 1, 3]))).astype(
        values.dtype
    )
    return True


DAMAGES = [
    "drop a leaf",
    "change a split",
    "flip a sign",
    "tighten a bound",
    "nan",
    "any number",
    "truncate",
    "bytes",
    "weight",
    "wider",
]


def accepts_a_false_claim(proved, seed):
    """Most corruptions come with a property that is just false, so that accepting them would be wrong."""
    rng, how = np.random.default_rng(seed), DAMAGES[seed % len(DAMAGES)]
    layers, lower, upper, content = (
        [(w.copy(), b) for w, b in proved.layers],
        proved.lower.copy(),
        proved.upper,
        proved.content,
    )
    limit = proved.limit - 2e-4 * (how not in ("weight", "wider") and rng.random() < 0.8)
    if how == "weight":
        weights = layers[rng.integers(len(layers))][0]
        weights.flat[rng.integers(weights.size)] += rng.choice([-1, 1]) * 10.0 ** -rng.integers(4)
    elif how == "wider":
        lower[rng.integers(len(lower))] -= 10.0 ** -rng.integers(4)
    elif how == "truncate":
        content = content[: rng.integers(len(content))]
    elif how == "bytes":
        k = rng.integers(len(content))
        content = content[:k] + rng.bytes(3) + content[k + 3 :]
    elif damage(records := take_apart(content), rng, how):
        content = put_together(records)
    accepted = rejection(layers, at_most(lower, upper, proved.row, limit), content) is None
    return accepted, accepted and exact_maximum(layers, lower, upper, proved.row) > limit + 1e-7
