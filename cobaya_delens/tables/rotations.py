"""From a series in Wigner's d^ℓ_{mn} to one in Legendre polynomials, and back, in O(N).

With a = m − n and b = m + n, d^ℓ_{mn} is sin^a(β/2) cos^b(β/2) times a Jacobi polynomial. One
sweep of plane rotations lowers a or b by 2 (Slevinsky, arXiv:1705.05448). For the coefficients x
of the orthonormal functions √(ℓ + ½) d^ℓ, it runs from the last ℓ down, and carries a number t:

    x_ℓ, t  ←  cos_ℓ t − sin_ℓ x_ℓ,  cos_ℓ x_ℓ + sin_ℓ t.

Rotations lose no digits. For 4 ≥ m ≥ |n| they reach d^ℓ_00 = P_ℓ, or if m − n is odd,
d^ℓ_10 = (dP_ℓ/dβ)/√(ℓ(ℓ+1)). Coefficients are [ℓ from 0, lane], with a series in each lane.
"""

from functools import lru_cache

import numpy as np

from ..base.types import Array
from .jit import compiled, inlined
from .vectors import load, repeated, store

#: The indices (m, n) of a Wigner function.
Spins = tuple[int, int]


@lru_cache(maxsize=64)
def sweeps(spins: Spins, length: int) -> tuple[Array, Array]:
    """The rotations for ``length`` multipoles: (τ, κ)[sweep, ℓ], and a scale for each ℓ.

    x and t are rescaled so that a step is x, t ← x + τ t, t + κ x, with half the products.
    Coefficients of (ℓ + ½) d^ℓ times the scale go in, and those of P_ℓ or dP_ℓ/dβ come out.
    """
    (m, n), ell = spins, np.arange(length, dtype=float)
    a = b = odd = (m - n) % 2
    table, norm = np.zeros((m - odd, length, 2)), np.sqrt(ell + 0.5)
    scale = norm / np.maximum(ell * (ell + 1), 1) ** (odd / 2)
    for first, step in enumerate(table[::-1], 1 + odd):
        # Going back from the Legendre series, b is raised first, and then a.
        lowered, other, sign = (b, a, -1) if b < m + n else (a, b, 1)
        degree = np.arange(length - first, dtype=float)
        denominator = (degree + lowered + 2) * (degree + a + b + 2)
        cos = np.sqrt((lowered + 1) * (2 * degree + a + b + 3) / denominator)
        sin = sign * np.sqrt((degree + 1) * (degree + other + 1) / denominator)
        carried = np.cumprod(np.append(1, sin))
        step[first - 1 :, 0] = np.append(1, cos) * scale[first - 1 :] / carried
        scale[first:] *= -sin
        step[first:, 1] = carried[:-1] * cos / scale[first:]
        a, b = (a, b + 2) if sign < 0 else (a + 2, b)
    scale[:m] = 0
    return table, scale * norm


@inlined
def _step(
    table: Array, sweep: int, ell: int, side: int, value: Array, carry: Array
) -> tuple[Array, Array]:
    """One rotation if ``side`` is 0, and its transpose if it is 1."""
    if sweep >= len(table):
        return value, carry
    tau, kappa = table[sweep, np.uint64(ell), side], table[sweep, np.uint64(ell), 1 - side]
    return value + repeated(tau) * carry, carry + repeated(kappa) * value


@compiled
def add_legendre_series(
    table: Array, scale: Array, factors: Array, series: Array, legendre: Array, is_first: bool
) -> None:
    """Add Σ_ℓ (ℓ + ½) factors[ℓ] series[ℓ] d^ℓ to ``legendre``, or if ``is_first`` replace it.

    A ``series`` of one row is the same at every ℓ.
    """
    scaled = factors * scale[: len(factors)]
    carry_0 = carry_1 = carry_2 = carry_3 = repeated(0.0)
    for ell in range(len(factors) - 1, -1, -1):
        value = repeated(scaled[np.uint64(ell)]) * load(series, min(ell, len(series) - 1))
        value, carry_0 = _step(table, 0, ell, 0, value, carry_0)
        value, carry_1 = _step(table, 1, ell, 0, value, carry_1)
        value, carry_2 = _step(table, 2, ell, 0, value, carry_2)
        value, carry_3 = _step(table, 3, ell, 0, value, carry_3)
        store(legendre, ell, value if is_first else load(legendre, ell) + value)


@compiled
def add_wigner_integrals(
    table: Array, scale: Array, factors: Array, legendre: Array, integrals: Array
) -> None:
    """The transpose: add factors[ℓ] ∫ f d^ℓ to ``integrals``, given ∫ f P_ℓ in ``legendre``."""
    scaled = factors * scale[: len(factors)] / (np.arange(len(factors)) + 0.5)
    carry_0 = carry_1 = carry_2 = carry_3 = repeated(0.0)
    for ell in range(len(factors)):
        value = load(legendre, ell)
        value, carry_3 = _step(table, 3, ell, 1, value, carry_3)
        value, carry_2 = _step(table, 2, ell, 1, value, carry_2)
        value, carry_1 = _step(table, 1, ell, 1, value, carry_1)
        value, carry_0 = _step(table, 0, ell, 1, value, carry_0)
        store(integrals, ell, load(integrals, ell) + repeated(scaled[np.uint64(ell)]) * value)
