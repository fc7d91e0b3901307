"""distbab proves that a neural network is safe on a region of inputs, or finds an input that is not.

The names in `__all__`, and the module `distbab.theory`, are the public interface. Everything else
may change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Bracket",
    "Check",
    "InputError",
    "InputWarning",
    "Neurons",
    "Property",
    "Radii",
    "Ranges",
    "Result",
    "Robustness",
    "Witness",
    "bound",
    "check",
    "compare",
    "radius",
    "ranges",
    "register_rule",
    "robustness",
    "to_vnnlib",
    "verify",
]

if TYPE_CHECKING:
    from distbab.api import bound, check, compare, radius, ranges, robustness, to_vnnlib, verify
    from distbab.branching.custom import Neurons
    from distbab.branching.registry import register_rule
    from distbab.problem.errors import InputError, InputWarning
    from distbab.problem.property import Property
    from distbab.problem.result import Bracket, Ranges, Result, Witness
    from distbab.session.checking import Check
    from distbab.session.robustness import Radii, Robustness
else:

    def __getattr__(name: str) -> Any:
        # Imported on use, so that the command line can set NumPy's environment first.
        if name not in __all__:
            raise AttributeError(f"module 'distbab' has no attribute {name!r}")
        import importlib

        # The lightest first. A class may be found in a module that only imports it.
        homes = "problem.errors", "problem.property", "problem.result", "branching.registry", "api"
        modules = (importlib.import_module(f"distbab.{home}") for home in homes)
        return next(getattr(module, name) for module in modules if hasattr(module, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
