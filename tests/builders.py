"""Small problems in distbab's own forms."""

from functools import partial

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from distbab.bounds.cases import Cases
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.tightening import Tightening
from distbab.branching.worst_case import WorstCase
from distbab.formats.sources import load_model
from distbab.formats.vnnlib.reader import parse_property
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.problem.deadline import Deadline
from distbab.problem.property import Property
from distbab.relax.mosek_licence import why_no_mosek
from distbab.relax.relaxation import Formulation
from distbab.relax.table import RELAXATIONS
from distbab.search.tree import State
from distbab.search.worker import SearchJob


def linear_text(weights, name):
    return "(+ 0 {})".format(" ".join(f"(* {float(w)!r} {name}_{i})" for i, w in enumerate(weights)))


def vnnlib_text(lower, upper, outputs, *assertions):
    lines = [f"(declare-const X_{i} Real)" for i in range(len(lower))]
    lines += [f"(declare-const Y_{i} Real)" for i in range(outputs)]
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        lines += [f"(assert (>= X_{i} {float(low)!r}))", f"(assert (<= X_{i} {float(high)!r}))"]
    return "\n".join([*lines, *(f"(assert {assertion})" for assertion in assertions)]) + "\n"


def vnnlib(lower, upper, outputs, *assertions):
    return parse_property(vnnlib_text(lower, upper, outputs, *assertions))


def at_most(lower, upper, row, limit, polytope=None):
    """The claim `row @ y <= limit`."""
    inputs = Property.polytope(*polytope, lower, upper) if polytope else Property.box(lower, upper)
    return inputs.outputs_satisfy([row], [limit])


def inline_workers():
    return Dispatcher(InlinePool, Deadline())


def first_bounds(layers, prop):
    neuron_bounds = NeuronBounds(load_model(layers).network, prop.regions[0], inline_workers())
    neuron_bounds.propagate()
    return neuron_bounds


def tighten(neuron_bounds, splits, polytope=()):
    workers = inline_workers()
    neuron_bounds.propagate(partial(Tightening(splits, np.array(polytope, np.int64)).on, workers))


def job_for(layers, prop, relaxation, rule=None, **changes):
    neuron_bounds = first_bounds(layers, prop)
    cases = Cases.of(list(neuron_bounds.region.cases), neuron_bounds.region.on_outputs)
    core = fold(neuron_bounds, cases.rows)
    rule = (rule or WorstCase()).prepared(load_model(layers).network, core, neuron_bounds.middle)
    return SearchJob(Formulation(core, cases, **changes), RELAXATIONS[relaxation].load(), rule)


def relaxation_of(name, job):
    return RELAXATIONS[name].load()(job.formulation)


def core_values(core, t):
    """Every `z`, and then every row, of a core at the points `t`."""
    matrix = core.matrix.dense(core.size)
    z, v = np.zeros((len(t), len(matrix))), np.zeros((len(t), core.size))
    z[:, : core.inputs] = v[:, : core.inputs] = t
    for j in range(core.inputs, len(matrix)):
        z[:, j] = v @ matrix[j] + core.bias[j]
        if j < core.size:
            v[:, j] = np.maximum(z[:, j], 0)
    return z


class GraphBuilder:
    """An ONNX graph, one operator at a time. Arrays become initializers."""

    def __init__(self, shape, opset=17, dtype=np.float32):
        self.shape, self.opset, self.dtype = shape, opset, np.dtype(dtype)
        self.nodes, self.weights = [], []

    def __call__(self, operator, *inputs, outputs=1, **attributes):
        names = [f"v{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, [self._name(v) for v in inputs], names, **attributes))
        return names[0] if outputs == 1 else names

    def _name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(self.dtype) if array.dtype.kind == "f" else array
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def model(self, *outputs):
        port = helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(self.dtype), self.shape)
        ends = [onnx.ValueInfoProto(name=name) for name in outputs or self.nodes[-1].output[:1]]
        graph = helper.make_graph(self.nodes, "test", [port], ends, self.weights)
        return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", self.opset)])


_no_mosek = why_no_mosek()
SOLVERS = ["clarabel", "scs", pytest.param("mosek", marks=pytest.mark.skipif(bool(_no_mosek), reason=str(_no_mosek)))]


def check_tree(nodes):
    """Each split node has its two children, and no other node has any."""
    children = nodes[nodes["parent"] >= 0]
    assert (nodes["parent"] < np.arange(len(nodes))).all()
    assert (np.bincount(children["parent"], minlength=len(nodes)) == 2 * (nodes["state"] == State.SPLIT)).all()
    pairs = children[np.lexsort((children["side"], children["parent"]))].reshape(-1, 2)
    assert (pairs["side"] == [-1, 1]).all()
    assert all((pairs[name][:, 0] == pairs[name][:, 1]).all() for name in ("variable", "point"))
    assert (children["bound"] <= nodes["bound"][children["parent"]]).all()
