"""distbab proves that a ReLU network is safe on a region of inputs, or finds an input that is not.

The names in `__all__` are the public interface. Everything in the submodules may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Bracket",
    "InputError",
    "InputWarning",
    "Property",
    "Result",
    "Witness",
    "bound",
    "verify",
]

if TYPE_CHECKING:
    from distbab.api import bound, verify
    from distbab.problem.errors import InputError, InputWarning
    from distbab.problem.property import Property
    from distbab.problem.result import Bracket, Result, Witness
else:
    # Imported on use, so that the command line can set NumPy's environment first.
    _HOMES = {
        "bound": "api", "verify": "api", "InputError": "problem.errors", "InputWarning": "problem.errors",
        "Property": "problem.property", "Bracket": "problem.result", "Result": "problem.result",
        "Witness": "problem.result",
    }  # fmt: skip

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'distbab' has no attribute {name!r}")
        return getattr(importlib.import_module(f"distbab.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
