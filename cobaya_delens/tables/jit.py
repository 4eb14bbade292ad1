"""How the loops are compiled.

They release the GIL, so `threads` can run them in parallel. numba's own pool is never started.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "nogil": True,
}


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if any folder will take it."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found nowhere to write
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile into each caller. It may not allocate: counting references would halve the speed."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)
