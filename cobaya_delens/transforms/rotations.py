"""From a series in Wigner's d^ℓ_{mn} to one in Legendre polynomials, and back, in O(N).

With a = m − n and b = m + n, d^ℓ_{mn} is sin^a(β/2) cos^b(β/2) times a Jacobi polynomial. One
sweep of plane rotations lowers a or b by 2 (Slevinsky, arXiv:1705.05448). For the coefficients x
of the orthonormal functions √(ℓ + ½) d^ℓ, it runs from the last ℓ down, and carries a number t:

    x_ℓ, t  ←  cos_ℓ t − sin_ℓ x_ℓ,  cos_ℓ x_ℓ + sin_ℓ t.

Rotations lose no digits. For 4 ≥ m ≥ |n| they reach d^ℓ_00 = P_ℓ, or if m − n is odd,
d^ℓ_10 = (dP_ℓ/dβ)/√(ℓ(ℓ+1)). Coefficients are [ℓ from 0, lane], with a series in each lane.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from ..base.types import Array
from .jit import compiled
from .vectors import aligned, horner, load, repeated, store

#: The indices (m, n) of a Wigner function.
Spins = tuple[int, int]

#: The multipoles that go through all the steps together, while they are in the processor's cache.
_TILE = 512


def rounded(length: int) -> int:
    """The next multiple of 96, so that similar lengths share their tables."""
    return -(-length // 96) * 96


@lru_cache(maxsize=64)
def sweeps(spins: Spins, length: int) -> tuple[Array, Array]:
    """The rotations for ``length`` multipoles: (τ, κ)[sweep, ℓ], and a scale for each ℓ.

    x and t are rescaled so that a step is x, t ← x + τ t, t + κ x, with half the products.
    Coefficients of (ℓ + ½) d^ℓ times the scale go in, and those of P_ℓ or dP_ℓ/dβ come out.
    """
    (m, n), ell = spins, np.arange(length, dtype=float)
    a = b = odd = (m - n) % 2
    table, norm = np.zeros((m - odd, length, 2)), np.sqrt(ell + 0.5)
    scale = norm / np.maximum(ell * (ell + 1), 1) ** (odd / 2)
    for first, step in enumerate(table[::-1], 1 + odd):
        # Going back from the Legendre series, b is raised first, and then a.
        lowered, other, sign = (b, a, -1) if b < m + n else (a, b, 1)
        degree = np.arange(length - first, dtype=float)
        denominator = (degree + lowered + 2) * (degree + a + b + 2)
        cos = np.sqrt((lowered + 1) * (2 * degree + a + b + 3) / denominator)
        sin = sign * np.sqrt((degree + 1) * (degree + other + 1) / denominator)
        carried = np.cumprod(np.append(1, sin))
        step[first - 1 :, 0] = np.append(1, cos) * scale[first - 1 :] / carried
        scale[first:] *= -sin
        step[first:, 1] = carried[:-1] * cos / scale[first:]
        a, b = (a, b + 2) if sign < 0 else (a + 2, b)
    scale[:m] = 0
    return table, scale * norm


class WignerSum:
    """Σ_term Σ_ℓ (ℓ + ½) factors[term, ℓ] spectra[index, ℓ] series[index, ℓ, lane] d^ℓ_spins.

    Each term is (spins, index), with m − n even in all or odd in all. ``spectra`` and ``series``
    come with each call. A single spectrum serves all terms, and a single row of a series all ℓ.

    Where the sweeps of one term pass through the spins of the next, the two go on together. So all
    the terms of a lensed correlation function share at most four sweeps.
    """

    def __init__(self, terms: Sequence[tuple[Spins, int]], factors: Array) -> None:
        self.is_odd, length = sum(terms[0][0]) % 2, factors.shape[1]
        # A step adds one row of factors and then makes one sweep. Number 0 of each does nothing.
        steps, rows, tables = [], [np.zeros(length)], [np.zeros((length, 2))]
        ordered = sorted(zip(terms, factors, strict=True), key=lambda term: -term[0][0][0])
        following = [spins for (spins, _), _ in ordered[1:]]
        for (((m, n), index), factor), after in zip_longest(ordered, following):
            table, scale = sweeps((m, n), rounded(length))
            joins = bool(after) and sum(after) == min(2 * after[0] - self.is_odd, m + n)
            own = table[: m - after[0] if joins else None, :length]
            for step, sweep in enumerate(range(len(tables), len(tables) + len(own)) or [0]):
                steps.append([len(rows) * (step == 0), index, sweep, False])
            steps[-1][-1] = not joins  # this step ends at the Legendre series
            rows.append(factor * scale[:length])
            tables.extend(own)
        self.plan = np.array(steps), np.array(rows), np.array(tables)


@compiled
def to_legendre(plan: tuple, spectra: Array, series: Array, out: Array) -> None:
    """Set the first rows of ``out`` to a sum's coefficients of P_ℓ, or if it is odd, of dP_ℓ/dβ.

    ``series`` may also be polynomials [panel, index, term, lane], which save fetching a table. Each
    is in x = ℓ(ℓ+1) less the square of the middle of its panel. The panels are equal ranges of ℓ.
    """
    steps, rows, tables = plan
    tile = _TILE if series.ndim == 3 else (rows.shape[1] - 1) // len(series) + 1
    # A tile of the sum so far, and then what each step carries from tile to tile.
    partial, stride = aligned(tile + len(steps), is_zero=True), min(series.shape[1] - 1, 1)
    for panel in range((rows.shape[1] - 1) // tile, -1, -1):
        low, top = panel * tile, min((panel + 1) * tile, rows.shape[1])
        out[low:top].fill(0)
        for step, (row, index, sweep, is_last) in enumerate(steps):
            carry, spectrum = load(partial, tile + step), spectra[index % len(spectra)]
            for ell in range(top - 1, low - 1, -1):
                at = np.uint64(ell)
                if series.ndim == 3:
                    added = load(series, index * series.shape[1] + stride * ell)
                else:
                    x = ell * (ell + 1) - (low + tile / 2) ** 2
                    added = horner(series, panel * series.shape[1] + index, x)
                value = load(partial, ell - low) + repeated(rows[row, at] * spectrum[at]) * added
                store(partial, ell - low, value + repeated(tables[sweep, at, 0]) * carry)
                carry = carry + repeated(tables[sweep, at, 1]) * value
            store(partial, tile + step, carry)
            for ell in range(low, top * is_last):
                store(out, ell, load(out, ell) + load(partial, ell - low))
                store(partial, ell - low, repeated(0.0))


@compiled
def add_integrals(plan: tuple, spectra: Array, lanes: Array, given: Array, out: Array) -> None:
    """The transpose, for series of one row, ``lanes``. ``given`` holds the integrals with P_ℓ."""
    steps, rows, tables = plan
    partial = aligned(_TILE + len(steps), is_zero=True)
    for low in range(0, rows.shape[1], _TILE):
        for step, (row, index, sweep, is_last) in enumerate(steps[::-1]):
            carry, spectrum = load(partial, _TILE + step), spectra[index % len(spectra)]
            (source, first), lane = (given, 0) if is_last else (partial, low), load(lanes, index)
            for ell in range(low, min(low + _TILE, rows.shape[1])):
                at, before = np.uint64(ell), load(source, ell - first)
                value = before + repeated(tables[sweep, at, 1]) * carry
                carry = carry + repeated(tables[sweep, at, 0]) * before
                store(partial, ell - low, value)
                factor = repeated(rows[row, at] * spectrum[at]) * lane
                store(out, ell, load(out, ell) + factor * value)
            store(partial, _TILE + step, carry)
