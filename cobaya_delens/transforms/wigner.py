"""The recursion in ℓ of Wigner's d^ℓ_{mn}(β), for m ≥ |n| and m − n even."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from .rotations import Spins


class Recursion(NamedTuple):
    """2 cos β e_ℓ = e_{ℓ+1} + b_ℓ e_ℓ + c_ℓ e_{ℓ−1}, where e_ℓ = scale_ℓ d^ℓ. ℓ is from 0."""

    scale: Array
    b: Array
    c: Array


@lru_cache(maxsize=128)
def monic_recursion(spins: Spins, length: int) -> Recursion:
    """The recursion for ``length`` multipoles. Its scale is 1 up to ℓ = m.

    With R_ℓ = √((ℓ² − m²)(ℓ² − n²))/ℓ, Wigner's functions obey
    (2ℓ + 1)(cos β − mn/ℓ(ℓ+1)) d^ℓ = R_{ℓ+1} d^{ℓ+1} + R_ℓ d^{ℓ−1}.
    """
    m, n = spins

    def root(ell: Array) -> Array:
        return np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / np.maximum(ell, 1)

    ell = np.arange(m, length, dtype=float)
    scale = np.ones(length)
    scale[m + 1 :] = np.cumprod(2 * root(ell + 1) / (2 * ell + 1))[:-1]
    b = np.zeros(length)
    b[m:] = 2 * m * n / np.maximum(ell * (ell + 1), 1)
    c = np.zeros(length)
    c[m:] = 4 * root(ell) ** 2 / (4 * ell**2 - 1)
    return Recursion(scale, b, c)


def wigner_table(spins: Spins, angles: Array, lmax: int) -> Array:
    """d^ℓ[ℓ from 0, angle] for angles in radians, to about ℓ² times the rounding."""
    m, n = spins
    scale, b, c = monic_recursion(spins, lmax + 1)
    # For m = 0 the first step reads row −1, so a spare row of zeros comes last.
    table = np.zeros((lmax + 2, len(angles)))
    half = angles / 2
    table[m] = math.comb(2 * m, m + n) ** 0.5 * np.cos(half) ** (m + n) * np.sin(half) ** (m - n)
    twice_cos = 2 * np.cos(angles)
    for ell in range(m, lmax):
        table[ell + 1] = (twice_cos - b[ell]) * table[ell] - c[ell] * table[ell - 1]
    return table[:-1] / scale[:, None]
