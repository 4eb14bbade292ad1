"""An approximate inverse of I + δK, in milliseconds, for the solver's first guess and steps.

At large angles σ² is close to the mean squared deflection ⟨α²⟩, so there lensing only damps each ℓ
by D = exp(−q⟨α²⟩/2). What is left is summed on the angles β < π/32:

    I + δK ≈ D + U Gᵀ,

where U[ℓ, node] is the outer Wigner function times the node's weight, and G[ℓ', node] is the lensed
correlation function of a unit C_ℓ', less D times the unlensed one. U spans only about lmax/29
dimensions, U = P Q, whatever the cosmology. So with Vᵀ = Q Gᵀ D⁻¹, the Woodbury identity

    (D + U Gᵀ)⁻¹ b = D⁻¹ [b − P (I + Vᵀ P)⁻¹ Vᵀ b]

is a system of that size. U and G are held only at the multipoles of `samples`. The formulas are
those of the full sky, which are close enough for the flat one. Spectra are `SpectrumSet.rows`.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from ..base.channels import TO_CHANNELS, TO_ROWS, from_systems, sum_over_channels, to_systems
from ..base.deflection import deflection_power, laplacian
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet
from ..base.types import CHANNELS, LMIN, Array
from ..transforms.jit import compiled
from ..transforms.quadrature import Grid, small_angles
from ..transforms.sampling import interpolate, samples, sum_onto_samples
from ..transforms.wigner import wigner_table
from .integrand import TERMS, decay, term_factors

#: Singular values of U that are kept, relative to the largest. More would not speed the solver.
_RANK_TOLERANCE = 1e-7
#: Added to D, so that rounding errors are never multiplied by more than its inverse.
_LEAST_DAMPING = 1e-7
_SPIN_POWERS = tuple(TERMS[channel][0].spin_power for channel in CHANNELS)


@lru_cache(maxsize=3)
def _tables(grid: Grid, last_sample: int) -> tuple[Array, Array]:
    """[sample, 1 − d_11 and then d_{1,−1} at each node], and T[channel, node, p, sample].

    T_p is what multiplies A₂^p and the damping in `integrand`. T_0 is the outer function.
    """
    ell = samples(last_sample)
    spins = {term.spins for terms in TERMS.values() for term in terms}
    functions = {each: wigner_table(each, grid.angles, last_sample)[ell] for each in spins}
    table = np.zeros((len(CHANNELS), len(grid.angles), 3, len(ell)))
    for of_channel, channel in zip(table, CHANNELS, strict=True):
        for term, factor in zip(TERMS[channel], term_factors(channel, last_sample), strict=True):
            of_channel[:, term.power] += functions[term.spins].T * factor[ell]
    return np.hstack([1 - functions[1, 1], functions[1, -1]]), table


@lru_cache(maxsize=4)
def _outer_factors(grid: Grid, last_sample: int, lmax: int) -> tuple[Array, Array, Array]:
    """U = P Q, with one P = S p for all channels: p, Sᵀ P times ℓ + ½, and Q[channel]."""
    ell = samples(lmax)
    sampled = _tables(grid, last_sample)[1][:, :, 0, : len(ell)]
    rows = sampled.reshape(-1, len(ell)).T * (ell[:, None] >= LMIN)
    # The samples go on to the end of a panel, but only those up to lmax need add to the rank.
    _, sizes, right = np.linalg.svd(rows[: np.searchsorted(ell, lmax) + 1], full_matrices=False)
    right = right[: np.count_nonzero(sizes > _RANK_TOLERANCE * sizes[0])]
    basis = rows @ right.T / sizes[: len(right)]
    measured = (ell[:, None] + 0.5) * sum_onto_samples(interpolate(basis.T, lmax)).T
    outer = (right.T * sizes[: len(right)]).reshape(len(CHANNELS), -1, len(right))
    return basis, measured, outer.transpose(0, 2, 1) * grid.weights


@compiled
def _inner_factors(
    table: Array, half_q: Array, damping: Array, correlations: Array, model: Array, inner: Array
) -> Array:
    """Fill ``inner[channel, node, sample]`` with G/D(ℓ + ½) as far as it goes; return Gᵀ model."""
    nodes, count, undamp = table.shape[1], inner.shape[2], 1 / damping
    sums, own, row = np.empty((len(table), nodes)), np.empty(len(half_q)), np.empty(len(half_q))
    for node in range(nodes):
        sigma2, a2 = correlations[node], correlations[nodes + node]
        for i in range(len(own)):
            own[i] = decay(half_q[i] * sigma2)[0]
        for channel, spin_power in enumerate(_SPIN_POWERS):
            t, spin, total = table[channel, node], (1 + sigma2) ** spin_power, 0.0
            for i in range(len(own)):
                terms = spin * t[0, i] + a2 * (t[1, i] + a2 * t[2, i])
                row[i] = own[i] * terms - damping[i] * t[0, i]
                total += row[i] * model[channel, i]
            sums[channel, node] = total
            for i in range(count):
                inner[channel, node, i] = row[i] * undamp[i]
    return sums


class Preconditioner:
    """For a raw ``pp``, spectra with the names and lmax of ``lensed``, and a ``model`` of C."""

    def __init__(self, pp: Array, lensed: SpectrumSet, model: Array) -> None:
        self._lensed, self._model, self._lmax = lensed, model, (lmax := lensed.lmax)
        last = max(model.shape[1], len(pp)) - 1
        self._grid = grid = small_angles(lmax + model.shape[1] + len(pp))
        check_memory(6 * last * len(grid.angles), f"Delensing to ℓ={lmax}")
        self._last_sample = int(samples(last)[-1])
        deflection, table = _tables(grid, self._last_sample)
        power, ell, below = deflection_power(pp), samples(model.shape[1] - 1), samples(lmax)
        half_q, condensed = ell * (ell + 1) / 2, sum_onto_samples(power)
        damping = np.exp(-half_q * power.sum()) + _LEAST_DAMPING
        self._damping = np.exp(laplacian(lmax, False) * (-power.sum() / 2)) + _LEAST_DAMPING
        self._inner = np.empty((len(CHANNELS), len(grid.angles), len(below)))
        correlations = condensed @ deflection[: len(condensed)]
        of_model = TO_CHANNELS @ sum_onto_samples(model) * (ell + 0.5)
        sums = _inner_factors(table, half_q, damping, correlations, of_model, self._inner)
        moved = TO_ROWS @ ((sums * grid.weights)[:, None] @ table[:, :, 0, : len(below)])[:, 0]
        #: About (I + δK) ``model``, up to lmax.
        self.lensed_model = self._damping * model[:, : lmax + 1] + interpolate(moved, lmax)
        self._factorised: dict[str, tuple[Array, ...]] = {}

    def first_guess(self, lensed: Array) -> Array:
        """About the spectra that lens to ``lensed``, if the model holds above lmax."""
        rest = self._lensed.with_rows(lensed - self.lensed_model).rows
        return self._model[:, : self._lmax + 1] + self(rest)

    def __call__(self, lensed: Array) -> Array:
        """About (I + δK)⁻¹ ``lensed``, whose rows for absent spectra must be zero."""
        measured = sum_onto_samples(lensed) * (samples(self._lmax) + 0.5)
        systems = to_systems(self._lensed.with_rows(measured))
        removed = from_systems({name: self._removed(name, systems[name]) for name in systems})
        solved = (lensed - interpolate(SpectrumSet.of(removed).rows, self._lmax)) / self._damping
        solved[:, :LMIN] = lensed[:, :LMIN]
        return solved

    def _removed(self, system: str, measured: Array) -> Array:
        """P (I + Vᵀ P)⁻¹ Vᵀ b at the samples, given Sᵀ b times ℓ + ½."""
        basis, measured_basis, outer = _outer_factors(self._grid, self._last_sample, self._lmax)
        if system not in self._factorised:
            left = sum_over_channels(
                lambda c: outer[(i := CHANNELS.index(c))] @ self._inner[i], system, system
            )
            mixing = left @ measured_basis + np.identity(len(left))
            self._factorised[system] = left, *lapack.dgetrf(mixing.T, overwrite_a=True)[:2]
        left, *factors = self._factorised[system]
        return basis @ lapack.dgetrs(*factors, left @ measured, trans=1)[0]
