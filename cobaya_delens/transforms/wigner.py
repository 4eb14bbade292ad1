"""The recursion in ℓ of Wigner's d^ℓ_{mn}(β), for m ≥ |n| and m − n even."""

import math
from functools import lru_cache

import numpy as np

from ..base.types import Array
from .rotations import Spins


@lru_cache(maxsize=128)
def monic_recursion(spins: Spins, length: int) -> tuple[Array, Array]:
    """s[ℓ] and (b, c)[:, ℓ] in 2 cos β e_ℓ = e_{ℓ+1} + b e_ℓ + c e_{ℓ−1}, where e_ℓ = s_ℓ d^ℓ.

    With R_ℓ = √((ℓ² − m²)(ℓ² − n²))/ℓ, Wigner's functions obey
    (2ℓ + 1)(cos β − mn/ℓ(ℓ+1)) d^ℓ = R_{ℓ+1} d^{ℓ+1} + R_ℓ d^{ℓ−1}. s is 1 up to ℓ = m.
    """
    m, n = spins
    ell, scale, recursion = np.arange(m, length + 1.0), np.ones(length), np.zeros((2, length))
    root = np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / np.maximum(ell, 1)
    ell = ell[:-1]
    scale[m + 1 :] = np.cumprod(2 * root[1:] / (2 * ell + 1))[:-1]
    recursion[0, m:] = 2 * m * n / np.maximum(ell * (ell + 1), 1)
    recursion[1, m:] = 4 * root[:-1] ** 2 / (4 * ell**2 - 1)
    return scale, recursion


def wigner_table(spins: Spins, angles: Array, lmax: int) -> Array:
    """d^ℓ[ℓ from 0, angle] for angles in radians, to about ℓ² times the rounding."""
    (m, n), (scale, (b, c)) = spins, monic_recursion(spins, lmax + 1)
    table, half, twice_cos = np.zeros((lmax + 2, len(angles))), angles / 2, 2 * np.cos(angles)
    table[m] = math.comb(2 * m, m + n) ** 0.5 * np.cos(half) ** (m + n) * np.sin(half) ** (m - n)
    for ell in range(m, lmax):
        table[ell + 1] = (twice_cos - b[ell]) * table[ell] - c[ell] * table[ell - 1]
    return table[:-1] / scale[:, None]
