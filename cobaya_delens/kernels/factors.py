"""The two factors of δK = U Fᵀ on a grid of angles: as tables, or applied without one."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.threads import thread_count, threaded_map
from ..base.types import CHANNELS, LMIN, Array
from ..tables import wigner
from ..tables.jit import FIRST_OUTER, LANES
from ..tables.quadrature import Grid
from . import integrand, sweeps


def deflection_power(pp: Array, flat: bool = False) -> Array:
    """(2L+1) L(L+1) C_L^φφ/4π for L from 0: each L's share of the mean squared deflection."""
    lmax = len(pp) - 1
    return integrand.measure(lmax, flat) * integrand.laplacian(lmax, flat) * pp / (2 * np.pi)


def _sweep(loop: Callable[..., Any], grid: Grid, lmax: int, *arguments: Any) -> list[Any]:
    """Run one of the loops of `sweeps` over a grid, with the nodes shared among the threads."""
    groups = len(grid.angles) // LANES
    parts = min(thread_count(), groups)
    edges = [LANES * (groups * part // parts) for part in range(parts + 1)]
    common = (grid.angles, wigner.recursion_table(lmax), grid.flat, *arguments)
    return threaded_map(lambda nodes: loop(*nodes, *common), list(pairwise(edges)))


def outer_table(grid: Grid, lmax: int, channel: str) -> Array:
    """U[ℓ, node]: the channel's outer function times the weights; ℓ from 0, zero below `LMIN`."""
    table = np.empty((1, lmax + 1, len(grid.angles)))
    index = FIRST_OUTER + CHANNELS.index(channel)
    _sweep(sweeps.tabulate_functions, grid, lmax, index, np.arange(lmax + 1), table)
    table[0, :LMIN] = 0
    table *= grid.weights
    return table[0]


@dataclass(frozen=True, eq=False)
class Factors:
    """A grid with one potential's σ² and A₂ on it, as the rows of ``correlations``."""

    grid: Grid
    correlations: Array

    @classmethod
    def of(cls, pp: Array, grid: Grid) -> "Factors":
        """The factors for a raw, dimensionless ``pp`` indexed by L from 0."""
        correlations = np.empty((2, len(grid.angles)))
        _sweep(sweeps.deflection, grid, len(pp) - 1, deflection_power(pp, grid.flat), correlations)
        return cls(grid, correlations)

    def __getitem__(self, nodes: slice | np.ndarray) -> "Factors":
        return Factors(self.grid[nodes], np.ascontiguousarray(self.correlations[:, nodes]))

    def correction(self, channels: Array, lmax: int) -> Array:
        """δK C up to ``lmax``, for raw C_ℓ indexed [channel, ℓ from 0]."""
        weighted = self._apply_inner(channels, np.empty((0, 0, 0))) * self.grid.weights
        return np.sum(_sweep(sweeps.apply_outer, self.grid, lmax, weighted, lmax), axis=0)

    def inner_table(self, lmax: int, channel: str) -> Array:
        """F[ℓ', node] of one channel; ℓ' from 0."""
        table = np.empty((1, lmax + 1, len(self.grid.angles)))
        self._apply_inner(np.zeros((len(CHANNELS), lmax + 1)), table, CHANNELS.index(channel))
        return table[0]

    def _apply_inner(self, channels: Array, tables: Array, first_channel: int = 0) -> Array:
        """Fᵀ C as [channel, node]; also fills ``tables[channel − first_channel, ℓ', node]``."""
        lmax = channels.shape[1] - 1
        out = np.empty((len(CHANNELS), len(self.grid.angles)))
        inputs = (integrand.coefficient_table(lmax, self.grid.flat), self.correlations, channels)
        _sweep(sweeps.apply_inner, self.grid, lmax, *inputs, out, tables, first_channel)
        return out
