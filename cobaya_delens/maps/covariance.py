"""The covariance of bands of lensed or delensed spectra, and of the reconstructed potential.

With Γ^{wx,yz}[D] = (D^wy D^xz + D^wz D^xy)/(2ℓ+1), and J and U from `derivatives`,

    Cov^{ab}_{ℓℓ'} = δ_{ℓℓ'} Γ^{ab}[signal + noise]
                   + Σ_L J^a_{ℓL} 2 (C_L^φφ)²/(2L+1) J^b_{ℓ'L}            (not for pp with itself)
                   + (1 − δ_{ℓℓ'}) Σ_{xyk} U^{ax}_{ℓk} Γ_k^{xy}[unlensed] U^{by}_{ℓ'k}

on the full sky (Benoit-Lévy, Smith and Hu 2012; Hotinli et al. 2022). For pp, J is the identity.

Delensed maps are also lensed by the reconstruction's noise u, so the second term has two more
parts, for the scatter of the spectra φu and uu. They make it that of the residual potential.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from ..bands.windows import tophats
from ..base import checks, physics
from ..base.checks import with_columns
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet, resized
from ..base.types import CMB_SPECTRA, LMIN, Array, Spectra, SpectraLike, Windows
from ..base.units import dl_factor, potential_factor
from ..errors import InputError
from .checks import check_covers, checked_noise, checked_reconstruction, warn_if_units_differ
from .delensing import (
    TE_FILTERS,
    MapTerm,
    checked_unlensed,
    filtered_fields,
    lens_terms,
    model_filters,
)
from .derivatives import Derivatives, band_derivatives

#: The variance at one ℓ is computed at least this often; acoustic peaks are 300 apart.
_SAMPLING = 10


def lensing_covariance(
    unlensed: SpectraLike,
    pp: Any,
    edges: Any,
    *,
    spectra: Any,
    noise: SpectraLike | None = None,
    reconstruction: Any = None,
    fsky: float = 1,
    pp_noise: Any = None,
    te_filter: str = "own",
    remap_noise: bool = True,
) -> Array:
    """The covariance of plain means of D_ℓ, with rows for the bands of each spectrum in turn.

    D_ℓ is ℓ(ℓ+1) C_ℓ/2π in the units of ``unlensed``. For pp it is [L(L+1)]² C_L^φφ/2π.

    :param unlensed: Raw, unlensed C_ℓ from ℓ=0, as for `lens`, in a unit such as μK².
    :param pp: Raw, dimensionless C_L^φφ from L=0.
    :param edges: Rising multipoles. Band i is ``edges[i]`` ≤ ℓ < ``edges[i+1]``.
    :param spectra: The names of the spectra, in order: any of tt, te, ee, bb and pp.
    :param noise: The maps' raw N_ℓ from ℓ=0, in the units of ``unlensed``. By default there is
        none.
    :param reconstruction: Raw, dimensionless N_L^φφ from L=0. With it, the spectra are those of
        `delens_maps`; without, they are lensed.
    :param fsky: The fraction of the sky. The full sky's covariance is divided by it.
    :param pp_noise: The raw N_L^φφ of the pp bands; by default ``reconstruction``, or none. If the
        two differ, the better reconstruction is taken to include the other.
    :param te_filter: "own" or "polarisation", as for `delens_maps`.
    :param remap_noise: With False, the covariance is FisherLens', which leaves out the remapping of
        the maps' noise and the scatter of the reconstruction's.
    """
    names = checks.checked_names(spectra, (*CMB_SPECTRA, "pp"))
    cmb = [name for name in names if name != "pp"]
    edges = _checked_edges(edges)
    lmax = int(edges[-1]) - 1
    fsky = checks.checked_fsky(fsky)
    given = SpectrumSet.from_mapping(unlensed, "unlensed")
    model = checked_unlensed(given, cmb)
    needed = {*cmb, *(2 * field for field in filtered_fields(cmb))}
    checks.checked_lmax(lmax, given.only(needed - {"bb"}), "unlensed")
    if "ee" in needed:
        needed.add("bb")
    model = model.only(name for name in model if name in needed)
    pp = physics.checked_potential(pp, lmax)
    physics.warn_if_cut_short(model, pp, lmax, "unlensed")
    checks.checked_choice(te_filter, "te_filter", TE_FILTERS)

    curves: Spectra = {}
    if noise is not None:
        fields = set("".join(cmb))
        if reconstruction is not None:
            fields.update(filtered_fields(cmb))
        curves = checked_noise(noise, sorted(fields))
        checks.checked_lmax(lmax, curves, "noise")
        warn_if_units_differ(model, curves)
    remap_noise = checks.checked_flag(remap_noise, "remap_noise")
    terms = [MapTerm.of_lensing(model, pp)]
    if reconstruction is not None:
        reconstruction = checked_reconstruction(reconstruction)
        if model:
            check_covers(reconstruction, pp, lmax)
            filters = model_filters(
                model, pp, curves or None, reconstruction, te_filter, remap_noise=remap_noise
            )
            terms = filters.terms(pp, list(model))
    pp_noise = reconstruction if pp_noise is None else checked_reconstruction(pp_noise, "pp_noise")
    if pp_noise is not None:
        curves["pp"] = pp_noise
    windows = {name: band_windows(edges, name) for name in names}
    return band_covariance(model, pp, terms, curves, windows, reconstruction) / fsky


def _checked_edges(edges: Any) -> np.ndarray:
    values = checks.as_array(edges, "edges")
    is_whole = np.isfinite(values).all() and np.array_equal(values, np.rint(values))
    if len(values) < 2 or not is_whole or values[0] < LMIN or np.any(np.diff(values) <= 0):
        raise InputError(
            f"edges must be two or more rising whole numbers from {LMIN} on, or a band is empty."
        )
    return values.astype(int)


def band_windows(edges: np.ndarray, name: str) -> sparse.csr_array:
    """W[band, ℓ from 0], which takes raw C_ℓ to the plain means of D_ℓ between ``edges``."""
    factor = partial(potential_factor, convention="deflection_dl") if name == "pp" else dl_factor
    return tophats(edges[:-1], edges[1:] - 1, factor)


def gaussian_variance(total: SpectraLike, left: str, right: str, length: int) -> Array:
    """Γ of two spectra on the full sky for ``length`` multipoles from 0; what is absent is zero."""

    def power(a: str, b: str) -> Array:
        return resized(np.asarray(total.get(a + b, total.get(b + a, ()))), length - 1, 0)

    w, x = tuple(left)
    y, z = tuple(right)
    return (power(w, y) * power(x, z) + power(w, z) * power(x, y)) / (2 * np.arange(length) + 1)


def diagonal_in_ell(windows: Windows, variance: Callable[[str, str, int], Array]) -> Array:
    """The bands' covariance if multipoles are independent, with ``variance(a, b, length)``."""
    length = max(window.shape[1] for window in windows.values())
    wide = {name: with_columns(window, length) for name, window in windows.items()}

    def block(a: str, b: str) -> Array:
        return (wide[a] @ sparse.diags(variance(a, b, length)) @ wide[b].T).toarray()

    return np.block([[block(a, b) for b in wide] for a in wide])


