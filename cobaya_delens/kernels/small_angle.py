"""The part of δK that comes from small angles: applied and inverted in milliseconds.

On β < π/32, δK = U Fᵀ needs a few hundred nodes, and U spans only about lmax/32 dimensions:
U = P Q, whatever the cosmology. Then δK = P Vᵀ with Vᵀ = Q Fᵀ, and

    (I + P Vᵀ)⁻¹ b = b − P (I + Vᵀ P)⁻¹ Vᵀ b        (Woodbury)

is a system of that size. U and F are held only at the multipoles of `samples`, and
all that does not depend on the potential is cached.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from ..base.limits import check_memory
from ..base.types import CHANNELS, LMIN, Array
from ..tables.jit import FIRST_OUTER, LANES, LAST_OUTER, compiled, inlined
from ..tables.quadrature import Grid, small_angles
from ..tables.sampling import condense, interpolate, samples
from . import integrand, sweeps
from .channels import (
    SYSTEMS,
    TO_CHANNELS,
    TO_ROWS,
    from_rows,
    from_systems,
    named_rows,
    to_rows,
    to_systems,
)
from .factors import functions_at

#: Singular values kept, relative to the largest. C_ℓ spans nine decades, so few can go.
_RANK_TOLERANCE = 1e-11


@lru_cache(maxsize=3)
def _tables(grid: Grid, last_sample: int) -> tuple[Array, Array]:
    """[sample, 1 − d_11 and then d_{1,−1} at each node], and T[node, channel, 3, sample].

    F/measure = D (s T₀ + A₂ T₁ + A₂² T₂) − T₀, where D = e^{−qσ²/2} and s is a power of 1 + σ².
    T₀ is the outer function, and `integrand` gives the others at σ² = 0 and A₂ = ±1e-6.
    """
    ell, count, a2 = samples(last_sample), len(grid.angles), 1e-6
    padded = grid[np.resize(np.arange(count), -(-count // LANES) * LANES)]
    functions, unit = functions_at(padded, ell), np.ones(len(padded.angles))
    coefficients = integrand.coefficient_table(last_sample, grid.flat).copy()
    coefficients[:, 0] = 1
    up, down = (
        sweeps.tabulate_sampled_inner(
            functions, ell, grid.flat, coefficients, np.outer([0, a], unit)
        )
        for a in (a2, -a2)
    )
    orders = [functions[FIRST_OUTER:LAST_OUTER], (up - down) / (2 * a2), (up + down) / (2 * a2**2)]
    (d11, d1m1), table = functions[:FIRST_OUTER], np.transpose(orders, (3, 1, 0, 2))
    return np.hstack([1 - d11[:, :count], d1m1[:, :count]]), table[:count].copy()


@lru_cache(maxsize=8)
def _outer_factors(
    grid: Grid, last_sample: int, lmax: int, channel: int
) -> tuple[Array, Array, Array]:
    """A channel's U = P Q, with P = S p of the least rank: p, Sᵀ P times the measure, and Q."""
    ell = samples(lmax)
    sampled = _tables(grid, last_sample)[1][:, channel, 0, : len(ell)]
    outer = interpolate(sampled, lmax)
    outer[:, :LMIN] = 0
    # The triangle has the singular vectors that we need, and takes far less time.
    _, sizes, right = np.linalg.svd(np.linalg.qr(outer.T, mode="r"), full_matrices=False)
    right = right[sizes > _RANK_TOLERANCE * sizes[0]]
    measure = integrand.coefficient_table(last_sample, grid.flat)[ell, :1]
    return sampled.T @ right.T, measure * condense(right @ outer).T, right * grid.weights


@compiled
def _sum_over_samples(
    table: Array,
    half_q: Array,
    spin: float,
    correlations: Array,
    weights: Array,
    channels: Array,
    inner: Array,
    rows: int,
) -> Array:
    """Σ_term U Fᵀ C at the first ``rows`` samples. The table is read once for all the terms.

    ``correlations[term]`` is σ² and then A₂ at each node, and ``channels[term]`` is condensed and
    holds the measure. ``inner[channel, node, sample]`` takes as much of F/measure as fits.
    """
    out, count, damping = np.zeros((4, rows)), channels.shape[2], np.empty(len(half_q))
    for node in range(len(table)):
        t, tt, plus, minus, te = table[node], 0.0, 0.0, 0.0, 0.0
        for term in range(len(channels)):
            sigma2, a2, c = (
                correlations[term, node],
                correlations[term, len(table) + node],
                channels[term],
            )
            s = 1 + spin * sigma2
            for i in range(max(count, inner.shape[2])):
                damping[i] = integrand.decay(half_q[i] * sigma2)
            for i in range(count):
                tt += c[0, i] * _change(t, 0, i, damping[i], 1.0, a2)
                plus += c[1, i] * _change(t, 1, i, damping[i], s * s, a2)
                minus += c[2, i] * _change(t, 2, i, damping[i], s * s, a2)
                te += c[3, i] * _change(t, 3, i, damping[i], s, a2)
            for channel, own in enumerate((1.0, s * s, s * s, s)):
                for i in range(inner.shape[2]):
                    inner[channel, node, i] = _change(t, channel, i, damping[i], own, a2)
        for channel, total in enumerate((tt, plus, minus, te)):
            for i in range(rows):
                out[channel, i] += weights[node] * total * t[channel, 0, i]
    return out


