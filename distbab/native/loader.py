"""Object code into this process: from the cache, from another process that is compiling it, or from the compiler."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import llvmlite.binding as llvm

from distbab.native.cache import claim, read_cached, write_cached
from distbab.native.lanes import CPU_FEATURES

_addresses: dict[str, int] = {}
_lock = threading.Lock()
before_compiling: Callable[[], object] | None = None  # called whenever the cache lacks what this process needs


class Recipe(NamedTuple):
    symbol: str
    # It takes the module `compiler`, which is imported only if the cache lacks the symbol.
    maker: Callable[[ModuleType], Callable[[str, llvm.TargetMachine], bytes]]


def address_of(recipe: Recipe) -> int:
    with _lock:
        if recipe.symbol not in _addresses:
            if (code := read_cached(f"{recipe.symbol}.bin")) is None:
                if before_compiling:
                    before_compiling()
                with claim(recipe.symbol, waits=True):
                    code = _compiled(recipe)
            _, engine = _runtime()
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _addresses[recipe.symbol] = engine.get_function_address(recipe.symbol)
        return _addresses[recipe.symbol]


def compile_unless_claimed(recipe: Recipe) -> None:
    with _lock, claim(recipe.symbol, waits=False) as is_ours:
        if is_ours:
            _compiled(recipe)


def _compiled(recipe: Recipe) -> bytes:
    if (code := read_cached(name := f"{recipe.symbol}.bin")) is None:
        from distbab.native import compiler

        write_cached(name, code := recipe.maker(compiler)(recipe.symbol, _runtime()[0]))
    return code


@functools.cache
def _runtime() -> tuple[llvm.TargetMachine, llvm.ExecutionEngine]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The engine owns, and frees, the machine that it is given.
    ours, engines = (
        target.create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=CPU_FEATURES, opt=3, codemodel="jitdefault", jit=True
        )
        for _ in range(2)
    )
    return ours, llvm.create_mcjit_compiler(llvm.parse_assembly(""), engines)