def band_covariance(
    unlensed: SpectrumSet,
    pp: Array,
    terms: list[MapTerm],
    noise: Spectra,
    windows: Windows,
    reconstruction: Array | None,
) -> Array:
    """The full sky's covariance for the sum of ``terms``. ``noise`` may hold that of pp too.

    ``reconstruction`` is the N_L with which the maps were delensed, if they were.
    """
    count = sum(window.shape[0] for window in windows.values())
    check_memory(4 * count**2, f"A covariance of {count} bands")
    cmb = {name: window for name, window in windows.items() if name != "pp"}
    total: Spectra = {"pp": pp}
    derivatives = Derivatives({}, {}, {})
    multipoles = np.arange(0)
    if cmb:
        lmax = max(window.shape[1] for window in cmb.values()) - 1
        multipoles = _sampled_multipoles(lmax, terms)
        derivatives = band_derivatives(unlensed, pp, terms, cmb, multipoles)
        total.update(lens_terms(unlensed, terms, lmax, smooth=False))
    for name in noise.keys() & total.keys():
        used = [window.indices for key, window in windows.items() if name[0] in key]
        ell = np.unique(np.concatenate([np.arange(0), *used]))
        curve = resized(noise[name], len(total[name]) - 1, np.inf)
        finite = np.isfinite(curve[ell])
        if not finite.all():
            raise InputError(
                f"The noise of {name} is inf or has ended at ℓ={ell[np.argmin(finite)]}, inside a "
                "band. Keep the bands to the multipoles that are measured."
            )
        total[name] = total[name] + np.where(np.isfinite(curve), curve, 0)
    shared = np.zeros(len(pp))
    if reconstruction is not None and "pp" in noise:
        own, of_data = (resized(n, len(pp) - 1, np.inf) for n in (reconstruction, noise["pp"]))
        both = (own > 0) & np.isfinite(own)
        shared[both] = np.minimum(own, of_data)[both] / np.sqrt(own[both])
    return assemble(windows, total, unlensed, pp, derivatives, multipoles, shared)


