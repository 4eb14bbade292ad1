"""The whole matrix δK on the full sky, in a time that grows as lmax², for any potential.

By `separation`, δK[ℓ, ℓ'] = Σ_r M_r[ℓ, ℓ'] u_r(ℓ') for some twenty matrices

    M_r[ℓ, ℓ'] = ∫ sin β dβ d^ℓ_outer(β) g_r(β) d^ℓ'_r(β).

Multiplying the integrand by cos β is a three-term recursion in ℓ, and another in ℓ'. Equating the
two gives each column of M_r from the two before it, so only the moments ∫ sin β dβ d^ℓ_outer g_r
are integrated. Nothing is interpolated along δK, and steps or noise in the potential do no harm.
"""

import time
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ..base.threads import interleave
from ..base.types import LMIN, Array
from ..transforms.angles import FromAngles, plain_sum
from ..transforms.jit import compiled
from ..transforms.rotations import Spins, to_legendre
from ..transforms.vectors import in_lanes, load, repeated, store, total, zero_vectors
from ..transforms.wigner import monic_recursion
from .full_sky import FullSky
from .integrand import OUTER_SPINS, TERMS, term_factors

#: The error allowed in each Wigner function's columns, as a fraction of lensing's effect.
_TOLERANCE = 1e-9
#: Near the poles d^ℓ'_{mn} grows as fast as ℓ'^8, and so does the recursion's rounding. So it
#: starts afresh whenever ℓ' has grown by this factor, and at the first ℓ' of each function.
_MAX_GROWTH = 16
_FIRST_MULTIPOLES = (2, 3, 4)
#: A tile of δK whose part of the recursion stays in the fastest cache. An even number of columns
#: leaves the last two in their places.
_COLUMNS, _ROWS = 48, 128


def dense_kernel(sky: FullSky, channel: str) -> Array:
    """δK[ℓ, ℓ'], both indices from 0, in Fortran order."""
    lmax, end, outer = sky.lmax, sky.lmax_unlensed + 1, OUTER_SPINS[channel]
    transposed, groups_added = np.zeros((end, lmax + 1)), [0] * end
    functions, u, g = _columns_by_function(sky, channel)
    # Each column needs one more row of the one before.
    length = lmax + end + 1
    inner = [monic_recursion(spins, end) for spins in functions]
    steps = np.array([[b, c, row / s] for (s, (b, c)), row in zip(inner, u, strict=True)])
    (scale, own), legendre = monic_recursion(outer, length), monic_recursion((0, 0), length)[1][1]
    unscale = (np.arange(lmax + 1) >= LMIN) / scale[: lmax + 1]
    steps, g = in_lanes(steps), in_lanes(g)

    def fill_columns(group: int) -> Iterator[None]:
        back = FromAngles(length, sky.grid, sky.tolerance)
        back.values[:] = g[group]
        moments = back.integrals(outer) * scale[:, None]
        for start, stop in _stretches(end):
            columns = zero_vectors(2, lmax + stop + 1)
            series = in_lanes(np.array([_legendre_series(spins, start) for spins in functions]))
            _from_moments(own, legendre, moments, series[group], columns)
            for column in range(start, stop, _COLUMNS):
                # The groups add to a block in order, so that every run rounds in the same way.
                while groups_added[column] < group:
                    time.sleep(0)
                    yield
                block = transposed[column : min(column + _COLUMNS, stop)]
                _advance_columns(own, steps[group], columns, column, stop, unscale, block)
                groups_added[column] += 1
                yield

    interleave([fill_columns(group) for group in range(len(steps))])
    return transposed.T


def _columns_by_function(sky: FullSky, channel: str) -> tuple[list[Spins], Array, Array]:
    """The spins of each d^ℓ'_r, u[r, ℓ'] and g[r, node].

    All functions share the columns of `separation`, but each alone needs far fewer. Those are the
    singular vectors of its u.
    """
    by_function: dict[Spins, Array] = {}
    for term, factor in zip(TERMS[channel], term_factors(channel, sky.lmax_unlensed), strict=True):
        u = np.hstack(list(sky.separation.of_ell[:, term.kind])) * factor[:, None]
        by_function[term.spins] = by_function.get(term.spins, 0) + u
    change = np.abs(by_function[OUTER_SPINS[channel]][LMIN:]).max(axis=1, keepdims=True)
    rows = (np.sin(np.linspace(0, np.pi / 2, 64)) ** 2 * (len(change) - 1)).astype(int)
    functions, of_ell, rotations = [], [], []
    for spins, u in by_function.items():
        sample = u[LMIN + rows] / change[rows]
        rotation = np.linalg.svd(sample, full_matrices=False)[2]
        rotation = rotation[np.abs(sample @ rotation.T).max(axis=0) > _TOLERANCE]
        functions += [spins] * len(rotation)
        of_ell.append(rotation @ u.T * (np.arange(len(u)) + 0.5))
        rotations.append(rotation)
    return functions, np.vstack(of_ell), np.vstack(rotations) @ np.hstack(list(sky.of_angle)).T


def _stretches(end: int) -> list[tuple[int, int]]:
    """The ranges of ℓ' below ``end`` that one run of the recursion covers."""
    edges = [end]
    while edges[-1] > 2 * _MAX_GROWTH * _FIRST_MULTIPOLES[-1]:
        edges.append(edges[-1] // _MAX_GROWTH)
    return list(pairwise(sorted({*edges, *(ell for ell in _FIRST_MULTIPOLES if ell < end)})))


@lru_cache(maxsize=128)
def _legendre_series(spins: Spins, ell: int) -> Array:
    """The e of `monic_recursion` at ``ell`` − 1 and ``ell`` as sums of Legendre's e_j: [2, j]."""
    picks, series = in_lanes(np.identity(ell + 1)[-2:]), zero_vectors(ell + 1)
    plain, spectrum = plain_sum((spins,), ell + 1)
    to_legendre(plain.plan, spectrum * monic_recursion(spins, ell + 1)[0], picks, series)
    return series.T[:2] / monic_recursion((0, 0), ell + 1)[0]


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
def _advance_columns(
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
