"""The lensed correlation functions, to second order in A₂, less the unlensed ones.

With q = ℓ(ℓ+1) and h_k = ½√(q − k), the paper's X functions are X_000 = e^{−qσ²/4},
X_022 = (1 + σ²) X_000, X_121 = −h_2 X_000, X_132 = −h_6 X_000, X_220 = h_0 h_2 X_000 and
X_242 = h_6 h_12 X_022, with derivatives X'_000 = −h_0² X_000 and X'_022 = −h_4² X_022.
Setting every h_k to ℓ/2, 1 + σ² to 1 and d_{mn} to J_{m−n} gives the paper's flat-sky formulas.
"""

import math
from functools import lru_cache

import numpy as np

from ..base.types import CHANNELS, LMIN, Array
from ..tables.jit import (
    D00,
    D1M1,
    D2M2,
    D3M1,
    D3M3,
    D4M2,
    D4M4,
    D11,
    D20,
    D22,
    D31,
    D40,
    FREE,
    LANES,
    inlined,
)

#: Four rows from `CHANGE` hold the result, for tt, plus, minus and te.
CHANGE = FREE
_SIGMA2, _A2, _SPIN, _DAMPING, _RATIO, _GROWTH, END = range(
    FREE + 4 * LANES, FREE + 11 * LANES, LANES
)

#: A set of channels is a number with one bit for each.
TT, PLUS, MINUS, TE = 1, 2, 4, 8
_FUNCTIONS_OF = {
    TT: (D00, D1M1, D2M2),
    PLUS: (D22, D31, D40),
    MINUS: (D2M2, D1M1, D3M3, D00, D4M4),
    TE: (D20, D11, D3M1, D4M2),
}


def functions_of(wanted: int) -> int:
    """The functions that a set of channels draws on, as one bit for each."""
    rows = {row for channel, rows in _FUNCTIONS_OF.items() if wanted & channel for row in rows}
    return sum(1 << row // LANES for row in rows)


def indices_of(channel: str) -> list[int]:
    """The places in `INDICES` of the functions that one channel draws on."""
    return [row // LANES for row in _FUNCTIONS_OF[1 << CHANNELS.index(channel)]]


def measure(lmax: int, flat: bool) -> Array:
    """2π times the weight of C_ℓ in a correlation function: ℓ + ½, or ℓ on the flat sky."""
    return np.arange(lmax + 1, dtype=np.float64) + (0.0 if flat else 0.5)


def laplacian(lmax: int, flat: bool) -> Array:
    """q = ℓ(ℓ+1), or ℓ² on the flat sky, for ℓ from 0."""
    ell = np.arange(lmax + 1, dtype=float)
    return ell * (ell if flat else ell + 1)


@lru_cache(maxsize=8)
def coefficient_table(lmax: int, flat: bool) -> Array:
    """Columns: the measure (0 below `LMIN`), h_0, h_2, h_4, h_6, h_12. Rows: ℓ from 0."""
    q = laplacian(lmax, flat)
    roots = [np.sqrt(np.maximum(q - (0 if flat else k), 0)) / 2 for k in (0, 2, 4, 6, 12)]
    table = np.column_stack([measure(lmax, flat), *roots])
    table[:LMIN, 0] = 0
    return table


@inlined
def load(work: Array, correlations: Array, base: int, flat: bool) -> None:
    """Take the rows σ² and A₂ of ``correlations``, in radians², at the nodes from ``base``."""
    for i in range(LANES):
        node = np.uint64(base + i)
        work[_SIGMA2 + i], work[_A2 + i] = correlations[0, node], correlations[1, node]
        work[_SPIN + i] = 1.0 if flat else 1 + correlations[0, node]


@inlined
def start(work: Array, flat: bool) -> None:
    """After `load`, prepare for `step` from ℓ = 0."""
    for i in range(LANES):
        work[_DAMPING + i] = 1.0
        # q rises linearly in its steps, so e^{−qσ²/2} follows from two products per ℓ.
        work[_GROWTH + i] = math.exp(-work[_SIGMA2 + i])
        work[_RATIO + i] = math.exp(-work[_SIGMA2 + i] / 2) if flat else work[_GROWTH + i]


@inlined
def step(work: Array, table: Array, ell: int, wanted: int) -> None:
    """`evaluate`, for each ``ell`` in turn from 0."""
    evaluate(work, table, ell, wanted)
    for i in range(LANES):
        work[_DAMPING + i] *= work[_RATIO + i]
        work[_RATIO + i] *= work[_GROWTH + i]


@inlined
def decay(x: float) -> float:
    """e^{−x} to 1e-13, as (e^{−x/128})^128. A call to exp would stop the loop being vectorised."""
    small, value = min(x, 100.0) / 128, 1.0
    for n in range(6, 0, -1):
        value = 1 - small * (1 / n) * value
    for _ in range(7):
        value *= value
    return value


@inlined
def jump(work: Array, table: Array, ell: int, wanted: int) -> None:
    """`evaluate`, for any ``ell``."""
    exponent = 2 * table[ell, 1] ** 2
    for i in range(LANES):
        work[_DAMPING + i] = decay(exponent * work[_SIGMA2 + i])
    evaluate(work, table, ell, wanted)


@inlined
def evaluate(work: Array, table: Array, ell: int, wanted: int) -> None:
    """Fill the wanted `CHANGE` rows with what lensing adds to 2π ξ for a unit C_ℓ at ``ell``."""
    weight, h0, h2 = table[ell, 0], table[ell, 1], table[ell, 2]
    h4, h6, h12 = table[ell, 3], table[ell, 4], table[ell, 5]
    dx000, dx022, x220, x242 = h0 * h0, h4 * h4, h0 * h2, h6 * h12
    if wanted & TT:
        for i in range(LANES):
            a, d00 = work[_A2 + i], work[D00 + i]
            second = dx000**2 * d00 + x220**2 * work[D2M2 + i]
            tt = d00 + a * ((2 * dx000) * work[D1M1 + i] + a * second)
            work[CHANGE + i] = weight * (work[_DAMPING + i] * tt - d00)
    if wanted & PLUS:
        for i in range(LANES):
            a, s, d22 = work[_A2 + i], work[_SPIN + i], work[D22 + i]
            own = s * s * d22
            second = dx022**2 * own + s * (x220 * x242) * work[D40 + i]
            plus = own + a * ((2 * h2 * h6) * work[D31 + i] + a * second)
            work[CHANGE + LANES + i] = weight * (work[_DAMPING + i] * plus - d22)
    if wanted & MINUS:
        for i in range(LANES):
            a, s, d2m2 = work[_A2 + i], work[_SPIN + i], work[D2M2 + i]
            first = h2**2 * work[D1M1 + i] + h6**2 * work[D3M3 + i]
            second = s * s * (dx022**2 * d2m2 + x242**2 / 2 * work[D4M4 + i])
            minus = s * s * d2m2 + a * (first + a * (second + x220**2 / 2 * work[D00 + i]))
            work[CHANGE + 2 * LANES + i] = weight * (work[_DAMPING + i] * minus - d2m2)
    if wanted & TE:
        for i in range(LANES):
            a, s, d20 = work[_A2 + i], work[_SPIN + i], work[D20 + i]
            first = h0 * h2 * work[D11 + i] + h0 * h6 * work[D3M1 + i]
            second = s * (dx022 * dx000 * d20 + x220 * x242 / 2 * work[D4M2 + i])
            te = s * d20 + a * (first + a * (second + x220**2 / 2 * d20))
            work[CHANGE + 3 * LANES + i] = weight * (work[_DAMPING + i] * te - d20)
