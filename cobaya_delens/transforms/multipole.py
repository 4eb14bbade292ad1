"""Between Legendre and cosine series in O(N), by the fast multipole method.

With Λ(z) = Γ(z + ½)/Γ(z + 1), and sums over every other index from the diagonal on,

    P_j(cos β) = Σ_{i ≤ j} (2 − δ_i0)/π Λ((j − i)/2) Λ((j + i)/2) cos iβ,
    cos jβ = Σ_{i ≤ j} −j (i + ½)/((j + i + 1)(j − i)) Λ((j − i − 2)/2) Λ((j + i − 1)/2) P_i(cos β),

where the second has √π/(2Λ(j)) on its diagonal (Alpert & Rokhlin 1991). Both matrices are smooth
away from the diagonal. So the indices are grouped in a binary tree of boxes, and between boxes that
do not touch, the matrix is interpolated from a few points in each.

Arrays are [index from 0, lane]. The steps are ordered so that none overwrites what is still needed.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..base.types import Array
from .jit import compiled_in_place
from .vectors import load, prefetch, repeated, store

#: The rows, all even or all odd, that `_add_products` sums at once. AVX2 has no room for eight.
_ROWS = 4
#: It waits for memory more than it computes, so it asks for the entries this many vectors ahead.
_AHEAD = 32

#: A matrix as a function of its row i and its column j, which need not be whole numbers.
Entries = Callable[[Array, Array], Array]


@lru_cache
def points_needed(tolerance: float) -> int:
    """The interpolation points in a box. With n of them, the error is below (3 + √8)^−n."""
    return _ROWS * math.ceil(-math.log(tolerance, 3 + math.sqrt(8)) / _ROWS)


def _gamma_ratio(z: Array) -> Array:
    """Λ(z), by its asymptotic series where the two gamma functions would lose digits."""
    w = np.maximum(z, 20) + 0.25
    terms, small = [180323 / 2**27, -671 / 2**19, 21 / 2**13, -1 / 64, 1], z[z < 20]
    series = np.polyval(terms, 1 / w**2) / np.sqrt(w)
    series[z < 20] = special.gamma(small + 0.5) / special.gamma(small + 1)
    return series


def _cosines_of_legendre(i: Array, j: Array) -> Array:
    return 2 / np.pi * _gamma_ratio(np.abs(j - i) / 2) * _gamma_ratio(np.abs(j + i) / 2)


def _legendre_of_cosines(i: Array, j: Array) -> Array:
    """Divided by i + ½, which turns the coefficient of P_i into the integral with it."""
    gap, total = np.maximum(j - i, 2), np.maximum(j + i, 1)
    above = -j / ((total + 1) * gap) * _gamma_ratio(gap / 2 - 1) * _gamma_ratio((total - 1) / 2)
    diagonal = np.sqrt(np.pi) / ((2 * np.abs(i) + 1) * _gamma_ratio(np.abs(i)))
    return np.where(j > i, above, np.where(i == 0, 2.0, diagonal))


def _interpolation(points: Array, x: Array) -> Array:
    """The matrix [x, point] that interpolates from the points to −1 ≤ x ≤ 1."""
    at_points = chebyshev.chebvander(points, len(points) - 1)
    return chebyshev.chebvander(x, len(points) - 1) @ np.linalg.inv(at_points)


class TriangularMatrix:
    """The product with entries(i, j), for j − i = 0, 2, 4, …, as a list of small dense products.

    All of them work in place, in one array that holds the series and then the points of each box.
    Each point is there twice, for the even indices and for the odd ones, since those never mix.
    """

    def __init__(self, entries: Entries, rows: int, columns: int, points: int) -> None:
        self._entries, self._points = entries, chebyshev.chebpts1(points)
        self._values: list[Array] = []
        # A box takes ``span`` rows. The smallest hold twice as many indices, for the least work.
        span, width, children = 2 * points, 4 * points, 0
        # Each box reads the next ones, so one of zeros follows the last.
        zeros = -(-columns // width) * width
        self._series_end = self.size = zeros + width
        spreading = _interpolation(self._points, (2 * np.arange(span) + 1) / span - 1)
        up, across, down = [], [self._neighbours(rows, width)], []
        while (boxes := -(-columns // width)) > 2:
            box = np.arange(boxes + 1)
            own, parts = self.size + span * box, children + 2 * span * box
            up.append(self._products(spreading.T.repeat(2, axis=0), own, np.r_[parts[:-1], zeros]))
            box = box[(box < boxes - 2) & (box * width < rows)]
            # A box takes those that it does not touch, but that its parent's next neighbour holds.
            for each, others in ((box[0::2], (2, 3)), (box[1::2], (2,))):
                blocks = self._distant(each, others, width)
                across.append(self._products(blocks, own[each], own[each + 2]))
            down.append(self._products(spreading.repeat(2, axis=0), parts[box], own[box], True))
            spreading = _interpolation(self._points, np.r_[self._points - 1, self._points + 1] / 2)
            children, width, self.size = own[0], 2 * width, own[-1] + span
        self._program = np.concatenate(up + across + down[::-1]), np.concatenate(self._values)
        del self._values

    def multiply(self, work: Array, given: int) -> None:
        """Replace the first ``given`` rows by the product. ``work`` needs at least `size` rows."""
        work[given : self._series_end] = 0
        _add_products(*self._program, work)

    def _products(self, blocks: Array, targets: Any, sources: Any, adds: bool = False) -> Array:
        """The steps for target = block @ source, or +=, with one block for all or one for each.

        Row r of a block acts on every other row of the source, from r mod 2 on.
        """
        (*_, height, width), start = blocks.shape, sum(map(len, self._values))
        starts = start + height // _ROWS * width * np.arange(len(targets)) * (blocks.ndim == 3)
        first_rows = np.flatnonzero(np.arange(height) % (2 * _ROWS) < 2)  # 0, 1, 8, 9, …
        entries = starts[:, None] + width * np.arange(len(first_rows))
        rows, columns = targets[:, None] + first_rows, sources[:, None] + first_rows % 2
        fields = np.broadcast_arrays(entries, width, rows, columns, adds)
        self._values.append(blocks.reshape(-1, _ROWS, 2 * width).swapaxes(1, 2).reshape(-1, _ROWS))
        return np.stack(fields, axis=-1).reshape(-1, len(fields)).astype(np.int32)

    def _neighbours(self, rows: int, width: int) -> Array:
        """The exact entries, from the diagonal to the end of the next box."""
        products, row = [], np.arange(2 * _ROWS, dtype=float)[:, None]
        for skipped in range(0, width, len(row)):
            first = np.arange(skipped, rows, width)
            i = first[:, None, None] + row
            j = first[:, None, None] + row % 2 + np.arange(0, 2 * width - skipped, 2)
            blocks = self._entries(*np.broadcast_arrays(i, j)) * (j >= i)
            products.append(self._products(blocks, first, first))
        # In the order of their rows, each overwrites only what no later one reads.
        return (steps := np.concatenate(products))[np.argsort(steps[:, 2])]

    def _distant(self, boxes: np.ndarray, others: tuple[int, ...], width: int) -> Array:
        """The entries between the points of each box and of those that are ``others`` above it."""
        at = width * (self._points + 1) / 2 - 1
        first = width * boxes[:, None, None] + np.arange(2 * len(at))[:, None] % 2
        i, j = first + at.repeat(2)[:, None], first + np.hstack([at + width * n for n in others])
        return self._entries(*np.broadcast_arrays(i, j))


@compiled_in_place
def _add_products(products: np.ndarray, values: Array, work: Array) -> None:
    for start, width, target, source, adds in products:
        a = b = c = d = repeated(0.0)
        for column in range(width):
            entries, x = values[np.uint64(start + column)], load(work, source + 2 * column)
            prefetch(entries, _AHEAD)
            a, b = a + repeated(entries[0]) * x, b + repeated(entries[1]) * x
            c, d = c + repeated(entries[2]) * x, d + repeated(entries[3]) * x
        for i, total in enumerate((a, b, c, d)):
            store(work, target + 2 * i, total + load(work, target + 2 * i) if adds else total)


@lru_cache(maxsize=8)
def legendre_to_cosines(length: int, points: int) -> TriangularMatrix:
    """For a Legendre series of this length. The constant term comes out doubled."""
    return TriangularMatrix(_cosines_of_legendre, length, length, points)


@lru_cache(maxsize=8)
def cosines_to_legendre(length: int, cosines: int, points: int) -> TriangularMatrix:
    """The first ``length`` integrals ∫ sin β dβ P_ℓ f, from the cosine series of f."""
    return TriangularMatrix(_legendre_of_cosines, length, max(cosines, length), points)
