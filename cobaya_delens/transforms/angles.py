"""Between series in Wigner's d^ℓ_{mn} and their values at the nodes of a grid, in O(N log N).

Each way has three steps: `rotations`, `multipole` and `cosines`. Arrays are [ℓ from 0, lane] or
[node, lane], and `WIDTH` transforms are done at once, one in each lane. A transform keeps its
working memory from one call to the next, so each thread needs its own.
"""

from functools import lru_cache

import numpy as np

from ..base.types import Array
from .cosines import CosineGrid
from .multipole import cosines_to_legendre, legendre_to_cosines, points_needed
from .rotations import Spins, WignerSum, add_integrals, rounded, to_legendre
from .vectors import WIDTH, empty_vectors, zero_vectors

#: For each lane, a series that is 1 there at every ℓ, and 0 in the other lanes.
ONE_LANE = np.identity(WIDTH)[:, None]
#: For any index, a series that is 1 in all lanes.
ALL_LANES = np.ones(ONE_LANE.shape)


class ToAngles:
    """Sums series of ``length`` multipoles at the nodes, of which there are no fewer."""

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length, self._grid = length, grid
        self._matrix = legendre_to_cosines(rounded(length), points_needed(tolerance))
        self._work = empty_vectors(max(self._matrix.size, grid.size))

    def __call__(self, total: WignerSum, spectra: Array, series: Array) -> Array:
        """The sum for these spectra and series at the nodes, valid until the next call."""
        to_legendre(total.plan, spectra, series, self._work)
        self._matrix.multiply(self._work, self._length)
        values = self._work[: self._grid.size]
        values[0] /= 2
        values[self._length :] = 0
        if total.is_odd:
            # The derivative of cos kβ is −k sin kβ, which at node i is ∓k cos (M − k)β.
            values[1:] = (values[1:] * -np.arange(1, len(values))[:, None])[::-1]
            values[0] = 0
        self._grid.to_values(values)
        if total.is_odd:
            values[self._grid.order[1::2]] *= -1
        return values


class FromAngles:
    """∫ sin β dβ d^ℓ(β) f(β) for the first ``length`` multipoles, and any even m − n.

    Put f into ``values[node, lane]`` before each call, which overwrites it.
    """

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length, self._grid = length, grid
        self._matrix = cosines_to_legendre(rounded(length), grid.size, points_needed(tolerance))
        self._work = empty_vectors(self._matrix.size)
        self.values = self._work[: grid.size]

    def __call__(self, total: WignerSum, spectra: Array, lanes: Array, out: Array) -> None:
        """The transpose of `ToAngles`: add ∫ f × each ℓ's part of the sum to ``out[ℓ, lane]``."""
        self._grid.to_sums(self.values)
        self.values[0] /= 2
        self._matrix.multiply(self._work, len(self.values))
        add_integrals(total.plan, spectra * (2 / len(self.values)), lanes, self._work, out)

    def integrals(self, *spins: Spins) -> Array:
        """∫ f d^ℓ as [ℓ, lane], with one pair of spins for all the lanes or one for each."""
        out, lanes = zero_vectors(self._length), ONE_LANE if len(spins) > 1 else ALL_LANES
        self(*plain_sum(spins, self._length), lanes, out)
        return out


@lru_cache(maxsize=16)
def plain_sum(spins: tuple[Spins, ...], length: int) -> tuple[WignerSum, Array]:
    """A sum and a spectrum that give Σ_index Σ_ℓ series[index, ℓ] d^ℓ_spins[index]."""
    terms = [(each, index) for index, each in enumerate(spins)]
    return WignerSum(terms, np.ones((len(spins), length))), 1 / (np.arange(length)[None] + 0.5)
