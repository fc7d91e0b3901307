"""From a Python function to object code that needs neither Numba nor the interpreter."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils, types
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

from distbab.native import lowering  # noqa: F401  (registers the vector type)
from distbab.native.unoptimised import Unoptimised

# Without Numba's runtime a kernel cannot allocate or raise: it is given its work arrays.
OPTIONS = {"_nrt": False, "error_model": "numpy", "pipeline_class": Unoptimised}
# These show that no helper fails, so that the usual passes can drop the handling of failures.
FIRST_ROUND = (
    "global_dead_code_eliminate", "sroa", "instruction_combine", "simplify_cfg", "ipsccp", "dead_arg_elimination",
    "simplify_cfg",
)  # fmt: skip

_registered: set[Callable[..., Any]] = set()


def compile_object(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    helpers: dict[Callable[..., Any], bool],
    symbol: str,
    machine: llvm.TargetMachine,
) -> bytes:
    """Object code exporting `void symbol(int64 *words)`, which calls `function` on the words."""
    _register(helpers)
    argument_types = types.Tuple([_type_of(argument) for argument in arguments])

    @intrinsic
    def unpack(_: Any, words: Any) -> Any:
        def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
            stream = (builder.load(cgutils.gep(builder, values[0], i)) for i in count())
            return _read(context, builder, argument_types, stream)

        return argument_types(words), emit

    def entry(words: Any) -> None:
        function(*unpack(words))

    return _object_code(entry, types.void(types.CPointer(types.int64)), symbol, machine)


def compile_scalar(
    function: Callable[[float, float], float], called: list[Any], symbol: str, machine: llvm.TargetMachine
) -> bytes:
    """Object code exporting `double symbol(double, double)`. `called` are the Python functions that it uses."""
    _register(dict.fromkeys([function, *called], True))
    return _object_code(lambda a, b: function(a, b), types.float64(types.float64, types.float64), symbol, machine)


def _register(helpers: dict[Callable[..., Any], bool]) -> None:
    for helper in helpers.keys() - _registered:
        register_jitable(forceinline=helpers[helper], no_cfunc_wrapper=True, **OPTIONS)(helper)
        _registered.add(helper)


def _object_code(entry: Callable[..., Any], signature: Any, symbol: str, machine: llvm.TargetMachine) -> bytes:
    with _no_collection():
        compiled = numba.cfunc(signature, **OPTIONS)(entry)
    module = compiled._library.linked()
    _export_only(module, compiled.native_name, symbol, machine)
    return bytes(machine.emit_object(module))


@contextmanager
def _no_collection() -> Iterator[None]:
    """Numba makes millions of objects, and keeps most of them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _type_of(value: Any) -> Any:
    if callable(value):
        return types.int64
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(item) for item in value], type(value))
    kind = numba.typeof(value)
    # Arrays that come through Ray are read-only, and must not need a second kernel.
    return types.Array(kind.dtype, kind.ndim, "C") if isinstance(kind, types.Array) else kind


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """The inverse of `kernel._flatten`."""
    if isinstance(kind, types.BaseTuple):
        items = [_read(context, builder, item, words) for item in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.NoneType):
        return context.get_dummy_value()
    if isinstance(kind, types.Float):
        return builder.bitcast(next(words), context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    element = context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(words), element.as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    populate_array(array, data, shape, strides, strides[-1], None)
    return array._getvalue()


def _export_only(module: llvm.ModuleRef, name: str, symbol: str, machine: llvm.TargetMachine) -> None:
    """Drop all that `name` does not reach; what is left may call only the C library."""
    for item in [*module.functions, *module.global_variables]:
        if item.name == name:
            item.name = symbol
        elif not item.is_declaration:
            item.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(2)
    options.loop_vectorization, options.loop_unrolling = True, False  # a row's vector is unrolled already
    builder, first_round = llvm.create_pass_builder(machine, options), llvm.create_new_module_pass_manager()
    for step in FIRST_ROUND:
        getattr(first_round, f"add_{step}_pass")()
    first_round.run(module, builder)
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    needed = [item.name for item in module.functions if item.is_declaration]
    if foreign := [name for name in needed if name.startswith(("numba", "NRT", "Py", "_Py"))]:
        raise RuntimeError(f"the kernel {symbol} raises or allocates: it needs {foreign}")
