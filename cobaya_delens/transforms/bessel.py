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
    ratios = (4 * order**2 - (2 * k - 1) ** 2) / (8 * k)
    signs = (-1.0) ** (k // 2)
    terms = np.cumprod(ratios) * signs
    return (1.0, *terms.tolist())


_TERMS_0 = _hankel_terms(0)
_TERMS_1 = _hankel_terms(1)


@inlined
def _p_and_q(t: tuple[float, ...], u: float) -> tuple[float, float]:
    """P and Q at x = 1/``u``, from the `_hankel_terms` ``t``."""
    v = u * u
    p = t[0] + v * (t[2] + v * (t[4] + v * (t[6] + v * t[8])))
    q = u * (t[1] + v * (t[3] + v * (t[5] + v * (t[7] + v * t[9]))))
    return p, q


@inlined
def _small_argument(x: float) -> tuple[float, float, float, float, float]:
    """J_0, J_2, … J_8 by Miller's method.

    Going down from an order where J is negligible, J_{n−1} = (2n/x) J_n − J_{n+1} forgets its
    starting values. The result is then normalised by J_0 + 2 Σ J_2k = 1.
    """
    if x == 0:
        return 1.0, 0.0, 0.0, 0.0, 0.0
    two_over_x = 2 / x
    highest_order = 2 * int(x / 2 + 1.5 * math.sqrt(x) + 8)
    even = 1e-100  # J_n, with room to grow
    odd = 0.0  # J_{n+1}
    total = 0.0
    j2 = j4 = j6 = j8 = 0.0
    for n in range(highest_order, 0, -2):
        total += 2 * even
        # Keep the last four even orders.
        j8 = j6
        j6 = j4
        j4 = j2
        j2 = even
        odd = n * two_over_x * even - odd
        even = (n - 1) * two_over_x * odd - even
    norm = 1 / (total + even)
    return even * norm, j2 * norm, j4 * norm, j6 * norm, j8 * norm


@compiled
def _fill_phases(angle: float, lmax: int, cos: Array, sin: Array) -> None:
    """√(2/πθ) times the cosine and the sine of χ = ℓθ − π/4, in whole runs that cover ``lmax``."""
    amplitude = math.sqrt(2 / (math.pi * angle))
    steps = np.arange(_RUN) * angle
    step_cos = amplitude * np.cos(steps)
    step_sin = amplitude * np.sin(steps)
    for first in range(0, lmax + 1, _RUN):
        first_cos = math.cos(first * angle - math.pi / 4)
        first_sin = math.sin(first * angle - math.pi / 4)
        for i in range(_RUN):
            ell = np.uint64(first + i)  # unsigned, so numba need not test for a negative index
            cos[ell] = first_cos * step_cos[i] - first_sin * step_sin[i]
            sin[ell] = first_sin * step_cos[i] + first_cos * step_sin[i]


@compiled
def even_bessel_functions(angles: Array, lmax: int) -> Array:
    """J_2k(ℓθ) as [k, angle, ℓ from 0], for ``angles`` θ in radians and ℓ up to ``lmax``."""
    table = np.empty((5, len(angles), lmax + 1))
    inverse_ell = 1 / np.maximum(np.arange(lmax + 1), 1)
    inverse_root_ell = np.sqrt(inverse_ell)
    cos = np.empty(lmax + _RUN)
    sin = np.empty(lmax + _RUN)
    for node, angle in enumerate(angles):
        _fill_phases(angle, lmax, cos, sin)
        j0, j2, j4, j6, j8 = [table[k, node] for k in range(5)]
        # Hankel's expansion gives J_0 and J_1, whose phase is χ − π/2. Then J_2 = 2 J_1/x − J_0.
        for ell in range(lmax + 1):
            inverse_x = inverse_ell[ell] * (1 / angle)
            p0, q0 = _p_and_q(_TERMS_0, inverse_x)
            p1, q1 = _p_and_q(_TERMS_1, inverse_x)
            j0[ell] = inverse_root_ell[ell] * (p0 * cos[ell] - q0 * sin[ell])
            j1 = inverse_root_ell[ell] * (p1 * sin[ell] + q1 * cos[ell])
            j2[ell] = 2 * inverse_x * j1 - j0[ell]
        # J_{n+2} from J_n and J_{n−2}, by the usual recursion twice over.
        for ell in range(lmax + 1):
            inverse_x2 = (inverse_ell[ell] * (1 / angle)) ** 2
            j4[ell] = (24 * inverse_x2 - 4) * j2[ell] - 3 * j0[ell]
            j6[ell] = (80 * inverse_x2 - 8 / 3) * j4[ell] - 5 / 3 * j2[ell]
            j8[ell] = (168 * inverse_x2 - 12 / 5) * j6[ell] - 7 / 5 * j4[ell]
        # Both fail at small x. Overwriting those values keeps the loops above free of branches.
        last_small = min(int(_LARGE_ARGUMENT / angle), lmax)
        for ell in range(last_small + 1):
            j0[ell], j2[ell], j4[ell], j6[ell], j8[ell] = _small_argument(ell * angle)
    return table
