"""Cosine series at the nodes β = π (k + ½)/M: a discrete cosine transform, a series in each lane.

It is several times faster than scipy's, because it takes all lanes at once and never sorts the
nodes. With x = cos β, a series is a polynomial in x. Its values at the n nodes where
cos nβ = cos φ are those of its remainder modulo T_n(x) − cos φ, and

    T_2n − cos φ = 2 (T_n − cos φ/2)(T_n + cos φ/2)

halves that problem again and again. Each pass through memory halves it twice, and the last few
coefficients are summed directly. Arrays are [coefficient or node, lane], and are changed in place.
"""

from functools import lru_cache

import numpy as np

from ..base.types import Array
from .jit import compiled_in_place, inlined
from .vectors import load, repeated, store

#: The most coefficients that are summed directly.
_DIRECT = 7


class CosineGrid:
    """``last`` × 2^``halvings`` nodes, with ``angles`` in the order that halving leaves them in."""

    def __init__(self, last: int, halvings: int) -> None:
        phases, cosines, splits = np.array([np.pi / 2]), [np.zeros(1)], []
        self.size = last << halvings
        for level in range(halvings):
            if (halvings - level) % 2 == 0:
                # Block b has the halves 2b and 2b + 1. A block is split just before its parts are,
                # while it is still in the cache: they are sorted by first row and falling length.
                length = self.size >> level
                splits += [(i * length, -length, 2**level + i) for i in range(2**level)]
            cosines.append(np.cos(phases / 2))
            phases = np.column_stack([phases / 2, np.pi - phases / 2]).ravel()
        self.angles = np.abs(phases[:, None] + 2 * np.pi * (np.arange(last) - last // 2)).ravel()
        self.angles /= last
        #: The indices that sort the angles.
        self.order = np.argsort(self.angles)
        x = np.cos(self.angles).reshape(-1, last)
        self._plan = np.abs(sorted(splits)), np.concatenate(cosines), x, bool(halvings % 2)

    def to_values(self, work: Array) -> None:
        """Replace the coefficients c_k by Σ_k c_k cos kβ at the nodes."""
        _evaluate(*self._plan, work)

    def to_sums(self, work: Array) -> None:
        """The transpose: replace the values f at the nodes by Σ_node f cos kβ."""
        _sum_nodes(*self._plan, work)


def cosine_grid(least_nodes: int) -> CosineGrid:
    """The smallest grid with at least this many nodes."""
    halvings = max(((least_nodes - 1) // _DIRECT).bit_length(), 2)
    return _cosine_grid(-(-least_nodes // 2**halvings), halvings)


_cosine_grid = lru_cache(maxsize=16)(CosineGrid)


@inlined
def _halved(low_j: Array, low_k: Array, high_j: Array, high_k: Array, cosine: float) -> tuple:
    """The remainders a_j − a_{2n−j} ± 2 cosine a_{n+j}, for 0 < j < n and for k = n − j."""
    plus, minus = repeated(2 * cosine), repeated(-2 * cosine)  # each sum is then one instruction
    at_j, at_k = low_j - high_k, low_k - high_j
    return at_j + plus * high_j, at_k + plus * high_k, at_j + minus * high_j, at_k + minus * high_k


@inlined
def _joined(low_j: Array, low_k: Array, high_j: Array, high_k: Array, cosine: float) -> tuple:
    """The transpose of `_halved`."""
    twice, sum_j, sum_k = repeated(2 * cosine), low_j + high_j, low_k + high_k
    return sum_j, sum_k, twice * (low_j - high_j) - sum_k, twice * (low_k - high_k) - sum_j


@inlined
def _pair(low: Array, high: Array, cosine: float, is_transposed: bool) -> tuple:
    """The same for j = 0, where the remainders are a_0 ± cosine a_n."""
    if is_transposed:
        return low + high, repeated(cosine) * (low - high)
    return low + repeated(cosine) * high, low - repeated(cosine) * high


@inlined
def _halve(work: Array, cosine: float, is_transposed: bool) -> None:
    """One halving of the whole array, for when their number is odd."""
    n = len(work) // 2
    low, high = _pair(load(work, 0), load(work, n), cosine, is_transposed)
    store(work, 0, low)
    store(work, n, high)
    for j in range(1, n // 2 + 1):
        four = load(work, j), load(work, n - j), load(work, n + j), load(work, 2 * n - j)
        four = _joined(*four, cosine) if is_transposed else _halved(*four, cosine)
        for index, row in enumerate((j, n - j, n + j, 2 * n - j)):
            store(work, row, four[index])


@inlined
def _quarter(work: Array, split: np.ndarray, cosines: Array, is_transposed: bool) -> None:
    """Two halvings of one block, whose quarters are a, b, c and d."""
    base, n, block = split[0], split[1] // 4, split[2]
    whole, lower, upper = cosines[block], cosines[2 * block], cosines[2 * block + 1]
    a, b, c, d = _load_quarters(work, base, n)
    if is_transposed:
        (a, b), (c, d) = _pair(a, b, lower, True), _pair(c, d, upper, True)
        (a, c), (b, _, d, _) = _pair(a, c, whole, True), _joined(b, b, d, d, whole)
    else:
        (a, c), (b, _, d, _) = _pair(a, c, whole, False), _halved(b, b, d, d, whole)
        (a, b), (c, d) = _pair(a, b, lower, False), _pair(c, d, upper, False)
    _store_quarters(work, base, n, a, b, c, d)
    for offset in range(1, n // 2 + 1):
        j, k = base + offset, base + n - offset
        (aj, bj, cj, dj), (ak, bk, ck, dk) = _load_quarters(work, j, n), _load_quarters(work, k, n)
        if is_transposed:
            aj, ak, bj, bk = _joined(aj, ak, bj, bk, lower)
            cj, ck, dj, dk = _joined(cj, ck, dj, dk, upper)
            aj, bk, cj, dk = _joined(aj, bk, cj, dk, whole)
            ak, bj, ck, dj = _joined(ak, bj, ck, dj, whole)
        else:
            aj, bk, cj, dk = _halved(aj, bk, cj, dk, whole)
            ak, bj, ck, dj = _halved(ak, bj, ck, dj, whole)
            aj, ak, bj, bk = _halved(aj, ak, bj, bk, lower)
            cj, ck, dj, dk = _halved(cj, ck, dj, dk, upper)
        _store_quarters(work, j, n, aj, bj, cj, dj)
        _store_quarters(work, k, n, ak, bk, ck, dk)


@inlined
def _load_quarters(work: Array, row: int, n: int) -> tuple:
    return load(work, row), load(work, row + n), load(work, row + 2 * n), load(work, row + 3 * n)


@inlined
def _store_quarters(work: Array, row: int, n: int, a: Array, b: Array, c: Array, d: Array) -> None:
    store(work, row, a)
    store(work, row + n, b)
    store(work, row + 2 * n, c)
    store(work, row + 3 * n, d)


@inlined
def _coefficient(work: Array, base: int, k: int, count: int) -> Array:
    return load(work, base + k) if k < count else repeated(0.0)


@compiled_in_place
def _evaluate(splits: np.ndarray, cosines: Array, x: Array, is_odd: bool, work: Array) -> None:
    count = x.shape[1]
    if is_odd:
        _halve(work, cosines[1], False)
    for split in splits:
        _quarter(work, split, cosines, False)
        if split[1] > 4 * count:
            continue
        for base in range(split[0], split[0] + 4 * count, count):
            c0, c1 = load(work, base), _coefficient(work, base, 1, count)
            c2, c3 = _coefficient(work, base, 2, count), _coefficient(work, base, 3, count)
            c4, c5 = _coefficient(work, base, 4, count), _coefficient(work, base, 5, count)
            c6 = _coefficient(work, base, 6, count)
            # The coefficients of the powers of 2x, for Horner's rule.
            half, three, five = repeated(0.5), repeated(3.0), repeated(5.0)
            p0, p1 = c0 - c2 + c4 - c6, half * (c1 - three * c3 + five * c5)
            p2, p3 = half * (c2 + repeated(9.0) * c6) - c4 - c4, half * (c3 - five * c5)
            p4, p5, p6 = half * c4 - three * c6, half * c5, half * c6
            for node in range(base, base + count):
                y = repeated(2 * x.flat[node])
                value = p0 + y * (p1 + y * (p2 + y * (p3 + y * (p4 + y * (p5 + y * p6)))))
                store(work, node, value)


@compiled_in_place
def _sum_nodes(splits: np.ndarray, cosines: Array, x: Array, is_odd: bool, work: Array) -> None:
    count = x.shape[1]
    for split in splits[::-1]:
        for base in range(split[0], split[0] + (4 * count if split[1] == 4 * count else 0), count):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = repeated(0.0)
            for node in range(base, base + count):
                t0, y = load(work, node), repeated(2 * x.flat[node])
                t1 = repeated(x.flat[node]) * t0
                t2 = y * t1 - t0
                t3 = y * t2 - t1
                t4 = y * t3 - t2
                t5 = y * t4 - t3
                s0, s1, s2, s3, s4, s5 = s0 + t0, s1 + t1, s2 + t2, s3 + t3, s4 + t4, s5 + t5
                s6 = s6 + (y * t5 - t4)
            for k, total in enumerate((s0, s1, s2, s3, s4, s5, s6)):
                if k < count:
                    store(work, base + k, total)
        _quarter(work, split, cosines, True)
    if is_odd:
        _halve(work, cosines[1], True)
