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
from typing import NamedTuple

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
#: The n in the (1 + σ²)^n of each channel's first term. In the other terms that is taken as 1.
_SPIN_POWERS = tuple(TERMS[channel][0].spin_power for channel in CHANNELS)


class _Tables(NamedTuple):
    """The Wigner functions at the nodes and the samples, which no cosmology changes."""

    #: [sample, 1 − d_11 at each node and then d_{1,−1} at each]. It takes p_L to σ² and A₂.
    deflection: Array
    #: T[channel, node, p, sample] is what multiplies A₂^p and the damping in `integrand`.
    #: T_0 is the outer function.
    terms: Array


@lru_cache(maxsize=3)
def _tables(grid: Grid, last_sample: int) -> _Tables:
    ell = samples(last_sample)
    all_spins = {term.spins for terms in TERMS.values() for term in terms}
    wigner = {spins: wigner_table(spins, grid.angles, last_sample)[ell] for spins in all_spins}
    terms = np.zeros((len(CHANNELS), len(grid.angles), 3, len(ell)))
    for of_channel, channel in zip(terms, CHANNELS, strict=True):
        for term, factor in zip(TERMS[channel], term_factors(channel, last_sample), strict=True):
            of_channel[:, term.power] += wigner[term.spins].T * factor[ell]
    return _Tables(deflection=np.hstack([1 - wigner[1, 1], wigner[1, -1]]), terms=terms)


class _OuterFactors(NamedTuple):
    """U = P Q, with one P for all channels. S is the interpolation of `sampling`."""

    #: P at the samples, as [sample, dimension].
    basis: Array
    #: Sᵀ P times ℓ + ½, which is the form that Vᵀ acts on.
    condensed_basis: Array
    #: Q[channel, dimension, node].
    coordinates: Array


@lru_cache(maxsize=4)
def _outer_factors(grid: Grid, last_sample: int, lmax: int) -> _OuterFactors:
    ell = samples(lmax)
    outer = _tables(grid, last_sample).terms[:, :, 0, : len(ell)]
    # [sample, the nodes of each channel in turn]
    matrix = np.where(ell[:, None] >= LMIN, outer.reshape(-1, len(ell)).T, 0.0)
    # The samples go on to the end of a panel, but only those up to lmax need add to the rank.
    needed = np.searchsorted(ell, lmax) + 1
    _, singular_values, vectors = np.linalg.svd(matrix[:needed], full_matrices=False)
    rank = np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0])
    singular_values = singular_values[:rank]
    vectors = vectors[:rank].T

    basis = matrix @ vectors / singular_values
    at_every_ell = interpolate(basis.T, lmax)
    condensed_basis = (ell[:, None] + 0.5) * sum_onto_samples(at_every_ell).T
    by_channel = (vectors * singular_values).reshape(len(CHANNELS), -1, rank)
    coordinates = by_channel.transpose(0, 2, 1) * grid.weights
    return _OuterFactors(basis, condensed_basis, coordinates)


@compiled
def _inner_factors(
    terms: Array, half_q: Array, damping: Array, correlations: Array, model: Array, inner: Array
) -> Array:
    """Fill ``inner[channel, node, sample]`` with G/D(ℓ + ½) as far as it goes; return Gᵀ model.

    ``half_q``, ``damping`` and ``model`` are at the samples. ``correlations`` is σ² and then A₂.
    """
    channels, nodes, samples_to_lmax = inner.shape
    undamp = 1 / damping
    changes = np.empty((channels, nodes))
    damping_at_node = np.empty(len(half_q))
    g = np.empty(len(half_q))
    for node in range(nodes):
        sigma2 = correlations[node]
        a2 = correlations[nodes + node]
        for i in range(len(half_q)):
            damping_at_node[i], _ = decay(half_q[i] * sigma2)
        for channel, spin_power in enumerate(_SPIN_POWERS):
            t = terms[channel, node]
            spin_factor = (1 + sigma2) ** spin_power
            total = 0.0
            for i in range(len(half_q)):
                undamped = spin_factor * t[0, i] + a2 * (t[1, i] + a2 * t[2, i])
                g[i] = damping_at_node[i] * undamped - damping[i] * t[0, i]
                total += g[i] * model[channel, i]
            changes[channel, node] = total
            for i in range(samples_to_lmax):
                inner[channel, node, i] = g[i] * undamp[i]
    return changes


