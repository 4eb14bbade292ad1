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


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk if any folder will take it."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # numba found nowhere to write
        return numba.njit(**_OPTIONS, **options)(function)


def compiled_in_place(function: Function) -> Function:
    """For a function that allocates nothing. Counting references could halve its speed."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile into each caller. It may not allocate either."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)
