"""The whole matrix δK on the full sky, in a time that grows as lmax², for any potential.

By `separation`, δK[ℓ, ℓ'] = Σ_r M_r[ℓ, ℓ'] u_r(ℓ') for some twenty matrices

    M_r[ℓ, ℓ'] = ∫ sin β dβ d^ℓ_outer(β) g_r(β) d^ℓ'_r(β).

Multiplying the integrand by cos β is a three-term recursion in ℓ, and another in ℓ'. Equating the
two gives each column of M_r from the two before it, so only the moments ∫ sin β dβ d^ℓ_outer g_r
are integrated. Nothing is interpolated along δK, and steps or noise in the potential do no harm.
"""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.threads import thread_count, threaded_map
from ..base.types import LMIN, Array
from ..transforms.angles import FromAngles, plain_sum
from ..transforms.jit import compiled
from ..transforms.rotations import Spins, to_legendre
from ..transforms.vectors import in_lanes, load, repeated, store, total, zero_vectors
from ..transforms.wigner import Recursion, monic_recursion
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
_COLUMNS = 48
_ROWS = 128


class _Factors(NamedTuple):
    """What makes each M_r and its share of δK."""

    #: The spins of each d^ℓ'_r.
    spins: list[Spins]
    #: u[r, ℓ'], with the weight ℓ' + ½.
    of_ell: Array
    #: g[r, node].
    of_angle: Array


def dense_kernel(sky: FullSky, channel: str) -> Array:
    """δK[ℓ, ℓ'] of one of `CHANNELS`, both indices from 0, in Fortran order."""
    rows = sky.lmax + 1
    columns = sky.lmax_unlensed + 1
    # Each column needs one more row of the one before, so the first is this long.
    longest = rows + columns
    outer = monic_recursion(OUTER_SPINS[channel], longest)
    legendre = monic_recursion((0, 0), longest)
    # The recursions run on the scaled functions e_ℓ. This takes the rows back to d^ℓ.
    unscale = 1 / outer.scale[:rows]
    unscale[:LMIN] = 0

    # The r are taken in groups, with one in each lane.
    factors = _factors_by_function(sky, channel)
    inner = _inner_recursions(factors)
    of_angle = in_lanes(factors.of_angle)

    transposed = np.zeros((columns, rows))
    groups_added = [0] * columns  # to the block that starts at each column

    def add_group(group: int) -> Iterator[None]:
        back = FromAngles(longest, sky.grid, sky.tolerance)
        back.values[:] = of_angle[group]
        moments = back.integrals(OUTER_SPINS[channel]) * outer.scale[:, None]
        for start, stop in _stretches(columns):
            last_two = zero_vectors(2, rows + stop)
            series = in_lanes(np.array([_legendre_series(spins, start) for spins in factors.spins]))
            _from_moments(outer, legendre, moments, series[group], last_two)
            for column in range(start, stop, _COLUMNS):
                # The groups add to a block in order, so that every run rounds in the same way.
                while groups_added[column] < group:
                    time.sleep(0)
                    yield
                block = transposed[column : min(column + _COLUMNS, stop)]
                _advance_columns(outer, inner[group], last_two, column, stop, unscale, block)
                groups_added[column] += 1
                yield

    interleave([add_group(group) for group in range(len(inner))])
    return transposed.T


def interleave(jobs: Sequence[Iterator[None]]) -> None:
    """Run generators to their ends. At each ``yield``, a thread switches to the next in line.

    A job may wait for another by yielding, so an error or an interrupt ends them all.
    """
    waiting = deque(jobs)
    failed = threading.Event()

    def work(_: int) -> None:
        try:
            while not failed.is_set():
                try:
                    job = waiting.popleft()
                except IndexError:  # all have ended, or are with other threads
                    return
                try:
                    next(job)
                except StopIteration:
                    continue
                waiting.append(job)
        except BaseException:
            failed.set()
            raise

    threaded_map(work, range(min(thread_count(), len(jobs))))


def _factors_by_function(sky: FullSky, channel: str) -> _Factors:
    """The u_r and g_r for each of the channel's Wigner functions in turn.

    All functions share the columns j of `separation`, but each alone needs far fewer. Those are the
    singular vectors of its u.
    """
    u_by_function: dict[Spins, Array] = {}
    for term, factor in zip(TERMS[channel], term_factors(channel, sky.lmax_unlensed), strict=True):
        u = np.hstack(list(sky.separation.of_ell[:, term.kind])) * factor[:, None]  # [ℓ', j]
        u_by_function[term.spins] = u_by_function.get(term.spins, 0) + u

    # u is smooth, so some multipoles that crowd towards both ends stand for all.
    spacing = np.sin(np.linspace(0, np.pi / 2, 64)) ** 2
    sampled = LMIN + (spacing * (sky.lmax_unlensed - LMIN)).astype(int)
    # The first term is the largest, and so measures lensing's effect at each of them.
    effect = np.abs(u_by_function[OUTER_SPINS[channel]][sampled]).max(axis=1, keepdims=True)
    weights = np.arange(sky.lmax_unlensed + 1) + 0.5

    all_spins = []
    of_ell = []
    combinations = []
    for spins, u in u_by_function.items():
        sample = u[sampled] / effect
        _, _, vectors = np.linalg.svd(sample, full_matrices=False)
        kept = vectors[np.abs(sample @ vectors.T).max(axis=0) > _TOLERANCE]  # [r, j]
        all_spins += [spins] * len(kept)
        of_ell.append(kept @ u.T * weights)
        combinations.append(kept)
    g = np.hstack(list(sky.of_angle))  # [node, j]
    return _Factors(all_spins, np.vstack(of_ell), np.vstack(combinations) @ g.T)


