"""Curves, steps, normalisations, recurrent layers, quantisation, and the plumbing around them."""

import numpy as np
from onnx import ValueInfoProto, helper

from operators.case import Exactly, maker


@maker("Sigmoid Tanh Exp Sin Cos Atan Erf Softplus Softsign Mish HardSwish Sign Floor Ceil Round Gelu")
@maker("Sinh Cosh")
@maker("Log Sqrt Reciprocal")
def curve(c, op):
    operand = c.operand(c.shape(0), positive=op in ("Log", "Sqrt", "Reciprocal"))
    if op == "Reciprocal" and c.chance():
        operand = c("Neg", operand)
    return c(op, operand, approximate=c.pick(None, "none", "tanh"))


@maker("Tan")
def tan(c, op):
    return c(op, c("Mul", c.operand(c.shape()), 0.125))  # clear of the poles


@maker("Pow")
def power(c, op):
    shape = c.shape()
    if c.chance(0.2):
        return c(op, c.either(shape, positive=True), c.operand(c.broadcast(shape)))
    powers = c.rng.choice([0, 1, 2, 2, 3, 4, 5, -1, -2, -3, 0.5, 1.5, -0.5], c.pick((), (), c.broadcast(shape)))
    whole = not (powers % 1).any()
    base = c.operand(shape, positive=not whole or bool((powers < 0).any()))
    base = c("Neg", base) if whole and c.chance() else base
    return c(op, base, Exactly(powers, np.int64) if whole and c.opset >= 12 and c.chance(0.3) else powers)


def _comparison(c, op, shape):
    return c(op, c.either(c.broadcast(shape)), c.operand(c.broadcast(shape)))


@maker("Less Greater LessOrEqual GreaterOrEqual Equal")
def comparison(c, op):
    return _comparison(c, op, c.shape())


@maker("Not And Or Xor")
def logic(c, op):
    shape = c.shape()
    truths = [_comparison(c, c.pick("Less", "Greater"), shape) for _ in range(2)]
    return c(op, truths[0]) if op == "Not" else c(op, c.pick(truths[0], c.rng.random(shape) < 0.5), truths[1])


@maker("Where")
def kink(c, op):
    """Some of these are a ReLU in disguise, and some only look like one."""
    shape = c.shape()
    x = c.operand(shape)
    level = c.pick(0.0, 0.0, 0.5, c.either(c.broadcast(shape)))
    test = c(c.pick("Less", "Greater", "LessOrEqual", "GreaterOrEqual"), *c.pick((x, level), (level, x)))
    branches = x, x, level, level, 0.0, c("Neg", x), c("Mul", c.weights(c.broadcast(shape)), x), c("Mul", x, x)
    return c(op, test, c.pick(*branches), c.pick(*branches))


@maker("Sign Floor Ceil Round Greater GreaterOrEqual Equal")
def step_of_steps(c, op):
    shape = c.shape()
    value = c(c.pick("Sign", "Sign", "Floor", "Round"), c.operand(shape))
    if c.chance(0.4):
        value = c("MatMul", value, c.rng.integers(-1, 2, (shape[-1], 3)) * c.pick(1.0, 1.0, 0.5))
    value = c("Add", value, c.pick(0.0, 0.125, -0.125, 0.5, 1.0, -1.0, -1.5))
    return c(op, value, c.pick(0.0, 0.5, -1.0)) if op in ("Greater", "GreaterOrEqual", "Equal") else c(op, value)


@maker("Mul Div MatMul")
def related_factors(c, op):
    x = c.operand([2, 2], positive=op == "Div")
    factors = x, c("Sigmoid", x), c("Transpose", x), c("Mul", x, 3.0), c("Add", x, 1.0), c("Softplus", x)
    return c(op, c.pick(*factors), c.pick(*factors))


@maker("Gather ArrayFeatureExtractor")
def winning_label(c, op):
    count = c.between(1, 4)
    options = {"axis": 1, "keepdims": c.flag(), "select_last_index": c.flag()}
    winner = c(c.pick("ArgMax", "ArgMin"), c.operand([c.between(1, 2), count]), **options)
    return c(op, c.pick(c.weights([count]), c.rng.integers(-3, 9, count)), winner)


@maker("IsNaN IsInf")
def is_special(c, op):
    return c(op, c.operand(c.shape()))


