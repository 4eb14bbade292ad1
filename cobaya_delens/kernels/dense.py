"""Building δK as a matrix, on all angles, a block of nodes at a time."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm

from ..base.limits import check_memory
from ..base.types import Array
from ..tables.jit import LANES
from ..tables.wigner import spin_lowering
from .factors import Factors, outer_table

log = logging.getLogger("cobaya_delens")

#: Enough for BLAS to reach full speed; no power of two, whose strides would thrash the cache.
_BLOCK = 30 * LANES
_SECONDS_BETWEEN_REPORTS = 2.0


def check_dense_memory(lmax: int, lmax_unlensed: int, matrices: int) -> None:
    """Refuse a build that would exceed the limit with this many matrices alive at once."""
    rows, columns = lmax + 1, lmax_unlensed + 1
    doubles = matrices * rows * columns + 2 * _BLOCK * (rows + columns)
    check_memory(doubles, f"An exact {rows} × {columns} kernel")


def dense_kernel(factors: Factors, channel: str, lmax: int, lmax_unlensed: int) -> Array:
    """δK[ℓ, ℓ'] = Σ_node U[ℓ, node] F[ℓ', node], both indices from 0."""
    if factors.grid.mirrored:
        return _mirrored_kernel(factors, channel, lmax, lmax_unlensed)
    kernel = np.zeros((lmax + 1, lmax_unlensed + 1))
    for nodes in _blocks(len(factors.grid.angles), _BLOCK, channel):
        part = factors[nodes]
        _add_product(
            kernel, outer_table(part.grid, lmax, channel), part.inner_table(lmax_unlensed, channel)
        )
    return kernel


def _mirrored_kernel(factors: Factors, channel: str, lmax: int, lmax_unlensed: int) -> Array:
    """`dense_kernel` in half the work, since d^ℓ_00 and d^ℓ_20 gain (−1)^ℓ under β → π − β.

    d^ℓ_{2,±2} have no such parity, so they are written in terms of d^j_20/sin²β.
    """
    if channel in ("plus", "minus"):
        mixing = spin_lowering(lmax, 1 if channel == "plus" else -1)
        grid = replace(
            factors.grid, weights=factors.grid.weights / np.sin(factors.grid.angles) ** 2
        )
    else:
        mixing, grid = sparse.csr_array(sparse.identity(lmax + 1)), factors.grid
    last, count = mixing.shape[1] - 1, len(grid.angles)
    sums = np.zeros((last + 1, lmax_unlensed + 1))
    even, odd = np.split(sums, [last // 2 + 1])
    for nodes in _blocks(count // 2, _BLOCK // 2, channel):
        outer = outer_table(grid[nodes], last, "tt" if channel == "tt" else "te")
        near = factors[nodes].inner_table(lmax_unlensed, channel)
        far = factors[count - 1 - nodes].inner_table(lmax_unlensed, channel)
        near += far
        _add_product(even, outer[0::2], near)
        far *= -2
        near += far
        _add_product(odd, outer[1::2], near)
        del outer, near, far  # or they would outlive the making of the next block's
    return mixing[:, np.r_[0 : last + 1 : 2, 1 : last + 1 : 2]] @ sums


def binned_kernel(
    factors: Factors, channel: str, windows: sparse.csr_array, lmax_unlensed: int
) -> Array:
    """W δK[band, ℓ' from 0] without forming δK, for windows W[band, ℓ from 0]."""
    kernel = np.zeros((windows.shape[0], lmax_unlensed + 1))
    for nodes in _blocks(len(factors.grid.angles), _BLOCK, channel):
        part = factors[nodes]
        outer = windows @ outer_table(part.grid, windows.shape[1] - 1, channel)
        _add_product(kernel, outer, part.inner_table(lmax_unlensed, channel))
    return kernel


def _add_product(total: Array, outer: Array, inner: Array) -> None:
    """``total += outer @ inner.T`` in place; the transposes are what Fortran order asks for."""
    dgemm(1.0, inner.T, np.ascontiguousarray(outer).T, 1.0, total.T, trans_a=1, overwrite_c=1)


def _blocks(count: int, size: int, channel: str) -> Iterator[np.ndarray]:
    """The nodes in blocks, with progress logged when the work turns out to be long."""
    reported = time.monotonic()
    for first in range(0, count, size):
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
            log.info("Building the %s kernel: %d%%", channel, 100 * first // count)
            reported = time.monotonic()
        yield np.arange(first, min(first + size, count))
