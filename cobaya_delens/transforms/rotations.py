"""From a series in Wigner's d^ℓ_{mn} to one in Legendre polynomials, and back, in O(N).

With a = m − n and b = m + n, d^ℓ_{mn} is sin^a(β/2) cos^b(β/2) times a Jacobi polynomial. One
sweep of plane rotations lowers a or b by 2 (Slevinsky, arXiv:1705.05448). For the coefficients x
of the orthonormal functions √(ℓ + ½) d^ℓ, it runs from the last ℓ down, and carries a number t:

    x_ℓ, t  ←  cos_ℓ t − sin_ℓ x_ℓ,  cos_ℓ x_ℓ + sin_ℓ t.

Rotations lose no digits. For 4 ≥ m ≥ |n| they reach d^ℓ_00 = P_ℓ, or if m − n is odd,
d^ℓ_10 = (dP_ℓ/dβ)/√(ℓ(ℓ+1)). Coefficients are [ℓ from 0, lane], with a series in each lane.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from .jit import compiled
from .vectors import aligned, horner, load, repeated, store

#: The indices (m, n) of a Wigner function.
Spins = tuple[int, int]

#: The multipoles that go through all the steps together, while they are in the processor's cache.
_TILE = 512
#: In a `Plan`, the row of factors that adds nothing, and the sweep that changes nothing.
_NO_FACTORS = _NO_SWEEP = 0


def rounded(length: int) -> int:
    """The next multiple of 96, so that similar lengths share their tables."""
    return 96 * math.ceil(length / 96)


class Sweeps(NamedTuple):
    """The way from one Wigner function to Legendre's.

    x and t are rescaled so that a rotation is x, t ← x + τ t, t + κ x, with half the products.
    Coefficients of (ℓ + ½) d^ℓ times ``scale[ℓ]`` go in, and those of P_ℓ or dP_ℓ/dβ come out.
    """

    #: [sweep, ℓ, τ and then κ]. Each sweep lowers m by 1.
    rotations: Array
    scale: Array


@lru_cache(maxsize=64)
def sweeps(spins: Spins, length: int) -> Sweeps:
    """The sweeps for ``length`` multipoles from ℓ=0."""
    m, n = spins
    parity = (m - n) % 2
    ell = np.arange(length, dtype=float)
    norm = np.sqrt(ell + 0.5)
    scale = norm / np.sqrt(np.maximum(ell * (ell + 1), 1)) if parity else norm.copy()
    rotations = np.zeros((m - parity, length, 2))
    # Each sweep's scale depends on the later ones. So go back from the Legendre series, raising
    # first b and then a.
    a = b = parity
    for first_ell, sweep in enumerate(rotations[::-1], start=1 + parity):
        raises_b = b < m + n
        changed = b if raises_b else a
        unchanged = a if raises_b else b
        sign = -1 if raises_b else 1
        degree = np.arange(length - first_ell, dtype=float)  # of the Jacobi polynomial
        denominator = (degree + changed + 2) * (degree + a + b + 2)
        cos = np.sqrt((changed + 1) * (2 * degree + a + b + 3) / denominator)
        sin = sign * np.sqrt((degree + 1) * (degree + unchanged + 1) / denominator)
        scale_of_t = np.cumprod(np.append(1, sin))
        # The series gains a lowest multipole, whose coefficient is the t that is left at the end.
        sweep[first_ell - 1 :, 0] = np.append(1, cos) * scale[first_ell - 1 :] / scale_of_t
        scale[first_ell:] *= -sin
        sweep[first_ell:, 1] = scale_of_t[:-1] * cos / scale[first_ell:]
        if raises_b:
            b += 2
        else:
            a += 2
    scale[:m] = 0  # there is no d^ℓ for ℓ < m
    return Sweeps(rotations, scale * norm)


class Step(NamedTuple):
    """Add a row of factors times a series to the sum so far, and then make one sweep."""

    factor_row: int
    series: int
    sweep: int
    #: Whether the sum is then a Legendre series. It joins the result, and a new sum starts.
    is_last: bool


class Plan(NamedTuple):
    """A `WignerSum`, as arrays for the compiled loops."""

    #: A row for each `Step`.
    steps: np.ndarray
    #: [row, ℓ]: each term's factors, times the scale of its `Sweeps`.
    factors: Array
    #: [sweep, ℓ, τ and then κ].
    rotations: Array


def _passes_through(spins: Spins, other: Spins) -> bool:
    """Whether the sweeps from ``spins`` reach ``other``, whose m is no higher.

    They first lower a = m − n to 0 or 1, which leaves b = m + n as it is. Then they lower b.
    """
    m, n = spins
    other_m, other_n = other
    least_a = (m - n) % 2
    b_at_other_m = min(m + n, 2 * other_m - least_a)
    return other_m + other_n == b_at_other_m


class WignerSum:
    """Σ_term Σ_ℓ (ℓ + ½) factors[term, ℓ] spectra[index, ℓ] series[index, ℓ, lane] d^ℓ_spins.

    Each term is (spins, index), with m − n even in all or odd in all. ``spectra`` and ``series``
    come with each call. A single spectrum serves all terms, and a single row of a series all ℓ.

    Where the sweeps of one term pass through the spins of the next, the two go on together. So all
    the terms of a lensed correlation function share at most four sweeps.
    """

    def __init__(self, terms: Sequence[tuple[Spins, int]], factors: Array) -> None:
        all_spins = [spins for spins, _ in terms]
        self.is_odd = sum(all_spins[0]) % 2 == 1
        length = factors.shape[1]
        steps = []
        factor_rows = [np.zeros(length)]
        rotations = [np.zeros((length, 2))]
        by_falling_m = sorted(range(len(terms)), key=lambda term: -all_spins[term][0])
        for term, next_term in zip(by_falling_m, [*by_falling_m[1:], None], strict=True):
            spins, index = terms[term]
            own_rotations, scale = sweeps(spins, rounded(length))
            reaches_legendre = True
            if next_term is not None and _passes_through(spins, all_spins[next_term]):
                # Go only as far as the next term, whose sweeps then carry both.
                own_rotations = own_rotations[: spins[0] - all_spins[next_term][0]]
                reaches_legendre = False
            # A term with no sweep of its own still needs a step that adds it.
            own_sweeps = [len(rotations) + i for i in range(len(own_rotations))] or [_NO_SWEEP]
            for sweep in own_sweeps:
                factor_row = len(factor_rows) if sweep == own_sweeps[0] else _NO_FACTORS
                is_last = reaches_legendre and sweep == own_sweeps[-1]
                steps.append(
                    Step(factor_row=factor_row, series=index, sweep=sweep, is_last=is_last)
                )
            factor_rows.append(factors[term] * scale[:length])
            rotations.extend(own_rotations[:, :length])
        self.plan = Plan(np.array(steps), np.array(factor_rows), np.array(rotations))


@compiled
def to_legendre(plan: Plan, spectra: Array, series: Array, out: Array) -> None:
    """Set the first rows of ``out`` to a sum's coefficients of P_ℓ, or if it is odd, of dP_ℓ/dβ.

    ``series`` may also be polynomials [panel, index, term, lane], which save fetching a table. Each
    is in x = ℓ(ℓ+1) less the square of the middle of its panel. The panels are equal ranges of ℓ.
    """
    steps, factors, rotations = plan
    length = factors.shape[1]
    # Polynomials are taken a panel at a time.
    tile_length = _TILE if series.ndim == 3 else (length - 1) // len(series) + 1
    stride = 1 if series.shape[1] > 1 else 0  # a single row serves all ℓ
    # A tile of the sum so far, and after it the t that each step carries from tile to tile.
    partial = aligned(tile_length + len(steps), is_zero=True)
    for tile in range((length - 1) // tile_length, -1, -1):
        start = tile * tile_length
        stop = min(start + tile_length, length)
        out[start:stop].fill(0)
        for step, (factor_row, index, sweep, is_last) in enumerate(steps):
            spectrum = spectra[index % len(spectra)]
            carry = load(partial, tile_length + step)
            for ell in range(stop - 1, start - 1, -1):
                if series.ndim == 3:
                    added = load(series, index * series.shape[1] + stride * ell)
                else:
                    x = ell * (ell + 1) - (start + tile_length / 2) ** 2
                    added = horner(series, tile * series.shape[1] + index, x)
                at = np.uint64(ell)  # unsigned, so numba need not test for a negative index
                factor = repeated(factors[factor_row, at] * spectrum[at])
                tau = repeated(rotations[sweep, at, 0])
                kappa = repeated(rotations[sweep, at, 1])
                value = load(partial, ell - start) + factor * added
                store(partial, ell - start, value + tau * carry)
                carry = carry + kappa * value
            store(partial, tile_length + step, carry)
            if is_last:
                for ell in range(start, stop):
                    store(out, ell, load(out, ell) + load(partial, ell - start))
                    store(partial, ell - start, repeated(0.0))


@compiled
def add_integrals(plan: Plan, spectra: Array, lanes: Array, given: Array, out: Array) -> None:
    """The transpose, for series of one row, ``lanes``. ``given`` holds the integrals with P_ℓ.

    So the steps are taken in reverse, ℓ rises, and τ and κ change places.
    """
    steps, factors, rotations = plan
    length = factors.shape[1]
    partial = aligned(_TILE + len(steps), is_zero=True)
    for start in range(0, length, _TILE):
        stop = min(start + _TILE, length)
        for step, (factor_row, index, sweep, is_last) in enumerate(steps[::-1]):
            spectrum = spectra[index % len(spectra)]
            lane = load(lanes, index)
            carry = load(partial, _TILE + step)
            # A step that ends at the Legendre series here starts from it.
            source = given if is_last else partial
            first_in_source = 0 if is_last else start
            for ell in range(start, stop):
                at = np.uint64(ell)
                tau = repeated(rotations[sweep, at, 0])
                kappa = repeated(rotations[sweep, at, 1])
                before = load(source, ell - first_in_source)
                value = before + kappa * carry
                carry = carry + tau * before
                store(partial, ell - start, value)
                factor = repeated(factors[factor_row, at] * spectrum[at]) * lane
                store(out, ell, load(out, ell) + factor * value)
            store(partial, _TILE + step, carry)