@maker("Softmax LogSoftmax Hardmax ArgMax ArgMin")
def along_an_axis(c, op):
    shape = c.shape(2, 3)
    return c(op, c.operand(shape), axis=c.maybe(c.axis(len(shape))), keepdims=c.flag(), select_last_index=c.flag())


def _epsilon(c):
    return c.number(0.01, 1)


@maker("LayerNormalization RMSNormalization")
def layer_normalization(c, op):
    shape = c.shape(1, 3)
    axis = c.maybe(c.axis(len(shape)))
    each = shape[-1 if axis is None else axis :]
    gain, shift = (c.pick(c.weights, c.weights, c.either)(c.pick(each, each, c.broadcast(each))) for _ in range(2))
    options = {"axis": axis, "epsilon": _epsilon(c), "stash_type": c.maybe(1, 0.2), "B": c.maybe(shift)}
    return c(op, c.operand(shape), gain, outputs=c.pick(1, 1, 3) if op == "LayerNormalization" else 1, **options)


@maker("InstanceNormalization GroupNormalization")
def instance_normalization(c, op):
    groups, width = c.between(1, 3, 2)
    image = c.operand([c.between(1, 2), groups * width, *c.shape(1, 2, 3)])
    each = groups if op == "GroupNormalization" and c.opset < 21 else groups * width
    return c(op, image, c.weights([each]), c.weights([each]), epsilon=_epsilon(c), num_groups=groups)


@maker("LpNormalization MeanVarianceNormalization")
def lp_normalization(c, op):
    shape = c.between(2, 3, 4)
    options = {"axis": c.maybe(c.axis(4)), "p": c.pick(None, 1, 2), "axes": c.maybe([0, 1, c.between(2, 3)])}
    return c(op, c.operand(shape, positive=op == "LpNormalization"), **options)


@maker("LRN")
def local_response(c, op):
    options = {"alpha": c.number(0.1), "beta": c.number(0.1), "bias": c.number(0.5), "size": c.pick(1, 3, 5)}
    return c(op, c.operand(c.shape(4, 4)), **options)


@maker("Normalizer")
def normalizer(c, op):
    operand = c.operand(c.shape(1, 2), positive=True)
    signed = c("Mul", operand, c.pick(1.0, 1.0, -1.0))
    return c(op, signed, norm=c.pick("MAX", "L1", "L2"))


@maker("Imputer")
def imputer(c, op):
    shape = c.shape(1, 2)
    missing = c.pick(None, np.nan, np.nan, 0.5)
    return c(op, c.operand(shape), imputed_value_floats=c.weights([c.pick(1, shape[-1])]), replaced_value_float=missing)


@maker("Binarizer")
def binarizer(c, op):
    return c(op, c.operand(c.shape()), threshold=c.pick(None, 0.5, c.number()))


_GATES = {"RNN": (1, 1), "GRU": (3, 2), "LSTM": (4, 3)}  # and activations


@maker("RNN GRU LSTM")
def recurrent(c, op):
    (gates, functions), (length, batch, inputs, hidden) = _GATES[op], c.between(1, 3, 4)
    direction, layout = c.pick(None, "forward", "reverse", "bidirectional"), c.maybe(c.flag(), 0.2)
    ways = 1 + (direction == "bidirectional")
    names = ("Tanh", "Sigmoid", "Relu") + ("HardSigmoid", "LeakyRelu", "Softsign", "Elu") * c.chance(0.2)
    activations = c.maybe([c.pick(*names) for _ in range(ways * functions)], 0.4)
    options = {
        "B": c.maybe(c.weights([ways, 2 * gates * hidden]) / 4),
        "sequence_lens": c.maybe(np.array(c.between(c.pick(1, length), length, batch), np.int32), 0.2),
        "initial_h": c.maybe(c.either([ways, batch, hidden])),
        "initial_c": c.maybe(c.either([ways, batch, hidden])),
        "P": c.maybe(c.weights([ways, 3 * hidden]) / 4, 0.3),
        "activations": activations,
        "activation_alpha": c.maybe([0.3] * len(activations or ()), 0.2),
        "clip": c.maybe(c.number(0.3), 0.3),
        "input_forget": c.maybe(c.flag(), 0.3),
        "linear_before_reset": c.flag(),
    }
    weights = (c.weights([ways, gates * hidden, width]) / 4 for width in (inputs, hidden))
    options |= {"hidden_size": hidden, "direction": direction, "layout": layout, "outputs": 2 + (op == "LSTM")}
    return c(op, c.operand([length, batch, inputs]), *weights, **options)


