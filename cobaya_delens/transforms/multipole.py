"""Between Legendre and cosine series in O(N), by the fast multipole method.

With Λ(z) = Γ(z + ½)/Γ(z + 1), and sums over every other index from the diagonal on,

    P_j(cos β) = Σ_{i ≤ j} (2 − δ_i0)/π Λ((j − i)/2) Λ((j + i)/2) cos iβ,
    cos jβ = Σ_{i ≤ j} −j (i + ½)/((j + i + 1)(j − i)) Λ((j − i − 2)/2) Λ((j + i − 1)/2) P_i(cos β),

where the second has √π/(2Λ(j)) on its diagonal (Alpert & Rokhlin 1991). Both matrices are smooth
away from the diagonal. So the indices are grouped in a binary tree of boxes, and between boxes that
do not touch, the matrix is interpolated from a few points in each.

The product then has three stages. Going *up* the tree, each box gathers the series of its two
halves onto its own points. Going *across*, the matrix takes those to the points of distant boxes,
and acts exactly between neighbours. Going *down*, each box spreads its result over its halves.

Arrays are [index from 0, lane]. The steps are ordered so that none overwrites what is still needed.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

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
    least = -math.log(tolerance, 3 + math.sqrt(8))
    return _ROWS * math.ceil(least / _ROWS)


def _gamma_ratio(z: Array) -> Array:
    """Λ(z), by its asymptotic series in z + ¼ where the two gamma functions would lose digits."""
    shifted = np.maximum(z, 20) + 0.25
    coefficients = [180323 / 2**27, -671 / 2**19, 21 / 2**13, -1 / 64, 1]
    ratio = np.polyval(coefficients, 1 / shifted**2) / np.sqrt(shifted)
    is_small = z < 20
    ratio[is_small] = special.gamma(z[is_small] + 0.5) / special.gamma(z[is_small] + 1)
    return ratio


def _cosines_of_legendre(i: Array, j: Array) -> Array:
    """The coefficient of cos iβ in P_j, doubled for i = 0."""
    return 2 / np.pi * _gamma_ratio(np.abs(j - i) / 2) * _gamma_ratio(np.abs(j + i) / 2)


def _legendre_of_cosines(i: Array, j: Array) -> Array:
    """∫ sin β dβ P_i cos jβ, which is the coefficient of P_i divided by i + ½."""
    # The limits only keep the formula finite where it is not used.
    gap = np.maximum(j - i, 2)
    total = np.maximum(j + i, 1)
    above = -j / ((total + 1) * gap) * _gamma_ratio(gap / 2 - 1) * _gamma_ratio((total - 1) / 2)
    diagonal = np.sqrt(np.pi) / ((2 * np.abs(i) + 1) * _gamma_ratio(np.abs(i)))
    diagonal = np.where(i == 0, 2.0, diagonal)
    return np.where(j > i, above, diagonal)


def _interpolation(points: Array, x: Array) -> Array:
    """The matrix [x, point] that interpolates from the points to −1 ≤ x ≤ 1."""
    degree = len(points) - 1
    at_points = chebyshev.chebvander(points, degree)
    return chebyshev.chebvander(x, degree) @ np.linalg.inv(at_points)


class _Products(NamedTuple):
    """Small dense products, each of which makes `_ROWS` rows of the working array.

    Each field has a value for every product, or one for all. The rows of a target and of a source
    are every other one, from the first that is given here.
    """

    #: Where the product's columns start in `_Program.entries`, and how many it has.
    first_column: Any
    columns: Any
    target: Any
    source: Any
    #: Whether the result is added to the target, and does not replace it.
    adds: bool

    def table(self) -> np.ndarray:
        """The fields as an array [product, field]."""
        fields = np.stack(np.broadcast_arrays(*self), axis=-1)
        return fields.reshape(-1, len(self)).astype(np.int32)


class _Program(NamedTuple):
    """A table of `_Products` in the order in which they run, and their entries [column, row]."""

    products: np.ndarray
    entries: Array


class _Planner:
    """Turns blocks of a matrix into tables of `_Products`, and collects their entries."""

    def __init__(self, matrix: Entries, points: Array) -> None:
        self._matrix = matrix
        self._points = points
        self.entries: list[Array] = []

    def products(
        self, blocks: Array, targets: np.ndarray, sources: np.ndarray, adds: bool = False
    ) -> np.ndarray:
        """The steps for target = block @ source, or +=, with one block for all or one for each.

        ``targets`` and ``sources`` are first rows in the working array. Row r of a block acts on
        every other row of the source, from r mod 2 on.
        """
        height, width = blocks.shape[-2:]
        # A block is cut into strips of `_ROWS` even or odd rows, which start at 0, 1, 8, 9, …
        strip_rows = np.flatnonzero(np.arange(height) % (2 * _ROWS) < 2)
        strips = len(strip_rows)
        block_starts = np.full(len(targets), sum(map(len, self.entries)))
        if blocks.ndim == 3:
            block_starts += strips * width * np.arange(len(targets))
        by_strip = blocks.reshape(-1, _ROWS, 2 * width).swapaxes(1, 2)
        self.entries.append(by_strip.reshape(-1, _ROWS))
        return _Products(
            first_column=block_starts[:, None] + width * np.arange(strips),
            columns=width,
            target=targets[:, None] + strip_rows,
            source=sources[:, None] + strip_rows % 2,
            adds=adds,
        ).table()

    def neighbours(self, rows: int, box_width: int) -> np.ndarray:
        """The steps for the exact entries, from the diagonal to the end of the next box."""
        row = np.arange(2 * _ROWS, dtype=float)[:, None]
        tables = []
        for place_in_box in range(0, box_width, len(row)):
            first_rows = np.arange(place_in_box, rows, box_width)
            corner = first_rows[:, None, None]
            i = corner + row
            j = corner + row % 2 + np.arange(0, 2 * box_width - place_in_box, 2)
            blocks = np.where(j >= i, self._matrix(*np.broadcast_arrays(i, j)), 0.0)
            tables.append(self.products(blocks, first_rows, first_rows))
        table = np.concatenate(tables)
        # In the order of their targets, each overwrites only what no later one reads.
        return table[np.argsort(table[:, _Products._fields.index("target")])]

    def distant(self, boxes: np.ndarray, distances: tuple[int, ...], box_width: int) -> Array:
        """The entries from the points of the boxes at these ``distances`` above, for each box."""
        in_box = box_width * (self._points + 1) / 2 - 1
        parity = np.arange(2 * len(in_box))[:, None] % 2
        corner = box_width * boxes[:, None, None] + parity
        i = corner + in_box.repeat(2)[:, None]
        j = corner + np.hstack([in_box + box_width * distance for distance in distances])
        return self._matrix(*np.broadcast_arrays(i, j))


class TriangularMatrix:
    """The product with entries(i, j), for j − i = 0, 2, 4, …, as a list of small dense products.

    All of them work in place, in one array that holds the series and then the points of each box.
    Each point is there twice, for the even indices and for the odd ones, since those never mix.

    :param entries: The matrix.
    :param rows: The length of the result.
    :param columns: The length of the series that is multiplied.
    :param points: The interpolation points in each box.
    """

    def __init__(self, entries: Entries, rows: int, columns: int, points: int) -> None:
        nodes = chebyshev.chebpts1(points)
        planner = _Planner(entries, nodes)
        # The points of a box take this many rows. The smallest boxes hold twice as many indices,
        # for the least work.
        span = 2 * points
        box_width = 2 * span
        boxes = math.ceil(columns / box_width)
        # Each box reads the next ones, so one of zeros follows the last.
        box_of_zeros = boxes * box_width
        self._series_end = box_of_zeros + box_width
        #: The rows that the working array needs.
        self.size = self._series_end

        up = []
        across = [planner.neighbours(rows, box_width)]
        down = []
        # Below the smallest boxes is the series itself, whose indices are evenly spaced.
        level_below = 0
        to_halves = _interpolation(nodes, (2 * np.arange(span) + 1) / span - 1)
        while boxes > 2:
            # The first row of each box's points, and of its two halves'. The last is all zeros.
            box = np.arange(boxes + 1)
            own = self.size + span * box
            halves = level_below + 2 * span * box
            halves[-1] = box_of_zeros
            up.append(planner.products(to_halves.T.repeat(2, axis=0), own, halves))

            # A box takes those that it does not touch, but that its parent's next neighbour holds.
            takers = box[(box < boxes - 2) & (box * box_width < rows)]
            for alike, distances in ((takers[0::2], (2, 3)), (takers[1::2], (2,))):
                blocks = planner.distant(alike, distances, box_width)
                across.append(planner.products(blocks, own[alike], own[alike + 2]))

            spreading = to_halves.repeat(2, axis=0)
            down.append(planner.products(spreading, halves[takers], own[takers], adds=True))

            level_below = own[0]
            to_halves = _interpolation(nodes, np.concatenate([nodes - 1, nodes + 1]) / 2)
            self.size = own[-1] + span
            box_width *= 2
            boxes = math.ceil(columns / box_width)
        products = np.concatenate(up + across + down[::-1])
        self._program = _Program(products, np.concatenate(planner.entries))

    def multiply(self, work: Array, given: int) -> None:
        """Replace the first ``given`` rows by the product. ``work`` needs at least `size` rows."""
        work[given : self._series_end] = 0
        _add_products(self._program, work)


@compiled_in_place
def _add_products(program: _Program, work: Array) -> None:
    for first_column, columns, target, source, adds in program.products:
        # The `_ROWS` sums are separate variables, so that they stay in registers.
        sum0 = sum1 = sum2 = sum3 = repeated(0.0)
        for column in range(columns):
            entries = program.entries[np.uint64(first_column + column)]
            x = load(work, source + 2 * column)
            prefetch(entries, _AHEAD)
            sum0 = sum0 + repeated(entries[0]) * x
            sum1 = sum1 + repeated(entries[1]) * x
            sum2 = sum2 + repeated(entries[2]) * x
            sum3 = sum3 + repeated(entries[3]) * x
        for i, total in enumerate((sum0, sum1, sum2, sum3)):
            row = target + 2 * i
            if adds:
                store(work, row, total + load(work, row))
            else:
                store(work, row, total)


@lru_cache(maxsize=8)
def legendre_to_cosines(length: int, points: int) -> TriangularMatrix:
    """For a Legendre series of this length. The constant term comes out doubled."""
    return TriangularMatrix(_cosines_of_legendre, length, length, points)


@lru_cache(maxsize=8)
def cosines_to_legendre(length: int, cosines: int, points: int) -> TriangularMatrix:
    """The first ``length`` integrals ∫ sin β dβ P_ℓ f, from the cosine series of f."""
    return TriangularMatrix(_legendre_of_cosines, length, max(cosines, length), points)