def _inner_recursions(factors: _Factors) -> Array:
    """b and c of each d^ℓ'_r, and u_r over its scale, as [group of r, those three, ℓ', lane]."""
    tables = []
    for spins, u in zip(factors.spins, factors.of_ell, strict=True):
        recursion = monic_recursion(spins, len(u))
        tables.append([recursion.b, recursion.c, u / recursion.scale])
    return in_lanes(np.array(tables))


def _stretches(end: int) -> list[tuple[int, int]]:
    """The ranges of ℓ' below ``end`` that one run of the recursion covers."""
    edges = [end]
    while edges[-1] > 2 * _MAX_GROWTH * _FIRST_MULTIPOLES[-1]:
        edges.append(edges[-1] // _MAX_GROWTH)
    edges += [ell for ell in _FIRST_MULTIPOLES if ell < end]
    return list(pairwise(sorted(edges)))


@lru_cache(maxsize=128)
def _legendre_series(spins: Spins, ell: int) -> Array:
    """The e of `monic_recursion` at ``ell`` − 1 and ``ell`` as sums of Legendre's e_j: [2, j]."""
    length = ell + 1
    last_two_multipoles = in_lanes(np.identity(length)[-2:])
    plain = plain_sum((spins,), length)
    scaled = plain.spectrum * monic_recursion(spins, length).scale
    series = zero_vectors(length)
    to_legendre(plain.total.plan, scaled, last_two_multipoles, series)
    return series.T[:2] / monic_recursion((0, 0), length).scale


@compiled
def _from_moments(
    outer: Recursion, legendre: Recursion, moments: Array, series: Array, last_two: Array
) -> None:
    """Add up two columns of M from their Legendre ``series``, whose own recursion is stable.

    The column for Legendre's e_j is ∫ sin β dβ e_ℓ g e_j, which for j = 0 is the ``moments``.
    """
    length = last_two.shape[1]
    terms = series.shape[1]
    now = moments[:length].copy()
    before = np.zeros(now.shape)
    for j in range(terms):
        in_first = load(series, j)
        in_second = load(series, terms + j)
        legendre_c = repeated(legendre.c[j])
        below = repeated(0.0)
        here = load(now, 0)
        for row in range(length - 1 - j):
            ell = np.uint64(row)  # unsigned, so numba need not test for a negative index
            above = load(now, row + 1)
            store(last_two, row, load(last_two, row) + in_first * here)
            store(last_two, length + row, load(last_two, length + row) + in_second * here)
            # The column for j + 1 takes the place of that for j − 1.
            times_twice_cos = above + repeated(outer.b[ell]) * here + repeated(outer.c[ell]) * below
            store(before, row, times_twice_cos - legendre_c * load(before, row))
            below = here
            here = above
        before, now = now, before


@compiled
def _advance_columns(
    outer: Recursion,
    inner: Array,
    last_two: Array,
    first: int,
    stop: int,
    unscale: Array,
    out: Array,
) -> None:
    """Add one group's part of δK to ``out[ℓ' − first, ℓ]``, and advance its ``last_two`` columns.

    With b and c for ℓ from ``outer``, and b' and c' for ℓ' from ``inner``,

        M[ℓ, ℓ' + 1] = M[ℓ + 1, ℓ'] + (b − b') M[ℓ, ℓ'] + c M[ℓ − 1, ℓ'] − c' M[ℓ, ℓ' − 1].

    A column needs one more row of the one before, so each tile of rows slides back as it advances.
    The recursion will go on up to the column ``stop``.
    """
    rows = out.shape[1]
    all_columns = inner.shape[1]
    rows_needed = rows + stop - 1 - first
    for tile_start in range(0, rows_needed, _ROWS):
        tile_stop = min(tile_start + _ROWS, rows_needed)
        # Where the columns ℓ' − 1 and ℓ' start in ``last_two``. ℓ' + 1 overwrites ℓ' − 1.
        before = 0
        now = last_two.shape[1]
        for step in range(len(out)):
            inner_b = load(inner, first + step)
            inner_c = load(inner, all_columns + first + step)
            u = load(inner, 2 * all_columns + first + step)
            low = max(tile_start - step, 0)
            high = max(tile_stop - step, 0)
            below = load(last_two, now + max(low - 1, 0))  # row 0 has none, and a c of zero
            here = load(last_two, now + low)
            for row in range(low, high):
                ell = np.uint64(row)
                above = load(last_two, now + row + 1)
                earlier = load(last_two, before + row)
                later = above + repeated(outer.c[ell]) * below - inner_c * earlier
                later = later + (repeated(outer.b[ell]) - inner_b) * here
                store(last_two, before + row, later)
                if row < rows:
                    out[step, ell] += unscale[ell] * total(u * here)
                below = here
                here = above
            before, now = now, before