@maker("Attention")
def attention(c, op):
    batch, heads, group, queries, keys, width, values = c.between(1, [2, 2, 2, 3, 3, 3, 3])
    shapes = [batch, heads * group, queries, width], [batch, heads, keys, width], [batch, heads, keys, values]
    options = {"is_causal": c.flag(), "scale": c.number(0.1, 1), "softcap": c.maybe(c.number(0.5), 0.2)}
    if c.chance():
        shapes = [[n, length, count * size] for n, count, length, size in shapes]
        options |= {"q_num_heads": heads * group, "kv_num_heads": heads}
    seen = (c.rng.random([queries, keys]) < 0.6) | (np.arange(keys) == 0)
    return c(op, *map(c.operand, shapes), attn_mask=c.pick(None, seen, c.weights([queries, keys])), **options)


@maker("QuantizeLinear DequantizeLinear")
def quantisation(c, op):
    shape, dtype = c.shape(2, 3), c.pick(np.uint8, np.int8, *[np.uint16, np.int16] * (c.opset >= 21))
    axis = c.maybe(c.axis(len(shape)))
    each = [shape[1 if axis is None else axis]] if c.opset >= 13 and c.chance(0.4) else ()
    # Powers of two give ties that the runtime does not round away.
    scale = c.rng.choice([1, 0.25, 2.0**-6, *[0.0371237, 0.712391] * (c.dtype != np.float16)], each)
    zero = [np.asarray(c.rng.integers(np.iinfo(dtype).min // 2, 100, each), dtype)] * c.chance(0.8)
    levels = c("QuantizeLinear", c.operand(shape), scale, *zero, axis=axis, saturate=c.maybe(c.flag(), 0.2))
    return levels if op == "QuantizeLinear" else c(op, levels, scale, *zero, axis=axis)


@maker("If")
def if_(c, op):
    shape = c.shape()
    operands = [c("Identity", c.operand(shape)) for _ in range(2)]
    branches = {}
    for name, operator in ("then_branch", "Sub"), ("else_branch", "Max"):
        nodes = [helper.make_node(operator, operands, [name + "_a"]), helper.make_node("Abs", [name + "_a"], [name])]
        branches[name] = helper.make_graph(nodes, name, [], [ValueInfoProto(name=name)])
    return c(op, c("Less", c.weights(()), c.weights(())), **branches)


@maker("SequenceConstruct SequenceEmpty SequenceInsert SequenceErase SequenceAt SequenceLength ConcatFromSequence")
def sequence(c, op):
    shape, count = c.shape(1, 3), c.between(2, 4)
    if op == "SequenceEmpty":
        items = c("SequenceInsert", c(op, dtype=c.code(c.dtype)), c.operand(shape))
    else:
        items = c("SequenceConstruct", *(c.either(shape) for _ in range(count)))
    position = np.array(c.between(-count, count - 1))
    if op == "SequenceInsert":
        items = c(op, items, c.either(shape), position=c.maybe(position))
    if op == "SequenceErase":
        items = c(op, items, position=c.maybe(position))
    if op in ("SequenceAt", "SequenceLength"):
        return c(op, items, position=position)
    stacks = c.flag()
    return c("ConcatFromSequence", items, axis=c.axis(len(shape) + bool(stacks)), new_axis=stacks)


@maker("SequenceMap")
def sequence_map(c, op):
    shape = c.shape(1, 3)
    items, other = (c("SequenceConstruct", *(c.operand(shape) for _ in range(3))) for _ in range(2))
    nodes = [helper.make_node("Sub", ["a", "b"], ["difference"]), helper.make_node("Relu", ["difference"], ["part"])]
    *ports, end = (helper.make_tensor_value_info(name, c.code(c.dtype), None) for name in ("a", "b", "part"))
    mapped = c(op, items, c.pick(other, c.either(shape)), body=helper.make_graph(nodes, "body", ports, [end]))
    return c("ConcatFromSequence", mapped, axis=c.axis(len(shape)))


@maker("SplitToSequence")
def split_to_sequence(c, op):
    shape = c.between(2, 5, c.between(1, 3))
    axis = c.maybe(c.axis(len(shape)))
    split = c.pick(None, np.array(c.between(1, 3)), [1, shape[axis or 0] - 1])
    items = c(op, c.operand(shape), split=split, axis=axis, keepdims=c.flag())
    return c("SequenceAt", items, np.array(c.pick(0, -1)))
