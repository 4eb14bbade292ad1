"""Between series in Wigner's d^ℓ_{mn} and their values at the nodes of a grid, in O(N log N).

Each way has three steps: `rotations`, `multipole` and `cosines`. Arrays are [ℓ from 0, lane] or
[node, lane], and `WIDTH` transforms are done at once, one in each lane. A transform keeps its
working memory from one call to the next, so each thread needs its own.
"""

from functools import lru_cache
from typing import NamedTuple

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
    """Sums series in Wigner functions at the nodes of a grid.

    :param length: The number of multipoles, from ℓ=0. The grid has no fewer nodes.
    :param grid: The nodes.
    :param tolerance: The error allowed, as a fraction of the largest value.
    """

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length = length
        self._grid = grid
        self._to_cosines = legendre_to_cosines(rounded(length), points_needed(tolerance))
        self._work = empty_vectors(max(self._to_cosines.size, grid.size))

    def __call__(self, total: WignerSum, spectra: Array, series: Array) -> Array:
        """The sum for these spectra and series as [node, lane], valid until the next call."""
        to_legendre(total.plan, spectra, series, self._work)
        self._to_cosines.multiply(self._work, self._length)
        values = self._work[: self._grid.size]
        values[0] /= 2  # the matrix doubles the constant term
        values[self._length :] = 0  # it also leaves its working there
        if total.is_odd:
            self._sum_derivative(values)
        else:
            self._grid.to_values(values)
        return values

    def _sum_derivative(self, series: Array) -> None:
        """Replace a cosine series by its derivative in β at the M nodes.

        That of cos kβ is −k sin kβ, and at the i-th smallest node sin kβ = (−1)^i cos (M − k)β.
        """
        k = np.arange(1, len(series))[:, None]
        series[1:] = (-k * series[1:])[::-1]
        series[0] = 0
        self._grid.to_values(series)
        odd_nodes = self._grid.order[1::2]
        series[odd_nodes] *= -1


class FromAngles:
    """∫ sin β dβ d^ℓ(β) f(β), for any even m − n. The arguments are those of `ToAngles`.

    Put f into ``values[node, lane]`` before each call, which overwrites it.
    """

    def __init__(self, length: int, grid: CosineGrid, tolerance: float) -> None:
        self._length = length
        self._grid = grid
        points = points_needed(tolerance)
        self._to_legendre = cosines_to_legendre(rounded(length), grid.size, points)
        self._work = empty_vectors(self._to_legendre.size)
        self.values = self._work[: grid.size]

    def __call__(self, total: WignerSum, spectra: Array, lanes: Array, out: Array) -> None:
        """The transpose of `ToAngles`: add ∫ f × each ℓ's part of the sum to ``out[ℓ, lane]``."""
        nodes = self._grid.size
        # The cosine series of f is 2/M times its sums over the M nodes, and half that for k=0.
        # The 2/M goes with the spectra, which are fewer numbers.
        self._grid.to_sums(self.values)
        self.values[0] /= 2
        self._to_legendre.multiply(self._work, nodes)
        add_integrals(total.plan, spectra * (2 / nodes), lanes, self._work, out)

    def integrals(self, *spins: Spins) -> Array:
        """∫ f d^ℓ as [ℓ, lane], with one pair of spins for all the lanes or one for each."""
        plain = plain_sum(spins, self._length)
        lanes = ONE_LANE if len(spins) > 1 else ALL_LANES
        integrals = zero_vectors(self._length)
        self(plain.total, plain.spectrum, lanes, integrals)
        return integrals


class PlainSum(NamedTuple):
    """A `WignerSum` whose factors are 1, and the spectrum [1, ℓ] that cancels its ℓ + ½."""

    total: WignerSum
    spectrum: Array


@lru_cache(maxsize=16)
def plain_sum(spins: tuple[Spins, ...], length: int) -> PlainSum:
    """Σ_index Σ_ℓ series[index, ℓ] d^ℓ_spins[index], for ``length`` multipoles from ℓ=0."""
    terms = [(each, index) for index, each in enumerate(spins)]
    total = WignerSum(terms, np.ones((len(spins), length)))
    ell = np.arange(length)
    return PlainSum(total, spectrum=1 / (ell[None] + 0.5))
