"""How the loops are compiled.

They release the GIL, so `threads` can run them in parallel. numba's own pool is never started.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba import extending

from ..errors import InputError
from .machine_code import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Division by zero gives inf. Raising an error would put a test in every loop.
    "error_model": "numpy",
    # Sums may be reordered and fused with products, but NaN and inf keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    "nogil": True,
}


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk if any folder will take it."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    keep_on_disk(dispatcher)
    return dispatcher


def compiled_in_place(function: Function) -> Function:
    """For a function that allocates nothing. Counting references could halve its speed."""
    return compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile into each caller. It may not allocate either."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """An operation that is written in LLVM's instructions, and so exists only in compiled code."""
    return _refuse_to_interpret if numba.config.DISABLE_JIT else extending.intrinsic(definition)


def _refuse_to_interpret(*_: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the full sky's transforms run only as compiled code. "
        "Unset that environment variable."
    )