def _sampled_multipoles(lmax: int, terms: list[MapTerm]) -> np.ndarray:
    """Where the variance is computed: at all low ℓ, sparsely above, and at a filter's steps."""
    chosen = [LMIN]
    while chosen[-1] < lmax:
        chosen.append(chosen[-1] + int(np.clip(chosen[-1] // _SAMPLING, 1, _SAMPLING)))
    filters = [weights for term in terms if not term.is_noise for weights in term.weights.values()]
    for weights in filter(np.ndim, filters):  # a plain number has no steps
        # Lensing spreads a step over some 60 multipoles, and most of it over the nearest 10.
        for jump in np.flatnonzero(np.abs(np.diff(weights, 2)) > 0.01):
            chosen.extend([*range(jump - 8, jump + 11), *range(jump - 60, jump + 61, 4)])
    return np.unique(np.clip(chosen, LMIN, lmax))


def assemble(
    windows: Windows,
    total: Spectra,
    unlensed: SpectraLike,
    pp: Array,
    derivatives: Derivatives,
    multipoles: np.ndarray,
    shared: Array,
) -> Array:
    """The sum at the top of this module. ``derivatives.single`` has its rows at ``multipoles``.

    ``shared`` is the cross spectrum of u with the noise of the potential that is used as data.
    """

    def third_term_factors(
        matrices: dict[tuple[str, str], Array], a: str, b: str
    ) -> Iterator[tuple[Array, ...]]:
        for (first, x), (second, y) in product(matrices, repeat=2):
            if (first, second) == (a, b):
                variance = gaussian_variance(unlensed, x, y, matrices[a, x].shape[1])
                if variance.any():
                    yield matrices[a, x] * variance, matrices[b, y]

    def at_one_ell(a: str, b: str, length: int) -> Array:
        """Γ, less the part of the third term that 1 − δ leaves out."""
        variance = gaussian_variance(total, a, b, length)
        factors = third_term_factors(derivatives.single, a, b)
        parts = [np.einsum("lk,lk->l", left, right) for left, right in factors]
        if parts:
            variance[LMIN : multipoles[-1] + 1] -= _interpolated(multipoles, np.sum(parts, axis=0))
        return variance

    covariance = diagonal_in_ell(windows, at_one_ell)
    ends = np.cumsum([window.shape[0] for window in windows.values()])
    rows = {a: slice(end - windows[a].shape[0], end) for a, end in zip(windows, ends, strict=True)}
    slopes = derivatives.potential
    modes = 2 * np.arange(len(pp)) + 1
    # The variances of the spectra φφ, φu and uu, and their covariances with the data's pp.
    variances = np.array([2 * pp**2, pp, np.full(len(pp), 2.0)])[:, None] / modes
    with_data = 2 * np.array([pp**2, pp * shared, shared**2])[:, None] / modes
    for a, b in product(windows, repeat=2):
        block = covariance[rows[a], rows[b]]
        if "pp" not in (a, b):
            block += np.sum(slopes[a] * variances @ slopes[b].transpose(0, 2, 1), axis=0)
        elif a != b == "pp":
            cross = np.sum(slopes[a] * with_data, axis=0) @ with_columns(windows[b], len(pp)).T
            block += cross
            covariance[rows[b], rows[a]] += cross.T
        for left, right in third_term_factors(derivatives.unlensed, a, b):
            block += left @ right.T
    return (covariance + covariance.T) / 2


def _interpolated(multipoles: np.ndarray, values: Array) -> Array:
    """A variance of raw C_ℓ at every ℓ. It is interpolated times ℓ⁵, in which form it is smooth."""
    ell = np.arange(multipoles[0], multipoles[-1] + 1)
    if len(ell) == len(multipoles):
        return values
    return CubicSpline(multipoles, values * (multipoles + 0.5) ** 5)(ell) / (ell + 0.5) ** 5
