"""Cosine series at the nodes β = π (k + ½)/M: a discrete cosine transform, a series in each lane.

It is several times faster than scipy's, because it takes all lanes at once and never sorts the
nodes. With x = cos β, a series is a polynomial in x. Its values at the n nodes where
cos nβ = cos φ are those of its remainder modulo T_n(x) − cos φ, and

    T_2n − cos φ = 2 (T_n − cos φ/2)(T_n + cos φ/2)

halves that problem again and again. Each pass through memory halves it twice, and the last few
coefficients are summed directly. Arrays are [coefficient or node, lane], and are changed in place.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from .jit import compiled_in_place, inlined
from .vectors import load, repeated, store

#: The most coefficients that are summed directly.
_DIRECT = 7


class _Split(NamedTuple):
    """A block of rows to be halved twice. Block 1 is the whole, and b has the halves 2b, 2b + 1."""

    first_row: int
    length: int
    block: int


class _Plan(NamedTuple):
    """What the compiled loops need to know of a grid."""

    #: A row for each `_Split`, in the order in which a series goes through them.
    splits: np.ndarray
    #: cos φ/2 of each block.
    cosines: Array
    #: cos β as [smallest block, node].
    x: Array
    #: Whether the number of halvings is odd, so that the first has no partner.
    is_odd: bool


class CosineGrid:
    """The nodes for a series that is halved ``halvings`` times, into blocks of ``last`` rows."""

    def __init__(self, last: int, halvings: int) -> None:
        #: The number of nodes, M.
        self.size = last * 2**halvings
        phases = np.array([np.pi / 2])  # φ of each block at this level; cos Mβ = 0 at all nodes
        cosines = [np.zeros(1)]  # there is no block 0
        for _ in range(halvings):
            cosines.append(np.cos(phases / 2))
            phases = np.column_stack([phases / 2, np.pi - phases / 2]).ravel()
        # The nodes of a smallest block are the solutions of cos(last β) = cos φ.
        turns = np.arange(last) - last // 2
        #: β in radians, in the order that halving leaves the nodes in.
        self.angles = np.abs(phases[:, None] + 2 * np.pi * turns).ravel() / last
        #: The indices that sort the angles.
        self.order = np.argsort(self.angles)
        self._plan = _Plan(
            splits=np.array(_splits(self.size, halvings)),
            cosines=np.concatenate(cosines),
            x=np.cos(self.angles).reshape(-1, last),
            is_odd=halvings % 2 == 1,
        )

    def to_values(self, work: Array) -> None:
        """Replace the coefficients c_k by Σ_k c_k cos kβ at the nodes."""
        _evaluate(self._plan, work)

    def to_sums(self, work: Array) -> None:
        """The transpose: replace the values f at the nodes by Σ_node f cos kβ."""
        _sum_nodes(self._plan, work)


def _splits(size: int, halvings: int) -> list[_Split]:
    """The blocks of every other level. Each comes just before its parts, to stay in the cache."""
    splits = []
    for level in range(halvings % 2, halvings, 2):
        blocks = 2**level
        length = size // blocks
        splits += [_Split(i * length, length, block=blocks + i) for i in range(blocks)]
    return sorted(splits, key=lambda split: (split.first_row, -split.length))


def cosine_grid(least_nodes: int) -> CosineGrid:
    """The smallest grid with at least this many nodes."""
    halvings = 2
    while _DIRECT * 2**halvings < least_nodes:
        halvings += 1
    return _cosine_grid(math.ceil(least_nodes / 2**halvings), halvings)


_cosine_grid = lru_cache(maxsize=16)(CosineGrid)


@inlined
def _halved(low_j: Array, low_k: Array, high_j: Array, high_k: Array, cosine: float) -> tuple:
    """Two coefficients, 0 < j < n and k = n − j, of both remainders of a series a of length 2n.

    Those are a_j − a_{2n−j} ± 2 cosine a_{n+j}. ``low_j`` is a_j, and ``high_j`` is a_{n+j}. The
    results take the places of the arguments, with the + in the low half.
    """
    # With both signs at hand, each product and its sum are one instruction.
    plus = repeated(2 * cosine)
    minus = repeated(-2 * cosine)
    at_j = low_j - high_k
    at_k = low_k - high_j
    return at_j + plus * high_j, at_k + plus * high_k, at_j + minus * high_j, at_k + minus * high_k


@inlined
def _joined(low_j: Array, low_k: Array, high_j: Array, high_k: Array, cosine: float) -> tuple:
    """The transpose of `_halved`."""
    twice = repeated(2 * cosine)
    sum_j = low_j + high_j
    sum_k = low_k + high_k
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
        k = n - j
        four = load(work, j), load(work, k), load(work, n + j), load(work, n + k)
        four = _joined(*four, cosine) if is_transposed else _halved(*four, cosine)
        for index, row in enumerate((j, k, n + j, n + k)):
            store(work, row, four[index])


@inlined
def _quarter(work: Array, split: _Split, cosines: Array, is_transposed: bool) -> None:
    """Two halvings of one block, whose quarters a, b, c and d have n rows each.

    The first halving pairs (a, b) with (c, d). The second pairs a with b, and c with d.
    """
    n = split.length // 4
    whole = cosines[split.block]
    lower = cosines[2 * split.block]
    upper = cosines[2 * split.block + 1]

    # The first row of each quarter. In the first halving, that of b is its own partner: j = k.
    a, b, c, d = _load_quarters(work, split.first_row, n)
    if is_transposed:
        a, b = _pair(a, b, lower, True)
        c, d = _pair(c, d, upper, True)
        a, c = _pair(a, c, whole, True)
        b, _, d, _ = _joined(b, b, d, d, whole)
    else:
        a, c = _pair(a, c, whole, False)
        b, _, d, _ = _halved(b, b, d, d, whole)
        a, b = _pair(a, b, lower, False)
        c, d = _pair(c, d, upper, False)
    _store_quarters(work, split.first_row, n, a, b, c, d)

    # Rows j and k = n − j of the four quarters mix only with each other, in both halvings.
    for offset in range(1, n // 2 + 1):
        j = split.first_row + offset
        k = split.first_row + n - offset
        aj, bj, cj, dj = _load_quarters(work, j, n)
        ak, bk, ck, dk = _load_quarters(work, k, n)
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
def _coefficient(work: Array, first_row: int, k: int, count: int) -> Array:
    """c_k of a block that holds ``count`` coefficients, or zero beyond those."""
    return load(work, first_row + k) if k < count else repeated(0.0)


@inlined
def _evaluate_directly(work: Array, first_row: int, x: Array) -> None:
    """Replace the coefficients of a smallest block by Σ_k c_k T_k(x) at its nodes."""
    count = x.shape[1]
    c0 = load(work, first_row)
    c1 = _coefficient(work, first_row, 1, count)
    c2 = _coefficient(work, first_row, 2, count)
    c3 = _coefficient(work, first_row, 3, count)
    c4 = _coefficient(work, first_row, 4, count)
    c5 = _coefficient(work, first_row, 5, count)
    c6 = _coefficient(work, first_row, 6, count)
    # The coefficients of the powers of y = 2x, for Horner's rule.
    half = repeated(0.5)
    p0 = c0 - c2 + c4 - c6
    p1 = half * (c1 - repeated(3.0) * c3 + repeated(5.0) * c5)
    p2 = half * (c2 + repeated(9.0) * c6) - c4 - c4
    p3 = half * (c3 - repeated(5.0) * c5)
    p4 = half * c4 - repeated(3.0) * c6
    p5 = half * c5
    p6 = half * c6
    for node in range(first_row, first_row + count):
        y = repeated(2 * x.flat[node])
        value = p0 + y * (p1 + y * (p2 + y * (p3 + y * (p4 + y * (p5 + y * p6)))))
        store(work, node, value)


@inlined
def _sum_directly(work: Array, first_row: int, x: Array) -> None:
    """The transpose: replace the values f of a smallest block by s_k = Σ_node f T_k(x)."""
    count = x.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = repeated(0.0)
    for node in range(first_row, first_row + count):
        # t_k = f T_k(x), by Chebyshev's recursion.
        y = repeated(2 * x.flat[node])
        t0 = load(work, node)
        t1 = repeated(x.flat[node]) * t0
        t2 = y * t1 - t0
        t3 = y * t2 - t1
        t4 = y * t3 - t2
        t5 = y * t4 - t3
        t6 = y * t5 - t4
        s0 = s0 + t0
        s1 = s1 + t1
        s2 = s2 + t2
        s3 = s3 + t3
        s4 = s4 + t4
        s5 = s5 + t5
        s6 = s6 + t6
    for k, total in enumerate((s0, s1, s2, s3, s4, s5, s6)):
        if k < count:
            store(work, first_row + k, total)


@compiled_in_place
def _evaluate(plan: _Plan, work: Array) -> None:
    smallest = plan.x.shape[1]
    if plan.is_odd:
        _halve(work, plan.cosines[1], False)
    for row in plan.splits:
        split = _Split(row[0], row[1], row[2])
        _quarter(work, split, plan.cosines, False)
        if split.length == 4 * smallest:
            for quarter in range(4):
                _evaluate_directly(work, split.first_row + quarter * smallest, plan.x)


@compiled_in_place
def _sum_nodes(plan: _Plan, work: Array) -> None:
    """The transposed steps of `_evaluate`, in reverse."""
    smallest = plan.x.shape[1]
    for row in plan.splits[::-1]:
        split = _Split(row[0], row[1], row[2])
        if split.length == 4 * smallest:
            for quarter in range(4):
                _sum_directly(work, split.first_row + quarter * smallest, plan.x)
        _quarter(work, split, plan.cosines, True)
    if plan.is_odd:
        _halve(work, plan.cosines[1], True)
