"""The two factors of δK = U Fᵀ on a grid of angles: as tables, or applied without one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..base.threads import in_shares
from ..base.types import CHANNELS, Array
from ..tables import wigner
from ..tables.jit import FIRST_OUTER, FUNCTIONS, LANES
from ..tables.quadrature import Grid
from . import integrand, sweeps


def deflection_power(pp: Array, flat: bool = False) -> Array:
    """(2L+1) L(L+1) C_L^φφ/4π for L from 0: each L's share of the mean squared deflection."""
    return _deflection_weights(len(pp) - 1, flat) * pp


@lru_cache(maxsize=8)
def _deflection_weights(lmax: int, flat: bool) -> Array:
    return integrand.measure(lmax, flat) * integrand.laplacian(lmax, flat) / (2 * np.pi)


def _sweep(loop: Callable[..., Any], grid: Grid, lmax: int, *arguments: Any) -> list[Any]:
    """Run one of the loops of `sweeps` over a grid, with the nodes shared among the threads."""
    common = (grid.angles, wigner.recursion_table(lmax), grid.flat, *arguments)
    return in_shares(
        lambda first, last: loop(LANES * first, LANES * last, *common), len(grid.angles) // LANES
    )


def _first_half(grid: Grid) -> Grid:
    return grid[: len(grid.angles) // 2] if grid.mirrored else grid


def tabulate_outer(grid: Grid, channel: str, table: Array) -> None:
    """Fill ``table[ℓ from 0, node]`` with the channel's outer function: U without the weights."""
    index, ell = FIRST_OUTER + CHANNELS.index(channel), np.arange(len(table))
    _sweep(sweeps.tabulate_functions, grid, len(table) - 1, index, ell, table[None])


def functions_at(grid: Grid, multipoles: np.ndarray) -> Array:
    """All the Wigner or Bessel functions at ascending multipoles, indexed [function, j, node]."""
    table = np.empty((FUNCTIONS, len(multipoles), len(grid.angles)))
    _sweep(sweeps.tabulate_functions, grid, int(multipoles[-1]), 0, multipoles, table)
    return table


@dataclass(frozen=True, eq=False)
class Factors:
    """A grid with one potential's σ² and A₂ on it, as the rows of ``correlations``."""

    grid: Grid
    correlations: Array

    @classmethod
    def of(cls, pp: Array, grid: Grid) -> "Factors":
        """The factors for a raw, dimensionless ``pp`` indexed by L from 0."""
        half, power = _first_half(grid), deflection_power(pp, grid.flat)
        sums = np.empty((4, len(half.angles)))
        _sweep(sweeps.deflection, half, len(pp) - 1, power, sums)
        even, odd = sums[:2], sums[2:]
        if not grid.mirrored:
            return cls(grid, even + odd)
        # d^L_{1,±1}(π − β) = −(−1)^L d^L_{1,∓1}(β)
        alternating = power[0::2].sum() - power[1::2].sum()
        far = [power.sum() + even[1] - odd[1], even[0] - odd[0] - alternating]
        return cls(grid, np.hstack([even + odd, np.fliplr(far)]))

    def __getitem__(self, nodes: slice | np.ndarray) -> "Factors":
        return Factors(self.grid[nodes], np.ascontiguousarray(self.correlations[:, nodes]))

    def correction(self, channels: Array, lmax: int) -> Array:
        """δK C up to ``lmax``, for raw C_ℓ indexed [channel, ℓ from 0]."""
        wanted = sum(1 << index for index, values in enumerate(channels) if values.any())
        values = self._apply_inner(wanted, channels, np.empty((0, 0, 0))) * self.grid.weights
        if self.grid.mirrored:
            near, far = np.hsplit(values, 2)
            values = np.vstack([near, far[:, ::-1]])
        return np.sum(_sweep(sweeps.apply_outer, _first_half(self.grid), lmax, values, lmax), 0)

    def tabulate_inner(self, channel: str, table: Array) -> None:
        """Fill ``table[ℓ' from 0, node]`` with the channel's F."""
        nothing = np.zeros((len(CHANNELS), len(table)))
        self._apply_inner(1 << CHANNELS.index(channel), nothing, table[None])

    def coefficient(self, channel: str, function: int, multipoles: np.ndarray) -> Array:
        """What multiplies function ``function`` of `INDICES` in F, at [multipoles[j], node]."""
        table = np.empty((1, len(multipoles), len(self.grid.angles)))
        tables = integrand.coefficient_table(int(multipoles[-1]), False), self.correlations
        sweeps.tabulate_coefficient(function, CHANNELS.index(channel), multipoles, *tables, table)
        return table[0]

    def _apply_inner(self, wanted: int, channels: Array, table: Array) -> Array:
        lmax = channels.shape[1] - 1
        out = np.empty((len(CHANNELS), len(self.grid.angles)))
        tables = integrand.coefficient_table(lmax, self.grid.flat), self.correlations
        choice = wanted, integrand.functions_of(wanted)
        _sweep(sweeps.apply_inner, self.grid, lmax, *tables, *choice, channels, out, table)
        return out
