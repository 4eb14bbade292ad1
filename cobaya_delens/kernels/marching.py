"""The whole matrix δK on the full sky, in a time that grows as lmax², for any potential.

By `separation`, δK[ℓ, ℓ'] = Σ_r M_r[ℓ, ℓ'] u_r(ℓ') for some twenty matrices

    M_r[ℓ, ℓ'] = ∫ sin β dβ d^ℓ_outer(β) g_r(β) d^ℓ'_r(β).

Multiplying the integrand by cos β is a three-term recursion in ℓ, and another in ℓ'. Equating the
two gives each column of M_r from the two before it, so only the moments ∫ sin β dβ d^ℓ_outer g_r
are integrated. Nothing is interpolated along δK, and steps or noise in the potential do no harm.
"""

import threading
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ..base.threads import in_turns, serial_blas
from ..base.types import CHANNELS, LMIN, Array
from ..tables import wigner
from ..tables.jit import D00, FIRST_OUTER, LANES, compiled
from ..tables.quadrature import all_angles
from ..tables.vectors import in_lanes, load, repeated, store, total, zero_vectors
from .factors import Factors, functions_at
from .moments import moments
from .separation import separated

#: Near the poles d^ℓ'_{mn} grows as fast as ℓ'^8, and so does the recursion's rounding. So it
#: starts afresh whenever ℓ' has grown by this factor, and wherever a function begins.
_MOST_GROWTH = 16
_BEGINNINGS = (2, 3, 4)
#: A tile of δK whose part of the recursion stays in the fastest cache. An even number of columns
#: leaves the last two in their places.
_COLUMNS, _ROWS = 48, 128


def marched_kernel(factors: Factors, channel: str, lmax: int, lmax_unlensed: int) -> Array:
    """δK[ℓ, ℓ'], both indices from 0, in Fortran order."""
    end, outer = lmax_unlensed + 1, FIRST_OUTER + CHANNELS.index(channel)
    transposed, locks = np.zeros((end, lmax + 1)), [threading.Lock() for _ in range(end)]
    with serial_blas():
        functions, u, g = separated(factors, channel, lmax_unlensed)
    if not len(functions):
        return transposed.T
    # Each column needs one more row of the one before.
    scale, recursions = _monic(lmax + end)
    integrals = moments(factors.grid, channel, g, lmax + end) * scale[outer, :, None]
    steps = in_lanes(np.stack([*recursions[:, functions, :end], u / scale[functions, :end]], 1))
    own, unscale = recursions[:, outer].copy(), 1 / scale[outer, : lmax + 1]
    unscale[:LMIN] = 0

    def march(group: int) -> Iterator[None]:
        for start, stop in _stretches(end):
            columns = zero_vectors(2, lmax + stop + 1)
            series = in_lanes(_legendre_series(start)[functions])[group]
            _from_moments(own, recursions[1, D00 // LANES], integrals[group], series, columns)
            for column in range(start, stop, _COLUMNS):
                with locks[column]:
                    block = transposed[column : min(column + _COLUMNS, stop)]
                    _march(own, steps[group], columns, column, stop, unscale, block)
                # Each group first gains a lead on the one before, so that they seldom meet.
                if column > start + 2 * group * _COLUMNS:
                    yield

    in_turns([march(group) for group in range(len(steps))])
    return transposed.T


def _stretches(end: int) -> list[tuple[int, int]]:
    """The ranges of ℓ' below ``end`` that one run of the recursion covers."""
    edges = [end]
    while edges[-1] > 2 * _MOST_GROWTH * _BEGINNINGS[-1]:
        edges.append(edges[-1] // _MOST_GROWTH)
    return list(pairwise(sorted({*edges, *(ell for ell in _BEGINNINGS if ell < end)})))


@lru_cache(maxsize=16)
def _legendre_series(ell: int) -> Array:
    """The e of `_monic` at ``ell`` − 1 and ``ell`` as sums of Legendre's e_j: [function, 2, j]."""
    grid, scale = all_angles(2 * ell, flat=False), _monic(ell)[0]
    table = functions_at(grid, np.arange(ell + 1))
    projection = table[D00 // LANES] * ((np.arange(ell + 1) + 0.5) / scale[D00 // LANES])[:, None]
    return (table[:, -2:] * scale[:, -2:, None] * grid.weights) @ projection.T


@lru_cache(maxsize=8)
def _monic(lmax: int) -> tuple[Array, Array]:
    """s[function, ℓ] and (b, c)[:, function, ℓ] in 2 cos β e_ℓ = e_{ℓ+1} + b e_ℓ + c e_{ℓ−1}.

    Here e_ℓ = s_ℓ d^ℓ, and s is 1 up to each function's first ℓ.
    """
    a, b, c = wigner.recursion_table(lmax + 1)[1:].transpose(2, 1, 0)
    ratio = np.divide(2, a, out=np.ones(a.shape), where=a != 0)
    before = np.roll(ratio, 1, axis=1)
    before[:, 0] = 1
    return np.cumprod(before, axis=1), np.array([b * ratio, c * ratio * before])


@compiled
def _from_moments(
    outer: Array, legendre: Array, integrals: Array, series: Array, columns: Array
) -> None:
    """Add up two ``columns`` from their Legendre ``series``, whose own recursion is stable."""
    length, terms = columns.shape[1], series.shape[1]
    now = integrals[:length].copy()
    before = np.zeros(now.shape)
    for j in range(terms):
        one, two, c = load(series, j), load(series, terms + j), repeated(legendre[j])
        below, here = repeated(0.0), load(now, 0)
        for row in range(length - 1 - j):
            ell, above = np.uint64(row), load(now, row + 1)
            store(columns, row, load(columns, row) + one * here)
            store(columns, length + row, load(columns, length + row) + two * here)
            after = above + repeated(outer[0, ell]) * here + repeated(outer[1, ell]) * below
            store(before, row, after - c * load(before, row))
            below, here = here, above
        before, now = now, before


@compiled
def _march(
    outer: Array, steps: Array, columns: Array, first: int, stop: int, unscale: Array, out: Array
) -> None:
    """Add these terms' part of δK to ``out[ℓ' − first, ℓ]``, and advance their ``columns``.

    ``outer`` is (b, c) for ℓ, and ``steps`` is (b, c, u) for ℓ'. A column needs one more row of
    the one before, so each tile of rows slides back as it advances.
    """
    rows, width, reach = out.shape[1], steps.shape[1], out.shape[1] + stop - 1 - first
    for tile in range(0, reach, _ROWS):
        before, now = 0, columns.shape[1]
        for step in range(len(out)):
            b, c = load(steps, first + step), load(steps, width + first + step)
            u = load(steps, 2 * width + first + step)
            low, high = max(tile - step, 0), max(min(tile + _ROWS, reach) - step, 0)
            # Row 0 has no row below it, and a c of zero.
            below, here = load(columns, now + max(low - 1, 0)), load(columns, now + low)
            for row in range(low, high):
                ell, above = np.uint64(row), load(columns, now + row + 1)
                after = above + repeated(outer[1, ell]) * below - c * load(columns, before + row)
                store(columns, before + row, after + (repeated(outer[0, ell]) - b) * here)
                if row < rows:
                    out[step, ell] += unscale[ell] * total(u * here)
                below, here = here, above
            before, now = now, before
