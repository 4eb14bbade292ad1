"""How the loops are compiled, and the scratch array that they share.

A loop takes `LANES` angles at a time and steps through ℓ, holding only the current values. The
scratch array is flat, with rows at constant offsets: only then can LLVM see that rows do not
overlap, and vectorise across the angles. The loops release the GIL for `threads` to share them
out; numba's own thread pool is never started.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 32

#: The twelve d^ℓ_{mn} of the kernels, as (m, n). Two make the deflection correlations, and the
#: next four are the outer functions of tt, plus, minus and te.
INDICES = (
    (1, 1), (1, -1),
    (0, 0), (2, 2), (2, -2), (2, 0),
    (3, 1), (3, -1), (3, -3), (4, 0), (4, -2), (4, -4),
)  # fmt: skip
FUNCTIONS = len(INDICES)
FIRST_OUTER, LAST_OUTER = 2, 6

# Offsets of the rows. "M" stands for a minus sign.
D11, D1M1, D00, D22, D2M2, D20, D31, D3M1, D3M3, D40, D4M2, D4M4 = range(
    0, FUNCTIONS * LANES, LANES
)
ANGLE = FUNCTIONS * LANES
#: Rows from here on belong to the Wigner or the Bessel recursion.
STATE = ANGLE + LANES
#: Rows from here on belong to the loop that runs the recursion.
FREE = STATE + (FUNCTIONS + 1) * LANES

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