class _Woodbury(NamedTuple):
    """For one system: Vᵀ at the samples, and the LU factors of the transpose of I + Vᵀ P."""

    v_transposed: Array
    lu: Array
    pivots: np.ndarray


class Preconditioner:
    """About (I + δK)⁻¹, for one solve on one thread.

    :param pp: Raw C_L^φφ from L=0.
    :param lensed: Spectra with the names and the lmax of those that are to be delensed.
    :param model: The rows of a model of the unlensed spectra, which may go on above lmax.
    """

    def __init__(self, pp: Array, lensed: SpectrumSet, model: Array) -> None:
        lmax = lensed.lmax
        model_length = model.shape[1]
        last_ell = max(model_length, len(pp)) - 1
        grid = small_angles(lmax + model_length + len(pp))
        check_memory(6 * last_ell * len(grid.angles), f"Delensing to ℓ={lmax}")
        self._lensed = lensed
        self._model = model
        self._lmax = lmax
        self._grid = grid
        self._last_sample = int(samples(last_ell)[-1])
        self._factorised: dict[str, _Woodbury] = {}
        tables = _tables(grid, self._last_sample)

        # σ² and A₂ at the nodes.
        power = deflection_power(pp)
        condensed_power = sum_onto_samples(power)
        correlations = condensed_power @ tables.deflection[: len(condensed_power)]

        # D at every ℓ up to lmax, and at the model's samples.
        mean_square = power.sum()
        self._damping = np.exp(laplacian(lmax, False) * (-mean_square / 2)) + _LEAST_DAMPING
        ell = samples(model_length - 1)
        half_q = ell * (ell + 1) / 2
        damping = np.exp(-half_q * mean_square) + _LEAST_DAMPING

        # G, and in the same pass Gᵀ times the model.
        samples_to_lmax = len(samples(lmax))
        self._inner = np.empty((len(CHANNELS), len(grid.angles), samples_to_lmax))
        condensed_model = TO_CHANNELS @ sum_onto_samples(model) * (ell + 0.5)
        changes = _inner_factors(
            tables.terms, half_q, damping, correlations, condensed_model, self._inner
        )

        # U times that is the power that lensing moves.
        outer = tables.terms[:, :, 0, :samples_to_lmax]
        by_channel = ((changes * grid.weights)[:, None] @ outer)[:, 0]
        moved = interpolate(TO_ROWS @ by_channel, lmax)
        #: About (I + δK) ``model``, up to lmax.
        self.lensed_model = self._damping * model[:, : lmax + 1] + moved

    def first_guess(self, lensed: Array) -> Array:
        """About the spectra that lens to ``lensed``, if the model holds above lmax."""
        unexplained = self._lensed.with_rows(lensed - self.lensed_model).rows
        return self._model[:, : self._lmax + 1] + self(unexplained)

    def __call__(self, lensed: Array) -> Array:
        """About (I + δK)⁻¹ ``lensed``, whose rows for absent spectra must be zero."""
        condensed = sum_onto_samples(lensed) * (samples(self._lmax) + 0.5)
        systems = to_systems(self._lensed.with_rows(condensed))
        by_system = {name: self._removed(name, values) for name, values in systems.items()}
        at_samples = SpectrumSet.of(from_systems(by_system)).rows
        solved = (lensed - interpolate(at_samples, self._lmax)) / self._damping
        solved[:, :LMIN] = lensed[:, :LMIN]
        return solved

    def _removed(self, system: str, condensed: Array) -> Array:
        """P (I + Vᵀ P)⁻¹ Vᵀ b at the samples, given Sᵀ b times ℓ + ½."""
        outer = _outer_factors(self._grid, self._last_sample, self._lmax)
        if system not in self._factorised:
            self._factorised[system] = self._factorise(system, outer)
        v_transposed, lu, pivots = self._factorised[system]
        amplitudes, _ = lapack.dgetrs(lu, pivots, v_transposed @ condensed, trans=1)
        return outer.basis @ amplitudes

    def _factorise(self, system: str, outer: _OuterFactors) -> _Woodbury:
        def of_channel(channel: str) -> Array:
            index = CHANNELS.index(channel)
            return outer.coordinates[index] @ self._inner[index]

        v_transposed = sum_over_channels(of_channel, system, system)
        matrix = v_transposed @ outer.condensed_basis + np.identity(len(v_transposed))
        # The transpose is in Fortran's order, so LAPACK need not copy it.
        lu, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        return _Woodbury(v_transposed, lu, pivots)
