"""The response R_L of a quadratic estimator, whose inverse is its noise, on the full sky.

With ξ_{mn}[a] = Σ (2ℓ+1)/4π a_ℓ d^ℓ_{mn}, u_σ^s = √[(ℓ − σs)(ℓ + σs + 1)] and σ, τ = ±1, every
response is a sum of two bilinear forms:

    S^{st}[a, b] = (π/2) L(L+1) Σ_στ ∫ ξ_{st}[a] ξ_{−s−σ,−t−τ}[b u_σ^s u_τ^t] d^L_{στ}
    G^{st}[a, b] = (π/2) L(L+1) Σ_στ ∫ ξ_{s,t+τ}[a u_τ^t] ξ_{−s−σ,−t}[b u_σ^s] d^L_{σ,−τ}

S is the square of one term of the lensing response, and G the product of its two terms.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base.deflection import laplacian
from ..base.types import LMIN, Array
from ..transforms.angles import ONE_LANE, FromAngles, ToAngles
from ..transforms.cosines import CosineGrid, cosine_grid
from ..transforms.rotations import Spins, WignerSum
from ..transforms.vectors import WIDTH

#: A response below this fraction of its terms is taken as zero. Their rounding error is 2e-13.
_ROUNDING = 1e-11

#: At low L the terms cancel to 1e-7 of their size, so the transforms must be exact to rounding.
_TOLERANCE = 1e-15


class _Correlation(NamedTuple):
    """One ξ: its ``spins`` (m, n) with m ≥ |n|, its ``row`` among those, and its sign."""

    spins: Spins
    row: int
    sign: int


class _Product(NamedTuple):
    """``weight`` times two ξ. It is integrated with d_{11} if ``is_same``, else with d_{1,−1}."""

    weight: float
    first: _Correlation
    second: _Correlation
    is_same: bool


class EstimatorResponse:
    """R_L as a sum of S and G, of arrays for ℓ = 0 … ``lmax``. Each distinct ξ is computed once."""

    def __init__(self, lmax: int) -> None:
        self._lmax = lmax
        self._rows: dict[Spins, list[Array]] = defaultdict(list)
        self._products: list[_Product] = []

    def add_square(self, s: int, t: int, a: Array, b: Array, weight: float = 1.0) -> None:
        """Add ``weight`` × S^{st}[a, b]."""
        for sigma, tau in product((1, -1), repeat=2):
            raised = b * (self._ladder(sigma * s) * self._ladder(tau * t))
            first = self._correlation(s, t, a)
            second = self._correlation(-s - sigma, -t - tau, raised)
            self._products.append(_Product(weight, first, second, is_same=sigma == tau))

    def add_product(self, s: int, t: int, a: Array, b: Array, weight: float = 1.0) -> None:
        """Add ``weight`` × G^{st}[a, b]."""
        for sigma, tau in product((1, -1), repeat=2):
            first = self._correlation(s, t + tau, a * self._ladder(tau * t))
            second = self._correlation(-s - sigma, -t, b * self._ladder(sigma * s))
            self._products.append(_Product(weight, first, second, is_same=sigma != tau))

    def _ladder(self, spin: int) -> Array:
        return np.sqrt(np.maximum(laplacian(self._lmax, False) - spin * (spin + 1), 0))

    def _correlation(self, m: int, n: int, values: Array) -> _Correlation:
        # d_{mn} = (−1)^{m−n} d_{nm} = (−1)^{m−n} d_{−m,−n}
        flip = -1 if (m - n) % 2 else 1
        sign = 1
        if abs(m) < abs(n):
            m, n = n, m
            sign *= flip
        if m < 0:
            m, n = -m, -n
            sign *= flip
        rows = self._rows[m, n]
        row = next((i for i, known in enumerate(rows) if np.array_equal(known, values)), len(rows))
        if row == len(rows):
            rows.append(values)
        return _Correlation((m, n), row, sign)

    def _correlations(self, grid: CosineGrid) -> dict[tuple[Spins, int], Array]:
        """Each ξ at the nodes, by its spins and its row."""
        to_angles = ToAngles(self._lmax + 1, grid, _TOLERANCE)
        found: dict[tuple[Spins, int], Array] = {}
        keys = [(spins, row) for spins, rows in self._rows.items() for row in range(len(rows))]
        scale = np.full((1, self._lmax + 1), 0.5 / np.pi)
        for parity in (0, 1):
            alike = [key for key in keys if sum(key[0]) % 2 == parity]
            for group in (alike[first : first + WIDTH] for first in range(0, len(alike), WIDTH)):
                terms = [(spins, lane) for lane, (spins, _) in enumerate(group)]
                factors = np.array([self._rows[spins][row] for spins, row in group])
                values = to_angles(WignerSum(terms, factors), scale, ONE_LANE)
                found.update(zip(group, values.T.copy(), strict=False))
        return found

    def noise(self, last: int) -> Array:
        """1/R_L for L = 0 … ``last``, and inf where no pair of modes responds."""
        # The product of two series ends at 2 lmax, so this grid is exact.
        reach = min(last, 2 * self._lmax)
        grid = cosine_grid(2 * self._lmax + 1)
        sums = self._correlations(grid)
        back = FromAngles(reach + 1, grid, _TOLERANCE)
        integrands = np.zeros((WIDTH, grid.size))
        size = np.zeros(grid.size)
        for weight, first, second, is_same in self._products:
            term = weight * first.sign * second.sign * sums[first.spins, first.row]
            term *= sums[second.spins, second.row]
            integrands[0 if is_same else 1] += term
            size += np.abs(term)
        back.values[:] = integrands.T
        integral = back.integrals((1, 1), (1, -1)).sum(axis=1)
        rounding = _ROUNDING * np.pi * np.mean(size * np.sin(grid.angles))
        found = LMIN + np.flatnonzero(integral[LMIN:] > rounding)
        noise = np.full(last + 1, np.inf)
        noise[found] = 2 / (np.pi * found * (found + 1.0) * integral[found])
        return noise
