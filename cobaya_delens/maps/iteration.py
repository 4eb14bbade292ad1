"""Reconstructing the potential and delensing the maps in turn, until neither changes."""

from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.margins import LENSING_EDGE
from ..base.spectra import SpectrumSet, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError, warn
from ..kernels.operator import lensed_spectra
from .checks import checked_correlation, checked_noise, checked_ranges, warn_if_units_differ
from .delensing import TE_FILTERS, Filters, checked_unlensed, filtered_fields, lens_terms
from .reconstruction import estimator_noise, fields_of, masked_noise, spectra_of


def iterated_reconstruction_noise(
    unlensed: SpectraLike,
    pp: Any,
    noise: SpectraLike,
    *,
    lmin: Any = LMIN,
    lmax: Any = None,
    estimator: str = "gmv",
    te_filter: str = "polarisation",
    smooth: bool = True,
    tolerance: float = 1e-5,
    max_passes: int = 100,
    tracer: Any = None,
    remap_noise: bool = True,
) -> Array:
    """N_L^φφ of an estimator that is applied again to the maps that it has delensed.

    Each pass is `reconstruction_noise` of the last pass's `delens_maps`, starting from the lensed
    spectra. With an outside tracer, each pass delenses with the combination

        1/N_L = 1/N_L^internal + ρ²/[(1 − ρ²) C_L^φφ],

    which also lowers the internal noise. It is then the combined N_L that is returned.

    :param unlensed: Raw, unlensed C_ℓ from ℓ=0, in a unit such as μK². They should reach well past
        ``lmax`` (see `lensing_range`).
    :param pp: Raw, dimensionless C_L^φφ from L=0, which should reach as far.
    :param noise: Raw N_ℓ of tt, ee and bb from ℓ=0, in the units of the spectra, with inf for modes
        that are not observed.
    :param lmin: The lowest CMB mode that is used: one number, or one for each of t, e and b.
    :param lmax: The highest, likewise. By default it is 250 below the end of the spectra, or else
        where the noise ends.
    :param estimator: As for `reconstruction_noise`.
    :param te_filter: As for `delens_maps`. The default is that of class_delens; "own" moves N_L by
        up to 0.3%.
    :param smooth: As for `lens`.
    :param tolerance: The passes stop when N_L moves by less than this fraction.
    :param max_passes: It is an error if this many passes do not get there.
    :param tracer: The correlation ρ_L (not squared) of an outside tracer with the potential, from
        L=0. It is taken as 0 beyond its end.
    :param remap_noise: As for `delens_maps`.
    :return: Raw, dimensionless N_L from L=0, as far as ``pp`` goes.
    """
    rho = None if tracer is None else checked_correlation(tracer, "tracer")
    options = te_filter, smooth, tolerance, max_passes, remap_noise
    internal = internal_noise(unlensed, pp, noise, lmin, lmax, estimator, rho, *options)
    return with_tracer(internal, physics.checked_potential(pp, LMIN), rho)


def with_tracer(internal: Array, pp: Array, rho: Array | None) -> Array:
    """The N_L of a reconstruction together with an outside tracer. All are from L=0."""
    if rho is None:
        return internal
    squared = resized(rho, len(pp) - 1, 0) ** 2
    combined = resized(internal, len(pp) - 1, np.inf)
    used = (squared > 0) & (pp > 0)
    with np.errstate(divide="ignore"):
        of_tracer = squared[used] / ((1 - squared[used]) * pp[used])
        combined[used] = 1 / (1 / combined[used] + of_tracer)
    return combined


def internal_noise(
    unlensed: SpectraLike,
    pp: Any,
    noise: SpectraLike,
    lmin: Any,
    lmax: Any,
    estimator: str,
    rho: Array | None,
    te_filter: str = "polarisation",
    smooth: bool = True,
    tolerance: float = 1e-5,
    max_passes: int = 100,
    remap_noise: bool = True,
) -> Array:
    """The estimator's own part of `iterated_reconstruction_noise`, for a checked ``rho``."""
    fields = fields_of(estimator)
    smooth = checks.checked_flag(smooth, "smooth")
    remap_noise = checks.checked_flag(remap_noise, "remap_noise")
    given = SpectrumSet.from_mapping(unlensed, "unlensed")
    spectra = checked_unlensed(given, spectra_of(estimator))
    if "te" not in spectra_of(estimator):
        spectra = spectra.only(["tt"] if estimator == "tt" else ["ee", "bb"])
    curves = checked_noise(noise, dict.fromkeys([*fields, *filtered_fields(spectra)]))
    warn_if_units_differ(spectra, curves)
    checks.checked_choice(te_filter, "te_filter", TE_FILTERS)
    tolerance = checks.checked_number(tolerance, "tolerance")
    max_passes = checks.checked_integer(max_passes, "max_passes", 1)
    given = given.only(name for name in spectra if name != "bb")  # tensors may end early
    end = min(given.common_lmax, len(physics.checked_potential(pp, LMIN)) - 1)
    safe = _last_safe(end)
    ranges = checked_ranges(lmin, lmax, {f: min(safe, len(curves[2 * f]) - 1) for f in fields})
    top = max(last for _, last in ranges.values())
    checks.checked_lmax(top, given, "unlensed")
    pp = physics.checked_potential(pp, top)
    masked = masked_noise(curves, ranges)

    # The whole lensed sky fixes the filters and the first guess.
    lensed = lensed_spectra(spectra, pp, spectra.lmax, smooth=smooth)
    _warn_of_edge(lensed, masked, given.common_lmax, top)
    current = estimator_noise(lensed, masked, estimator, len(pp) - 1)
    change = np.inf
    for _ in range(max_passes - 1):
        combined = with_tracer(current, pp, rho)
        filters = Filters.of(lensed, pp, curves, combined, te_filter, remap_noise)
        delensed = lens_terms(spectra, filters.terms(pp, list(spectra)), top, smooth)
        previous = current
        current = estimator_noise(delensed, masked, estimator, len(pp) - 1)
        change = _change(previous, current, pp)
        if change <= tolerance:
            return current
    last_move = f" N_L still moves by {change:.1e} in a pass." if np.isfinite(change) else ""
    raise InputError(
        f"The iteration did not converge in {max_passes} passes.{last_move} Give the survey more "
        "noise or a lower lmax, or raise max_passes or tolerance."
    )


def _change(previous: Array, current: Array, pp: Array) -> float:
    """The largest |ΔN/N|. Where noise is over 10⁴ times the signal, it counts for less."""
    used = np.isfinite(previous) & np.isfinite(current)
    weight = np.minimum(1e4 * pp[used] / current[used], 1)
    return float(np.max(weight * np.abs(previous[used] / current[used] - 1), initial=0))


def _last_safe(end: int) -> int:
    """The last ℓ whose lensing needs no unlensed spectra beyond ``end``."""
    return max(end - LENSING_EDGE, end // 2)


def _warn_of_edge(lensed: SpectrumSet, noise: Spectra, end: int, lmax: int) -> None:
    """Warn if modes close to the ``end`` of the unlensed spectra are used and not lost in noise."""
    edge = slice(_last_safe(end) + 1, lmax + 1)
    if any(np.any(lensed[name][edge] > 0.01 * noise[name][edge]) for name in noise):
        warn(
            "unlensed ends too soon",
            f"The unlensed spectra end at ℓ={end}, so the lensed ones are wrong near lmax, and "
            "that spoils N_L, most of all at low L. Continue them with extend_spectra.",
        )
