"""The decorators for compiled loops, and the names of their object code.

Importing Numba and loading its own cache takes longer than solving most instances. So a kernel is
compiled to a plain object file, which later processes load with llvmlite and call through ctypes.
The call releases the GIL.
"""

from __future__ import annotations

import array
import ctypes
import functools
import hashlib
import struct
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from distbab.native.lanes import CPU_FEATURES, STRIP_BYTES
from distbab.native.loader import Recipe, address_of

Arguments = ParamSpec("Arguments")
Function = TypeVar("Function", bound=Callable[..., Any])
Address = int | Callable[[], int]  # as a kernel's argument, a function stands for its result in this process

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_helpers: dict[Callable[..., Any], bool] = {}
_rehearsed: list[Recipe] | None = None
_OWN_SOURCE = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


@functools.cache
def _source(module_name: str) -> bytes:
    """Read at import, so that an upgrade under a running process cannot give old code a new name."""
    return Path(sys.modules[module_name].__file__ or "").read_bytes()


def compiled(function: Function) -> Function:
    """Lets kernels call `function`."""
    _helpers[function] = False
    _source(function.__module__)
    return function


def inlined(function: Function) -> Function:
    """As `compiled`, for a function that is small, or takes or returns a vector."""
    _helpers[function] = True
    _source(function.__module__)
    return function


def kernel(function: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """An entry point. It takes numbers, addresses, contiguous arrays, None and named tuples of these.

    A branch on whether a function's own argument is None is decided when it is compiled.
    """
    compiled(function)
    loaded: dict[tuple[Any, ...], Callable[[int], None]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        kinds: list[Any] = []
        words = array.array("q")
        _flatten(arguments, kinds, words)
        key = tuple(kinds)
        if key not in loaded:
            if _rehearsed is not None:
                _rehearsed.append(_recipe(function, arguments))
                return cast("Callable[..., None]", function)(*arguments)
            loaded[key] = _ENTRY(kernel_address(function, arguments))
        return loaded[key](words.buffer_info()[0])

    return cast("Callable[Arguments, None]", call)


def rehearse(step: Callable[[], None]) -> list[Recipe]:
    """The kernels that `step` would load, in order. They run as plain Python, so give them little to do."""
    global _rehearsed
    recipes: list[Recipe] = []
    _rehearsed = recipes
    try:
        with np.errstate(all="ignore"):
            step()
    finally:
        _rehearsed = None
    return list({recipe.symbol: recipe for recipe in recipes}.values())


def _flatten(values: tuple[Any, ...], kinds: list[Any], words: array.array[int]) -> None:
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("a kernel takes only contiguous arrays")
            kinds.append((value.dtype.num, value.ndim))
            words.append(value.ctypes.data)
            words.extend(value.shape)
        elif isinstance(value, tuple):
            kinds.append(getattr(value, "_fields", len(value)))
            _flatten(value, kinds, words)
        elif isinstance(value, float):
            kinds.append("float")
            words.frombytes(struct.pack("d", value))
        elif isinstance(value, int):
            kinds.append(type(value).__name__)
            words.append(value)
        elif callable(value):
            kinds.append("int")
            words.append(value())
        elif value is None:
            kinds.append(None)
        else:
            raise TypeError(f"a kernel cannot take a {type(value).__name__}")


@functools.cache
def _fingerprint(module_name: str) -> str:
    """Covers the machine, this folder, the module, and what it imports from other modules."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(_source(module_name) + _OWN_SOURCE)
    for name, value in vars(module).items():
        if isinstance(value, FunctionType) and value in _helpers and value.__module__ != module_name:
            digest.update(_fingerprint(value.__module__).encode())
        elif isinstance(value, int | float) or hasattr(value, "_fields"):
            digest.update(repr((name, getattr(value, "_fields", value))).encode())
    digest.update(repr(_machine()).encode())
    return digest.hexdigest()


def _machine() -> tuple[object, ...]:
    return llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), CPU_FEATURES, STRIP_BYTES


def _recipe(function: Callable[..., None], arguments: tuple[Any, ...]) -> Recipe:
    kinds: list[Any] = []
    _flatten(arguments, kinds, array.array("q"))
    symbol = _symbol(function.__name__, _fingerprint(function.__module__), kinds)
    return Recipe(symbol, lambda compiler: partial(compiler.compile_object, function, arguments, _helpers))


def kernel_address(function: Callable[..., None], arguments: tuple[Any, ...]) -> int:
    """Where kernels of this process can `call_kernel` a `compiled` function, with arguments of these types."""
    return address_of(_recipe(function, arguments))


def call_kernel(address: Address, arguments: tuple[Any, ...]) -> None:
    """The arguments must have the types that it was compiled for. `lowering` gives the machine code."""
    _flatten(arguments, [], words := array.array("q"))
    _ENTRY(address() if callable(address) else address)(words.buffer_info()[0])


def scalar_address(function: Callable[[float, float], float]) -> int:
    """Where kernels of this process can `call` a function of two floats. It may use other plain functions."""
    called: list[FunctionType] = []
    symbol = _symbol("scalar", _described(cast("FunctionType", function), called), _OWN_SOURCE, _machine())
    return address_of(Recipe(symbol, lambda compiler: partial(compiler.compile_scalar, function, called)))


def _described(function: FunctionType, called: list[FunctionType]) -> list[object]:
    """All that decides what it computes. `called` gets the functions that it refers to."""
    code = function.__code__
    outside = [function.__globals__.get(name) for name in code.co_names]
    parts: list[object] = [sys.version, code.co_code, code.co_consts, code.co_names, function.__defaults__]
    for value in *outside, *(cell.cell_contents for cell in function.__closure__ or ()):
        if isinstance(value, FunctionType):
            called.append(value)
            parts.append(_described(value, called))
        else:
            parts.append(getattr(value, "__name__", value))
    return parts


def _symbol(name: str, *identity: object) -> str:
    return f"{name}_{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"