@inlined
def _change(t: Array, channel: int, i: int, damping: float, s: float, a2: float) -> float:
    anisotropic = a2 * (t[channel, 1, i] + a2 * t[channel, 2, i])
    return (damping * s - 1) * t[channel, 0, i] + damping * anisotropic


class SmallAngleKernel:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for a `deflection_power`.

    With powers [term, L], `correction` takes spectra [term, spectrum, ℓ] and adds up the terms.
    """

    def __init__(self, power: Array, lmax: int, lmax_unlensed: int, flat: bool) -> None:
        self._lmax = lmax
        self._grid = grid = small_angles(lmax + lmax_unlensed + power.shape[-1], flat)
        last = max(lmax_unlensed, power.shape[-1] - 1)
        check_memory(6 * last * len(grid.angles), f"The small-angle path to ℓ={lmax}")
        self._last_sample = int(samples(last)[-1])
        deflection, self._table = _tables(grid, self._last_sample)
        condensed = condense(np.atleast_2d(power))
        self._correlations = np.array([row @ deflection[: len(row)] for row in condensed])
        self._measure, h0 = integrand.coefficient_table(self._last_sample, flat)[
            samples(last), :2
        ].T
        self._half_q = 2 * h0**2
        self._inner = np.empty((0, 0, 0))
        self._factorised: dict[str, tuple[Array, np.ndarray]] = {}

    def correction(self, spectra: Array) -> Array:
        """δK C for raw C_ℓ [spectrum, ℓ from 0], in the order of `ROWS`."""
        return self._correction(spectra, np.empty((0, 0, 0)))

    def leak(self, above: Array) -> Array:
        """`correction`, which on the way prepares for `solve` in the same pass."""
        self._inner = np.empty((len(CHANNELS), len(self._grid.angles), len(samples(self._lmax))))
        return self._correction(above, self._inner)

    def solve(self, lensed: Array, names: Collection[str]) -> Array:
        """(I + δK)⁻¹ on the named spectra for ℓ = 0 … lmax; the others become zero."""
        systems = to_systems(from_rows(condense(lensed), names))
        removed = from_systems({name: self._removed(name, systems[name]) for name in systems})
        return named_rows(names) * lensed - self._interpolate(to_rows(removed))

    def _correction(self, spectra: Array, inner: Array) -> Array:
        channels = TO_CHANNELS @ condense(spectra.reshape(-1, *spectra.shape[-2:]))
        channels *= self._measure[: channels.shape[-1]]
        spin, grid = float(not self._grid.flat), self._grid
        sampled = _sum_over_samples(
            self._table,
            self._half_q,
            spin,
            self._correlations,
            grid.weights,
            channels,
            inner,
            len(samples(self._lmax)),
        )
        return self._interpolate(TO_ROWS @ sampled)

    def _interpolate(self, sampled: Array) -> Array:
        result = interpolate(sampled, self._lmax)
        result[:, :LMIN] = 0
        return result

    def _removed(self, system: str, condensed: Array) -> Array:
        """P (I + Vᵀ P)⁻¹ Vᵀ b at the samples, given Sᵀ b."""
        # EE without BB draws on two channels, whose factors then stand side by side.
        channels, weights = map(CHANNELS.index, SYSTEMS[system]), SYSTEMS[system].values()
        key = self._grid, self._last_sample, self._lmax
        parts = [(self._inner[c], *_outer_factors(*key, c)) for c in channels]

        def projected(targets: Array) -> Array:
            pairs = zip(weights, parts, strict=True)
            return np.concatenate([w * (q @ (inner @ targets)) for w, (inner, _, _, q) in pairs])

        if system not in self._factorised:
            mixing = np.hstack([projected(part[2]) for part in parts])
            mixing[np.diag_indices_from(mixing)] += 1
            self._factorised[system] = lapack.dgetrf(mixing.T, overwrite_a=True)[:2]
        source = projected(condensed * self._measure[: len(condensed)])
        total = lapack.dgetrs(*self._factorised[system], source, trans=1)[0]
        pieces = zip(parts, np.split(total, [parts[0][1].shape[1]]), strict=False)
        return np.sum([part[1] @ values for part, values in pieces], axis=0)
