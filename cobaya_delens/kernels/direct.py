"""δK = U Fᵀ multiplied out on all angles, a block of nodes at a time: whole, or in part."""

import logging
import time
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm

from ..base.limits import check_memory
from ..base.threads import in_shares, serial_blas
from ..base.types import LMIN, Array
from ..tables.jit import LANES, compiled
from ..tables.wigner import spin_lowering
from .factors import Factors, tabulate_outer

log = logging.getLogger("cobaya_delens")

#: Enough for BLAS to reach full speed; no power of two, whose strides would thrash the cache.
_BLOCK = 30 * LANES
#: Thin products wait on memory, so their tables have to stay in the cache.
_THIN_BLOCK = 2 * LANES
#: Windows with more than this fraction of weights are quicker as a dense matrix.
_SPARSE_FRACTION = 0.1
_SECONDS_BETWEEN_REPORTS = 2.0


def check_dense_memory(lmax: int, lmax_unlensed: int, matrices: int) -> None:
    """Refuse a build that would exceed the limit with this many matrices alive at once."""
    rows, columns = lmax + 1, lmax_unlensed + 1
    doubles = matrices * rows * columns + 2 * _BLOCK * (rows + columns)
    check_memory(doubles, f"An exact {rows} × {columns} kernel")


def direct_kernel(factors: Factors, channel: str, lmax: int, lmax_unlensed: int) -> Array:
    """δK[ℓ, ℓ'] = Σ_node U[ℓ, node] F[ℓ', node], both indices from 0."""
    product = _Product(factors, channel, lmax)
    mixing, count = product.mixing, product.mixing.shape[1]
    sums = np.zeros((count, lmax_unlensed + 1))
    parts = np.split(sums, [(count + 1) // 2]) if factors.grid.mirrored else [sums]
    size = _BLOCK // len(parts)
    for weights, outer, inners in product.blocks(0, product.groups, size, lmax_unlensed):
        for total, rows, inner in zip(parts, product.parts, inners, strict=True):
            # In place; the transposes are what Fortran order asks for.
            dgemm(1.0, inner.T, (outer[rows] * weights).T, 1.0, total.T, trans_a=1, overwrite_c=1)
    if not factors.grid.mirrored:
        return sums
    del outer, inners, inner
    return mixing[:, np.r_[0:count:2, 1:count:2]] @ sums


def binned_kernel(
    factors: Factors, channel: str, windows: sparse.csr_array, lmax_unlensed: int
) -> Array:
    """W δK[band, ℓ' from 0] without forming δK, for windows W[band, ℓ from 0]."""
    product = _Product(factors, channel, windows.shape[1] - 1)
    mixed = sparse.csr_array(windows @ product.mixing)
    lefts = [mixed[:, part] for part in product.parts]
    if mixed.nnz > _SPARSE_FRACTION * np.prod(mixed.shape):
        lefts = [left.toarray() for left in lefts]

    def share(first: int, last: int) -> Array:
        sums = _Sum(windows.shape[0], lmax_unlensed + 1)
        for weights, outer, inners in product.blocks(first, last, _THIN_BLOCK, lmax_unlensed):
            for left, part, inner in zip(lefts, product.parts, inners, strict=True):
                sums.add(left @ outer[part] * weights, inner)
        return sums.total

    with serial_blas():
        return np.sum(in_shares(share, product.groups), axis=0)


class _Sum:
    """A sum of matrix products, by numpy, which unlike scipy's BLAS lets other threads run."""

    def __init__(self, rows: int, columns: int) -> None:
        self.total, self._term = np.zeros((rows, columns)), np.empty((rows, columns))

    def add(self, left: Array, right: Array) -> None:
        self.total += np.matmul(left, right.T, out=self._term)


class _Product:
    """δK = mixing · (outer × weights) · innerᵀ, with an inner table for each of ``parts`` of ℓ.

    On the full sky there are two, even and odd, on half the nodes: d^ℓ_00 and d^ℓ_20 gain
    (−1)^ℓ under β → π − β. d^ℓ_{2,±2} have no such parity, and are written as d^j_20/sin²β.
    """

    def __init__(self, factors: Factors, channel: str, lmax: int) -> None:
        self._factors, self._channel = factors, channel
        self._lowered = factors.grid.mirrored and channel in ("plus", "minus")
        if self._lowered:
            self.mixing = spin_lowering(lmax, 1 if channel == "plus" else -1)
        else:
            self.mixing = sparse.csr_array(sparse.identity(lmax + 1))
        step = 2 if factors.grid.mirrored else 1
        self.parts = [slice(first, None, step) for first in range(step)]
        self.groups = len(factors.grid.angles) // step // LANES

    def blocks(
        self, first: int, last: int, size: int, lmax_unlensed: int
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Weights, outer[ℓ, node] and inner[part, ℓ', node], for these groups of `LANES` nodes.

        Each block overwrites the one before, since fresh memory costs more than filling it does.
        """
        first, last, reported = LANES * first, LANES * last, time.monotonic()
        size, height, width = min(size, last - first), self.mixing.shape[1], lmax_unlensed + 1
        outers, inners = np.empty(height * size), np.empty(len(self.parts) * width * size)
        for start in range(first, last, size):
            if not first and time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
                log.info("Building the %s kernel: %d%%", self._channel, 100 * start // last)
                reported = time.monotonic()
            nodes = np.arange(start, min(start + size, last))
            outer = outers[: height * len(nodes)].reshape(height, -1)
            inner = inners[: len(inners) // size * len(nodes)].reshape(-1, width, len(nodes))
            yield self._tabulate(nodes, outer, inner), outer, inner

    def _tabulate(self, nodes: np.ndarray, outer: Array, inner: Array) -> Array:
        near = self._factors[nodes]
        tabulate_outer(near.grid, "te" if self._lowered else self._channel, outer)
        outer[:LMIN] = 0
        near.tabulate_inner(self._channel, inner[0])
        if len(inner) > 1:
            self._factors[-1 - nodes].tabulate_inner(self._channel, inner[1])
            _to_sum_and_difference(inner[0].ravel(), inner[1].ravel())
        return near.grid.weights / (np.sin(near.grid.angles) ** 2 if self._lowered else 1)


@compiled
def _to_sum_and_difference(near: Array, far: Array) -> None:
    for i in range(len(near)):
        near[i], far[i] = near[i] + far[i], near[i] - far[i]
