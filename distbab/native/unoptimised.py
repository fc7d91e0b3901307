"""A Numba pipeline that stops at LLVM's intermediate code.

Left to itself, Numba optimises and assembles every helper together with all that it calls, so the
innermost loops are compiled once for each level above them. `compiler` does that once, for the whole kernel.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import Compiler

# Each of these walks the whole function, for a feature of the language that no kernel uses.
IDLE_PASSES = {
    "WithLifting", "InlineClosureLikes", "RewriteDynamicRaises", "MakeFunctionToJitFunction", "InlineInlinables",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites",
}  # fmt: skip


class UnoptimisedLibrary(CPUCodeLibrary):
    """One function's code, and the libraries that it calls."""

    # Nothing is loaded, so there is no address at which Numba could store the function's Python environment.
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def add_llvm_module(self, ll_module: llvm.ModuleRef) -> None:
        ll_module.data_layout = self._codegen._data_layout
        self._final_module.link_in(ll_module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def linked(self) -> llvm.ModuleRef:
        """With all that it calls."""
        libraries = [self]
        for library in libraries:
            if isinstance(library, UnoptimisedLibrary):
                libraries.extend(called for called in library._linking_libraries if called not in libraries)
        module = self._final_module.clone()
        for library in libraries[1:]:
            module.link_in(library._get_module_for_linking(), preserve=True)
        return module


class Unoptimised(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any, **named: Any) -> None:
        library = UnoptimisedLibrary(target_context.codegen(), "kernel")
        super().__init__(typing_context, target_context, library, *others, **named)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
