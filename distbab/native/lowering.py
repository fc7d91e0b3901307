"""Teaches Numba the vectors of `lanes`. Imported only when a kernel has to be compiled."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from distbab.native import lanes
from distbab.native.kernel import call_kernel

INDEX = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, element: types.Type, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element}, {count})")


@register_model(VectorType)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _row_type(array: Any) -> VectorType:
    return VectorType(array.dtype, lanes.ROW_BYTES * 8 // array.dtype.bitwidth)


def _strip_type(array: Any) -> VectorType:
    return VectorType(array.dtype, lanes.STRIP_BYTES * 8 // array.dtype.bitwidth)


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _mask_of(*kinds: Any) -> Any:
    vector = _first_vector(*kinds)
    return vector and VectorType(types.boolean, vector.count)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: VectorType) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.element)
    first = builder.insert_element(empty, scalar, INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INDEX, wanted.count), None))


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    vector = context.get_value_type(_row_type(signature.args[0]))
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


def _strip_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = context.get_value_type(_strip_type(signature.args[0]))
    first = builder.bitcast(_row_pointer(context, builder, signature, values), vector.as_pointer())
    return builder.gep(first, [context.cast(builder, values[2], signature.args[2], types.intp)])


def _binary(function: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Define `function` on two vectors, or on a vector and a scalar."""
    type_callable(function)(lambda _: lambda a, b: result(a, b))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _first_vector(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, kind) for pair in pairs))

    for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(function, *kinds)(lower)


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: _first_vector(a))
    lower_builtin(function, VectorType)(lambda _, builder, __, values: emit(builder, values[0]))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # Fusing a product into a sum only removes a rounding, so error bounds still hold.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _llvm_intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        full_name = f"llvm.{name}.v{a.type.count}{a.type.element.intrinsic_name}"
        kind = ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [a])

    return emit


for _function, _instruction in {
    operator.add: "fadd", operator.iadd: "fadd", operator.sub: "fsub", operator.isub: "fsub",
    operator.mul: "fmul", operator.imul: "fmul", operator.truediv: "fdiv",
}.items():  # fmt: skip
    _binary(_function, _first_vector, _arithmetic(_instruction))
for _function, _symbol in {
    operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "==",
}.items():  # fmt: skip
    _binary(_function, _mask_of, _comparison(_symbol))
_binary(operator.ne, _mask_of, lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_binary(operator.and_, _first_vector, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, _first_vector, lambda builder, a, b: builder.or_(a, b))
_binary(lanes.larger, _first_vector, _choice(">"))
_binary(lanes.smaller, _first_vector, _choice("<"))
_unary(operator.neg, lambda builder, a: builder.fneg(a))
_unary(abs, _llvm_intrinsic("fabs"))
_unary(
    lanes.as_single,
    lambda builder, a: builder.fpext(builder.fptrunc(a, ir.VectorType(ir.FloatType(), a.type.count)), a.type),
)
_unary(lanes.root, _llvm_intrinsic("sqrt"))

type_callable(lanes.load)(lambda _: lambda array, row: _row_type(array))
type_callable(lanes.store)(lambda _: lambda array, row, value: types.none)
type_callable(lanes.load_strip)(lambda _: lambda array, row, strip: _strip_type(array))
type_callable(lanes.store_strip)(lambda _: lambda array, row, strip, value: types.none)
type_callable(lanes.splat)(lambda _: lambda array, value: _row_type(array))
type_callable(lanes.where)(lambda _: lambda mask, yes, no: _first_vector(yes, no))


@lower_builtin(lanes.load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_row_pointer(context, builder, signature, values), align=4)


@lower_builtin(lanes.store, types.Array, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, _, given = signature.args
    value = _broadcast(context, builder, values[2], given, _row_type(array))
    builder.store(value, _row_pointer(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@lower_builtin(lanes.load_strip, types.Array, types.Integer, types.Integer)
def _load_strip(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_strip_pointer(context, builder, signature, values), align=4)


@lower_builtin(lanes.store_strip, types.Array, types.Integer, types.Integer, VectorType)
def _store_strip(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[3], _strip_pointer(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@lower_builtin(lanes.splat, types.Array, types.Number)
def _splat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _broadcast(context, builder, values[1], signature.args[1], signature.return_type)


@lower_builtin(lanes.where, VectorType, types.Any, types.Any)
def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    yes, no = (_broadcast(context, builder, values[i], signature.args[i], signature.return_type) for i in (1, 2))
    return builder.select(values[0], yes, no)


type_callable(lanes.call)(lambda _: lambda address, a, b: types.float64)


@lower_builtin(lanes.call, types.Integer, types.Float, types.Float)
def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    double = ir.DoubleType()
    function = builder.inttoptr(values[0], ir.FunctionType(double, [double, double]).as_pointer())
    return builder.call(function, [context.cast(builder, values[i], signature.args[i], types.float64) for i in (1, 2)])


type_callable(call_kernel)(lambda _: lambda address, arguments: types.none)


@lower_builtin(call_kernel, types.Integer, types.BaseTuple)
def _call_kernel(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Writes the words that `kernel._flatten` would."""
    word, words = ir.IntType(64), []
    for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True):
        if isinstance(kind, types.Array):
            assert kind.layout == "C" and (
                kind.ndim == 2 or kind.dtype != types.float32
            )  # only lanes come in two types
            array = context.make_array(kind)(context, builder, value)
            words += [builder.ptrtoint(array.data, word), *cgutils.unpack_tuple(builder, array.shape)]
        elif isinstance(kind, types.Float):
            words.append(builder.bitcast(context.cast(builder, value, kind, types.float64), word))
        else:
            words.append(context.cast(builder, value, kind, types.int64))
    packed = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
    builder.call(builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [packed.type]).as_pointer()), [packed])
    return context.get_dummy_value()
