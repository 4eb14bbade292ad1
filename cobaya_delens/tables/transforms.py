"""Between series in Wigner's d^ℓ_{mn} and their values at the nodes of a grid, in O(N log N).

Each way has three steps: `rotations`, `multipole` and `cosines`. Arrays are [ℓ from 0, lane] or
[node, lane], and `WIDTH` transforms are done at once, one in each lane. A transform keeps its
working memory from one call to the next, so each thread needs its own.
"""

from collections.abc import Iterable

import numpy as np

from ..base.types import Array
from .cosines import CosineGrid
from .multipole import cosines_to_legendre, legendre_to_cosines, points_needed
from .rotations import Spins, add_legendre_series, add_wigner_integrals, sweeps
from .vectors import WIDTH, zero_vectors

#: For each lane, a series that is 1 there at every ℓ, and 0 in the other lanes.
ONE_LANE = np.identity(WIDTH)[:, None]

#: Lengths are rounded up to a multiple of this, so that similar ones share their tables.
_ROUNDING = 96


def _rounded(length: int) -> int:
    return -(-length // _ROUNDING) * _ROUNDING


class ToAngles:
    """Sums series of ``length`` multipoles at the nodes, of which there are no fewer."""

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length, self._grid = length, grid
        self._matrix = matrix = legendre_to_cosines(_rounded(length), points_needed(tolerance))
        self._work = matrix.workspace(length, len(grid.angles))

    def __call__(self, terms: Iterable[tuple[Spins, Array, Array]]) -> Array:
        """Σ_term Σ_ℓ (ℓ + ½) factors[ℓ] series[ℓ, lane] d^ℓ_spins(β), valid until the next call.

        Each term is (spins, factors, series), and m − n must be even in all or odd in all.
        """
        for index, (spins, factors, series) in enumerate(terms):
            rotations = sweeps(spins, _rounded(self._length))
            add_legendre_series(*rotations, factors, series, self._work, index == 0)
        self._matrix.multiply(self._work)
        values = self._work[self._matrix.output :][: len(self._grid.angles)]
        values[0] /= 2
        values[self._length :] = 0
        if is_odd := sum(spins) % 2:
            # The derivative of cos kβ is −k sin kβ, which at node i is ∓k cos (M − k)β.
            values[1:] = (values[1:] * -np.arange(1, len(values))[:, None])[::-1]
            values[0] = 0
        self._grid.to_values(values)
        if is_odd:
            values[self._grid.order[1::2]] *= -1
        return values


class FromAngles:
    """∫ sin β dβ d^ℓ(β) f(β) for the first ``length`` multipoles, and any even m − n.

    Put f into ``values[node, lane]``, `transform` it, and take the integrals.
    """

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length, self._grid = length, grid
        columns = max(len(grid.angles), _rounded(length))
        self._matrix = cosines_to_legendre(_rounded(length), columns, points_needed(tolerance))
        self._work = self._matrix.workspace(len(grid.angles))
        self.values = self._work[: len(grid.angles)]

    def transform(self) -> None:
        """Find the integrals with P_ℓ. This overwrites ``values``."""
        self._grid.to_sums(self.values)
        self.values[0] /= 2
        self._matrix.multiply(self._work)

    def add_integrals(self, spins: Spins, factors: Array, total: Array) -> None:
        """Add factors[ℓ] times the integrals to ``total[ℓ, lane]``. They are zero below ℓ = m."""
        rotations = sweeps(spins, _rounded(self._length))
        legendre = self._work[self._matrix.output :]
        add_wigner_integrals(*rotations, factors * (2 / len(self.values)), legendre, total)

    def integrals(self, spins: Spins, lmin: int = 0) -> Array:
        """The integrals as a new array, with zeros below ``lmin``."""
        total = zero_vectors(self._length)
        self.add_integrals(spins, np.ones(self._length), total)
        total[:lmin] = 0
        return total
