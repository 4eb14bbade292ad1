"""J_0, J_2, … J_8 of ℓθ for every ℓ: the flat-sky limit d^ℓ_{mn}(θ) → J_{m−n}(ℓθ).

A kernel needs some 10⁸ values. Taking cos ℓθ and sin ℓθ from the addition theorem makes each about
twenty times cheaper than a call to ``scipy.special``, against which the tests check them.
"""

import math

import numpy as np

from ..base.types import Array
from .jit import compiled, inlined

#: Above this argument, ten terms of Hankel's expansion give 1e-12.
_LARGE_ARGUMENT = 25.0
#: The multipoles that share one call of cos and sin.
_RUN = 64


def _hankel_terms(order: int) -> tuple[float, ...]:
    """t_k in J = √(2/πx) (P cos χ − Q sin χ), with P = Σ_even t_k/x^k and Q = Σ_odd t_k/x^k."""
    k = np.arange(1, 10)
    terms = np.cumprod((4 * order**2 - (2 * k - 1) ** 2) / (8 * k)) * (-1.0) ** (k // 2)
    return (1.0, *terms.tolist())


_TERMS_0, _TERMS_1 = _hankel_terms(0), _hankel_terms(1)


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


@compiled
def even_bessel_functions(angles: Array, lmax: int) -> Array:
    """J_2k(ℓθ) as [k, angle, ℓ from 0], for angles in radians."""
    table = np.empty((5, len(angles), lmax + 1))
    inverse_ell, (cos, sin) = 1 / np.maximum(np.arange(lmax + 1), 1), np.empty((2, lmax + _RUN))
    root = np.sqrt(inverse_ell)
    for node, angle in enumerate(angles):
        # √(2/πθ) times the cosine and the sine of the phase χ = ℓθ − π/4.
        steps, amplitude = np.arange(_RUN) * angle, math.sqrt(2 / (math.pi * angle))
        step_cos, step_sin = amplitude * np.cos(steps), amplitude * np.sin(steps)
        for first in range(0, lmax + 1, _RUN):
            c, s = math.cos(first * angle - math.pi / 4), math.sin(first * angle - math.pi / 4)
            for i in range(_RUN):
                cos[np.uint64(first + i)] = c * step_cos[i] - s * step_sin[i]
                sin[np.uint64(first + i)] = s * step_cos[i] + c * step_sin[i]
        j0, j2, j4, j6, j8 = [table[k, node] for k in range(5)]
        for ell in range(lmax + 1):
            u = inverse_ell[ell] * (1 / angle)
            (p0, q0), (p1, q1) = _p_and_q(_TERMS_0, u), _p_and_q(_TERMS_1, u)
            j0[ell] = root[ell] * (p0 * cos[ell] - q0 * sin[ell])
            j2[ell] = 2 * u * root[ell] * (p1 * sin[ell] + q1 * cos[ell]) - j0[ell]
        for ell in range(lmax + 1):
            # J_{n+2} from J_n and J_{n−2}, by the usual recursion twice over.
            v = (inverse_ell[ell] * (1 / angle)) ** 2
            j4[ell] = (24 * v - 4) * j2[ell] - 3 * j0[ell]
            j6[ell] = (80 * v - 8 / 3) * j4[ell] - 5 / 3 * j2[ell]
            j8[ell] = (168 * v - 12 / 5) * j6[ell] - 7 / 5 * j4[ell]
        for ell in range(min(int(_LARGE_ARGUMENT / angle), lmax) + 1):
            j0[ell], j2[ell], j4[ell], j6[ell], j8[ell] = _small_argument(ell * angle)
    return table
