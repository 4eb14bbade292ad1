"""Between Legendre and cosine series in O(N), by the fast multipole method.

With Λ(z) = Γ(z + ½)/Γ(z + 1), and sums over every other index from the diagonal on,

    P_j(cos β) = Σ_{i ≤ j} (2 − δ_i0)/π Λ((j − i)/2) Λ((j + i)/2) cos iβ,
    cos jβ = Σ_{i ≤ j} −j (i + ½)/((j + i + 1)(j − i)) Λ((j − i − 2)/2) Λ((j + i − 1)/2) P_i(cos β),

where the second has √π/(2Λ(j)) on its diagonal (Alpert & Rokhlin 1991). Both matrices are smooth
away from the diagonal. So the indices are grouped in a binary tree of boxes, and between boxes that
do not touch, the matrix is interpolated from a few points in each.

Arrays are [index from 0, lane].
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..base.types import Array
from .jit import compiled
from .vectors import empty_vectors, load, repeated, store

#: The rows that `_add_products` holds in registers. The points of a box are a multiple of it.
_ROWS = 4

#: A matrix as a function of its row i and its column j, which need not be whole numbers.
Entries = Callable[[Array, Array], Array]


@lru_cache
def points_needed(tolerance: float) -> int:
    """The interpolation points in a box. With n of them, the error is below (3 + √8)^−n."""
    return _ROWS * math.ceil(-math.log(tolerance) / math.log(3 + math.sqrt(8)) / _ROWS)


def _gamma_ratio(z: Array) -> Array:
    """Λ(z), by its asymptotic series where the two gamma functions would lose digits."""
    w = np.maximum(z, 20) + 0.25
    series = np.polyval([180323 / 2**27, -671 / 2**19, 21 / 2**13, -1 / 64, 1], w**-2) / np.sqrt(w)
    small = z[z < 20]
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

    All of them work in one array. It holds the input; then two sets of points for each box, with
    the input that is gathered there and the output that is to be spread from there; and from the
    row ``output`` on, the output.
    """

    def __init__(self, entries: Entries, rows: int, columns: int, points: int) -> None:
        self._entries, self._rows = entries, rows
        #: The smallest boxes hold ``leaf`` even or odd indices, which makes the work least.
        self._points, self._leaf = chebyshev.chebpts1(points), 2 * points
        leaves = -(-columns // (2 * self._leaf))
        # Each leaf reads the next one, so one of zeros follows the last.
        self._free = 2 * self._leaf * (leaves + 1)
        boxes = [-(-leaves // 2**level) for level in range(leaves.bit_length())]
        boxes = [count for count in boxes if count > 2]
        self.output = self._free + 4 * points * sum(count + 1 for count in boxes)
        self._padding = np.zeros(0, int)
        self._input_end = self._free
        self._products: list[np.ndarray] = []
        self._values: list[Array] = []
        for parity in (0, 1):
            self._add_neighbours(parity)
            self._add_distant_boxes(parity, boxes)
        # The products that read the input go first, and in its order: it is then fetched only once.
        products = np.concatenate(self._products)
        order = np.argsort(products[:, 4].clip(max=self._input_end), kind="stable")
        self._program = products[order], np.concatenate(self._values)
        del self._products, self._values

    def workspace(self, given: int, wanted: int = 0) -> Array:
        """That array, for an input of ``given`` rows, with room for ``wanted`` rows of output."""
        work = empty_vectors(self.output + max(self._rows + 2 * self._leaf, wanted))
        work[given : self._input_end] = work[self._padding] = 0
        return work

    def multiply(self, work: Array) -> None:
        """Set the output from the input, which stays as it is."""
        _add_products(*self._program, work)

    def _add(
        self, blocks: Array, targets: Any, sources: Any, strides: tuple, adds: bool = False
    ) -> None:
        """Append target = block @ source, or +=, with one block for all or one for each."""
        (*_, height, width), (step, jump) = blocks.shape, strides
        start = sum(map(len, self._values))
        starts = start + height * width * np.arange(len(targets)) * (blocks.ndim == 3)
        first_rows = np.arange(0, height, _ROWS)
        entries, rows = starts[:, None] + width * first_rows, targets[:, None] + step * first_rows
        fields = np.broadcast_arrays(entries, width, rows, step, sources[:, None], jump, adds)
        self._products.append(np.stack(fields, axis=-1).reshape(-1, len(fields)).astype(np.int32))
        self._values.append(blocks.reshape(-1, _ROWS, width).transpose(0, 2, 1).ravel())

    def _add_neighbours(self, parity: int) -> None:
        """The exact entries, from the diagonal to the end of the next leaf."""
        for skipped in range(0, self._leaf, _ROWS):
            first = np.arange(parity + 2 * skipped, self._rows, 2 * self._leaf)
            i = first[:, None, None] + 2.0 * np.arange(_ROWS)[:, None]
            j = first[:, None, None] + 2.0 * np.arange(2 * self._leaf - skipped)
            blocks = self._entries(*np.broadcast_arrays(i, j)) * (j >= i)
            self._add(blocks, self.output + first, first, (2, 2))

    def _add_distant_boxes(self, parity: int, boxes_by_level: list[int]) -> None:
        """Gather the input up the tree, cross to the distant boxes, and spread the output down."""
        points, count = self._points, len(self._points)
        spreading = _interpolation(points, (2 * np.arange(self._leaf) + 1) / self._leaf - 1)
        inputs, outputs, stride, width = parity, self.output + parity, 2, 2 * self._leaf
        on_the_way_down = []
        for boxes in boxes_by_level:
            box, span = np.arange(boxes), stride * len(spreading)
            gathered, pending = self._free, self._free + count * (boxes + 1)
            self._free = pending + count * (boxes + 1)
            # Likewise a box of zeros follows the last.
            self._padding = np.append(self._padding, gathered + count * boxes + np.arange(count))
            self._add(spreading.T, gathered + count * box, inputs + span * box, (1, stride))
            box = box[(box < boxes - 2) & (box * width < self._rows)]
            # A box takes those that it does not touch, but that its parent's next neighbour holds.
            for own, others in ((box[0::2], (2, 3)), (box[1::2], (2,))):
                i = parity - 1 + width * (own[:, None] + (points + 1) / 2)
                j = np.hstack([i + width * other for other in others])
                blocks = self._entries(*np.broadcast_arrays(i[:, :, None], j[:, None, :]))
                self._add(blocks, pending + count * own, gathered + count * (own + 2), (1, 1))
            on_the_way_down.append((spreading, outputs + span * box, pending + count * box, stride))
            spreading = _interpolation(points, np.concatenate([points - 1, points + 1]) / 2)
            inputs, outputs, stride, width = gathered, pending, 1, 2 * width
        for spreading, targets, sources, stride in reversed(on_the_way_down):
            self._add(spreading, targets, sources, (stride, 1), adds=True)


@compiled
def _add_products(products: np.ndarray, values: Array, work: Array) -> None:
    for index in range(len(products)):
        start, width, target, step, source, jump, adds = products[index]
        a = b = c = d = repeated(0.0)
        if adds:
            a, b = load(work, target), load(work, target + step)
            c, d = load(work, target + 2 * step), load(work, target + 3 * step)
        for column in range(width):
            x, entry = load(work, source + column * jump), start + _ROWS * column
            a = a + repeated(values[np.uint64(entry)]) * x
            b = b + repeated(values[np.uint64(entry + 1)]) * x
            c = c + repeated(values[np.uint64(entry + 2)]) * x
            d = d + repeated(values[np.uint64(entry + 3)]) * x
        store(work, target, a)
        store(work, target + step, b)
        store(work, target + 2 * step, c)
        store(work, target + 3 * step, d)


@lru_cache(maxsize=8)
def legendre_to_cosines(length: int, points: int) -> TriangularMatrix:
    """For a Legendre series of this length. The constant term comes out doubled."""
    return TriangularMatrix(_cosines_of_legendre, length, length, points)


@lru_cache(maxsize=8)
def cosines_to_legendre(length: int, cosines: int, points: int) -> TriangularMatrix:
    """The first ``length`` integrals ∫ sin β dβ P_ℓ f, from the cosine series of f."""
    return TriangularMatrix(_legendre_of_cosines, length, cosines, points)
