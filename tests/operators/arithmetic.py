"""Affine operators, piecewise-linear activations and reductions."""

import numpy as np

from operators.case import Exactly, maker


@maker("Relu Abs Neg Identity")
def plain(c, op):
    return c(op, c.operand(c.shape(0)))


@maker("LeakyRelu HardSigmoid Elu Selu Celu ThresholdedRelu Swish")
def with_slopes(c, op):
    low = 0.2 if op == "Celu" else -2
    return c(op, c.operand(c.shape()), alpha=c.number(low), beta=c.number(), gamma=c.number())


@maker("Shrink")
def shrink(c, op):
    threshold = c.number(-0.3)
    return c(op, c.operand(c.shape()), lambd=threshold, bias=c.pick(threshold, threshold, c.number()))


@maker("Clip")
def clip(c, op):
    if c.opset >= 11 and c.chance(0.2):
        return c(op, c.operand(c.shape()), c.either(()), c.either(()))
    return c(op, c.operand(c.shape()), min=c.number(-3, 1), max=c.number(-1, 3))


@maker("Add Sub Mul Div")
def binary(c, op):
    shape = c.shape(0)
    makers = c.pick((c.operand, c.weights), (c.operand, c.either), (c.weights, c.operand))
    return c(op, makers[0](c.broadcast(shape)), makers[1](c.broadcast(shape), positive=op == "Div"))


@maker("Sum Mean Max Min")
def variadic(c, op):
    shape = c.shape(0)
    return c(op, *(c.either(c.broadcast(shape)) for _ in range(c.between(1, 4))))


@maker("PRelu")
def p_relu(c, op):
    shape = c.shape()
    return c(op, c.operand(shape), c.pick(c.weights, c.either)(c.broadcast(shape)))


def _factors(c):
    return c.pick((c.operand, c.weights), (c.weights, c.operand), (c.operand, c.either))


@maker("MatMul")
def mat_mul(c, op):
    batch, (m, k, n), (left, right) = c.shape(0, 2, 3), c.between(1, 4, 3), _factors(c)
    shapes = [c.pick([k], *[[*c.broadcast(batch), *matrix]] * 3) for matrix in ((m, k), (k, n))]
    return c(op, left(shapes[0]), right(shapes[1]))


@maker("Gemm")
def gemm(c, op):
    (m, k, n), (left, right), a, b = c.between(1, 4, 3), _factors(c), c.flag(), c.flag()
    offset = [c.either(c.broadcast([m, n]))] * (c.opset < 11 or c.chance(0.7))
    factors = left([k, m] if a else [m, k]), right([n, k] if b else [k, n])
    return c(op, *factors, *offset, transA=a, transB=b, alpha=c.number(), beta=c.pick(c.number(), 0.0))


@maker("Einsum")
def einsum(c, op):
    sizes, batch = dict(zip("abcD", c.between(1, 3, 4), strict=True)), c.pick([], c.shape(1, 2, 3))
    terms = ["".join(c.rng.choice(list(sizes), c.between(1, 3), c.chance(0.2))) for _ in range(c.pick(1, 2, 2, 2, 3))]
    makers = [c.operand] if len(terms) == 1 else [*_factors(c), c.weights]
    operands = [make([*batch, *map(sizes.get, term)]) for make, term in zip(makers, terms, strict=False)]
    dots, used = "..." * bool(batch), sorted(set("".join(terms)))
    result = "->" + dots + "".join(c.rng.permutation(used)[: c.between(0, len(used))])
    return c(op, *operands, equation=c.pick(",", ", ").join(dots + term for term in terms) + result * c.chance(0.7))


@maker("BatchNormalization")
def batch_normalization(c, op):
    shape, spatial, training = c.shape(2), c.flag() if c.opset < 9 else None, c.chance(0.1)
    each = shape[1:] if spatial == 0 else shape[1:2]
    weights = [c.weights(each, positive=i == 3) for i in range(4)]
    options = {"epsilon": c.number(0, 1), "momentum": c.number(0, 1), "spatial": spatial}
    outputs = (3 if c.opset >= 14 else 5) if training else 1
    result = c(op, c.operand(shape), *weights, **options, training_mode=int(training), outputs=outputs)
    return result[0] if training else result


@maker("CumSum")
def cum_sum(c, op):
    shape = c.shape()
    axis = np.array(c.axis(len(shape)), c.pick(np.int32, np.int64))
    return c(op, c.operand(shape), axis, exclusive=c.flag(), reverse=c.flag())


@maker("ReduceSum ReduceMean ReduceMax ReduceMin ReduceL1 ReduceL2 ReduceProd ReduceSumSquare")
@maker("ReduceLogSum ReduceLogSumExp")
def reduction(c, op):
    shape = c.shape(1, 3, 3)
    options = {"axes": c.maybe(c.axes(len(shape), 0), 0.8), "keepdims": c.flag(), "noop_with_empty_axes": c.flag()}
    return c(op, c.operand(shape, positive=op == "ReduceLogSum"), **options)


@maker("Mod")
def mod(c, op):
    shape = c.shape()
    if c.chance():
        return c(op, c.either(shape), c.weights(shape, positive=True) * c.pick(-1, 1), fmod=1)
    return c(op, c.rng.integers(-9, 9, shape), c.rng.choice([-3, -2, 2, 5], shape), fmod=c.flag())


@maker("Cast")
def cast(c, op):
    coarse = np.float16 if c.dtype == np.float16 else np.float32
    return c(op, c.operand(c.shape()), to=c.code(c.pick(coarse, np.float64, np.int64, np.int32, bool)))


@maker("CastLike")
def cast_like(c, op):
    like = c.pick(c.operand([1]), Exactly([1], c.pick(np.float32, np.float64, np.int64)))
    return c(op, c.pick(c.operand([3]), c.rng.integers(-5, 5, 3), Exactly(c.weights([3]), np.float64)), like)


@maker("Scaler")
def scaler(c, op):
    shape = c.shape(1, 3)
    count = c.pick(1, shape[-1], shape[min(1, len(shape) - 1)])
    return c(op, c.operand(shape), offset=c.weights([count]), scale=c.weights([count]))


@maker("LinearRegressor")
def linear_regressor(c, op):
    shape, targets = c.shape(1, 2), c.between(1, 3)
    options = {
        "coefficients": c.weights([targets * shape[-1]]),
        "intercepts": c.maybe(c.weights([c.pick(1, targets, targets)]), 0.8),
        "post_transform": c.pick(None, None, "NONE", "NONE", "LOGISTIC", "SOFTMAX"),
    }
    return c(op, c.operand(shape), targets=targets, **options)


@maker("LinearClassifier")
def linear_classifier(c, op):
    shape, classes = c.shape(1, 2), c.between(1, 4)
    options = {
        "coefficients": c.weights([classes * shape[-1]]),
        "intercepts": c.weights([classes]),
        "classlabels_ints": c.rng.permutation(9)[: max(classes, 2)],
        "post_transform": c.pick(None, "NONE", "NONE", "LOGISTIC", "SOFTMAX", "SOFTMAX_ZERO", "PROBIT"),
    }
    label, scores = c(op, c.operand(shape), multi_class=c.flag(), outputs=2, **options)
    return [label, *[scores] * 5]
