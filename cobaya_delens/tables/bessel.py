"""J_0, J_2, … J_8 of ℓθ for successive ℓ: the flat-sky limit d^ℓ_{mn}(θ) → J_{m−n}(ℓθ).

A kernel needs some 10⁸ values. Stepping cos ℓθ and sin ℓθ by rotation makes each about twenty
times cheaper than a call to ``scipy.special``, against which the tests check them.
"""

import math

import numpy as np

from ..base.types import Array
from .jit import (
    ANGLE,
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
    LANES,
    STATE,
    inlined,
)

_COS, _SIN, _COS_PHASE, _SIN_PHASE, _INVERSE, _AMPLITUDE = range(STATE, STATE + 6 * LANES, LANES)

#: Above this argument, ten terms of Hankel's expansion give 1e-12.
_LARGE_ARGUMENT = 25.0


def _hankel_terms(order: int) -> tuple[float, ...]:
    """t_k in J = √(2/πx) (P cos χ − Q sin χ), with P = Σ_even t_k/x^k and Q = Σ_odd t_k/x^k."""
    k = np.arange(1, 10)
    terms = np.cumprod((4 * order**2 - (2 * k - 1) ** 2) / (8 * k)) * (-1.0) ** (k // 2)
    return (1.0, *terms.tolist())


_TERMS_0, _TERMS_1 = _hankel_terms(0), _hankel_terms(1)


@inlined
def start(work: Array) -> None:
    """Prepare the scratch array, whose angles are set, for `step` from ℓ = 0."""
    for i in range(LANES):
        angle = work[ANGLE + i]
        work[_COS + i], work[_SIN + i] = math.cos(angle), math.sin(angle)
        # The phase is χ = ℓθ − π/4, here at ℓ = −1.
        work[_COS_PHASE + i] = math.cos(-angle - math.pi / 4)
        work[_SIN_PHASE + i] = math.sin(-angle - math.pi / 4)
        work[_INVERSE + i] = 1 / angle
        work[_AMPLITUDE + i] = math.sqrt(2 / (math.pi * angle))


@inlined
def _store(work: Array, i: int, j0: float, j2: float, j4: float, j6: float, j8: float) -> None:
    work[D00 + i] = work[D11 + i] = work[D22 + i] = j0
    work[D1M1 + i] = work[D20 + i] = work[D31 + i] = j2
    work[D2M2 + i] = work[D3M1 + i] = work[D40 + i] = j4
    work[D3M3 + i] = work[D4M2 + i] = j6
    work[D4M4 + i] = j8


@inlined
def _p_and_q(t: tuple[float, ...], u: float) -> tuple[float, float]:
    v = u * u
    p = t[0] + v * (t[2] + v * (t[4] + v * (t[6] + v * t[8])))
    q = u * (t[1] + v * (t[3] + v * (t[5] + v * (t[7] + v * t[9]))))
    return p, q


@inlined
def _small_argument(x: float) -> tuple[float, float, float, float, float]:
    """Miller's downward recursion, normalised by J_0 + 2 Σ J_2k = 1."""
    if x == 0:
        return 1.0, 0.0, 0.0, 0.0, 0.0
    u = 2 / x
    even, odd, total = 1e-100, 0.0, 0.0
    j2 = j4 = j6 = j8 = 0.0
    for n in range(2 * int(x / 2 + 1.5 * math.sqrt(x) + 8), 0, -2):
        total += 2 * even
        j2, j4, j6, j8 = even, j2, j4, j6
        odd = n * u * even - odd
        even = (n - 1) * u * odd - even
    norm = 1 / (total + even)
    return even * norm, j2 * norm, j4 * norm, j6 * norm, j8 * norm


@inlined
def step(work: Array, ell: int) -> None:
    """Advance all the functions from ℓ − 1 to ``ell``."""
    inverse_ell = 1 / max(ell, 1)
    root = math.sqrt(inverse_ell)
    for i in range(LANES):
        cos = work[_COS_PHASE + i] * work[_COS + i] - work[_SIN_PHASE + i] * work[_SIN + i]
        sin = work[_SIN_PHASE + i] * work[_COS + i] + work[_COS_PHASE + i] * work[_SIN + i]
        work[_COS_PHASE + i], work[_SIN_PHASE + i] = cos, sin
        u = inverse_ell * work[_INVERSE + i]
        amplitude = root * work[_AMPLITUDE + i]
        p0, q0 = _p_and_q(_TERMS_0, u)
        p1, q1 = _p_and_q(_TERMS_1, u)
        j0 = amplitude * (p0 * cos - q0 * sin)
        j1 = amplitude * (p1 * sin + q1 * cos)
        j2 = 2 * u * j1 - j0
        j3 = 4 * u * j2 - j1
        j4 = 6 * u * j3 - j2
        j5 = 8 * u * j4 - j3
        j6 = 10 * u * j5 - j4
        j7 = 12 * u * j6 - j5
        _store(work, i, j0, j2, j4, j6, 14 * u * j7 - j6)
    # The angles ascend, so the small arguments come first.
    for i in range(LANES):
        x = ell * work[ANGLE + i]
        if x >= _LARGE_ARGUMENT:
            break
        j0, j2, j4, j6, j8 = _small_argument(x)
        _store(work, i, j0, j2, j4, j6, j8)
