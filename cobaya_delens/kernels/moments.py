"""Integrals of a channel's outer function against many functions of angle at once."""

import numpy as np

from ..base.threads import in_shares
from ..base.types import Array
from ..tables.jit import LANES, compiled
from ..tables.quadrature import Grid
from ..tables.vectors import in_lanes, load, repeated, store, zero_vectors
from .factors import tabulate_outer

#: The rows that are summed at a time, which is what `_add_product` is written for.
_ROWS = 4


def moments(grid: Grid, channel: str, values: Array, lmax: int) -> Array:
    """Σ_node weight d^ℓ(β) values[k, node] on the full sky, as [group of k, ℓ from 0, lane]."""
    folded = [values * grid.weights]
    if channel in ("tt", "te"):  # their functions gain (−1)^ℓ under β → π − β
        near, far = np.hsplit(folded[0], 2)
        folded = [near + far[:, ::-1], near - far[:, ::-1]]
    by_part = in_lanes(np.stack(folded, axis=1))
    height = (lmax // (2 * _ROWS) + 1) * 2 * _ROWS

    def share(first: int, last: int) -> Array:
        sums, outer = zero_vectors(len(by_part), height), np.empty((height, LANES))
        for base in range(LANES * first, LANES * last, LANES):
            tabulate_outer(grid[base : base + LANES], channel, outer)
            _add_product(outer, by_part, base, sums)
        return sums

    return np.sum(in_shares(share, by_part.shape[2] // LANES), axis=0)[:, : lmax + 1]


@compiled
def _add_product(outer: Array, right: Array, base: int, sums: Array) -> None:
    """sums[group, ℓ] += Σ_i outer[ℓ, i] right[group, ℓ's part, base + i].

    BLAS is half as fast at so thin a product.
    """
    groups, parts, nodes, _ = right.shape
    for block in range(0, len(outer), _ROWS * parts):
        for row in range(block, block + parts):
            p, q, r, s = (
                outer[row],
                outer[row + parts],
                outer[row + 2 * parts],
                outer[row + 3 * parts],
            )
            for group in range(groups):
                first, place = (
                    (group * parts + row - block) * nodes + base,
                    group * len(outer) + row,
                )
                a, b = load(sums, place), load(sums, place + parts)
                c, d = load(sums, place + 2 * parts), load(sums, place + 3 * parts)
                for i in range(LANES):
                    x = load(right, first + i)
                    a, b = a + repeated(p[i]) * x, b + repeated(q[i]) * x
                    c, d = c + repeated(r[i]) * x, d + repeated(s[i]) * x
                store(sums, place, a)
                store(sums, place + parts, b)
                store(sums, place + 2 * parts, c)
                store(sums, place + 3 * parts, d)
