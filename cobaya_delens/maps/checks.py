"""Checks of the noise curves and the ranges of multipoles that users give for a survey."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.mappings import check_keys
from ..base.spectra import warn_if_shifted
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..base.units import potential_factor
from ..errors import InputError, warn
from .noise import IMPLAUSIBLE_NOISE, RawNoise, check_is_raw

FIELDS = ("t", "e", "b")

#: The first and last ℓ of each field, or of each spectrum.
Ranges = dict[str, tuple[int, int]]

#: A raw N_L^φφ above this is a placeholder for inf, and says nothing about the curve's convention.
_NO_RECONSTRUCTION = 1e-3
#: A larger noise says no more, and its square would overflow.
_HUGE_NOISE = 1e60


def checked_noise(noise: Any, fields: Iterable[str]) -> Spectra:
    """The curves of the named fields, such as ``tt`` for t, if they can be raw N_ℓ."""
    given = checks.cmb_arrays(noise, "noise")
    if "te" in given and given["te"].any():
        raise InputError("noise has te, but T and E must have independent noise. Leave it out.")
    curves = {}
    for name in (2 * field for field in fields):
        if name not in given:
            raise InputError(f"noise has no {name}. Add it; inf stands for what is not observed.")
        curves[name] = _checked_curve(given[name], f"noise[{name!r}]", "ℓ")
        if not isinstance(noise, RawNoise):
            check_is_raw(curves[name], f"noise[{name!r}]")
    return curves


def checked_reconstruction(noise: Any, name: str = "reconstruction") -> Array:
    """``noise`` as an array, if it can be a raw N_L^φφ."""
    curve = _checked_curve(checks.as_array(noise, name), name, "L")
    ell = np.flatnonzero((curve[:300] > 0) & (curve[:300] < _NO_RECONSTRUCTION))
    ell = ell[ell >= 10]
    if len(ell) >= 30:
        # Raw noise falls as L⁻⁴ here, and the mildest ℓ factor leaves L⁻².
        slope = np.polyfit(np.log(ell), np.log(curve[ell]), 1)[0]
        if slope > -2.7 and np.median(curve[ell] * potential_factor(ell, "kappa")) > 1e-5:
            raise InputError(
                f"{name} seems still to carry ℓ factors, as the noise of κ or of the deflection "
                "does. Give raw N_L^φφ, which is 4 N_L^κκ/[L(L+1)]²; read_noise_curve converts."
            )
    warn_if_shifted(checks.as_array(noise, name), name, is_potential=True)
    return curve


def checked_correlation(rho: Any, name: str) -> Array:
    """``rho`` as an array, if it can be a tracer's correlation with the potential from L=0."""
    values = checks.as_array(rho, name).copy()
    if len(values) <= LMIN:
        raise InputError(f"{name} is too short: it has ρ_L for each L from 0.")
    values[:LMIN] = 0
    valid = (values >= 0) & (values <= 1)
    if not valid.all():
        first = int(np.argmin(valid))
        raise InputError(
            f"{name} is {values[first]:g} at L={first}, and a correlation ρ must lie between 0 "
            "and 1. Give a fraction, and not a percentage."
        )
    return values


def _checked_curve(values: Array, name: str, index: str) -> Array:
    if len(values) <= LMIN:
        raise InputError(f"{name} is too short: it is indexed from 0, and ends before {LMIN}.")
    curve = values.copy()
    curve[:LMIN] = np.inf
    valid = curve >= 0
    if not valid.all():
        first = int(np.argmin(valid))
        raise InputError(
            f"{name} is {'NaN' if np.isnan(curve[first]) else 'negative'} at {index}={first}. "
            "Noise is positive, or inf where nothing is measured."
        )
    curve[np.isfinite(curve) & (curve > _HUGE_NOISE)] = _HUGE_NOISE
    checks.check_not_padded(curve, name, index)
    return curve


def warn_if_units_differ(spectra: SpectraLike, noise: Spectra) -> None:
    """Warn if one of the two is in μK², and the other in K² or dimensionless."""
    for name in sorted(spectra.keys() & noise.keys() - {"bb"}):
        signal = np.max(spectra[name][100:300], initial=0)
        least = noise[name].min()
        if signal and 0 < least < IMPLAUSIBLE_NOISE and not 1e-4 < signal / least < 1e13:
            return warn(
                "units of the noise",
                f"{name} is {signal / least:.0e} times its noise, which suggests that their units "
                "differ. Give both in the same, such as the μK² of white_noise.",
            )


def check_covers(reconstruction: Array, pp: Array, lmax: int) -> None:
    """Refuse an N_L that ends before ``lmax`` while it is still below the signal."""
    end = len(reconstruction) - 1
    if end < lmax and reconstruction[end] < pp[end]:
        raise InputError(
            f"reconstruction is too short: it ends at L={end}, where it is still below the signal. "
            "Give a longer one, or pad it with inf if nothing is reconstructed beyond."
        )


def checked_ranges(lmin: Any, lmax: Any, ends: Mapping[str, int], start: int = LMIN) -> Ranges:
    """The range of each field in ``ends``. By default it runs from ``start`` to that end."""
    ranges = {}
    for field, end in ends.items():
        first, last = _bound(lmin, "lmin", field, start), _bound(lmax, "lmax", field, end)
        if last < first:
            raise InputError(
                f"The range of {field.upper()} is empty: lmin is {first} and lmax is {last}. "
                "Widen it, or choose an estimator that does without that field."
            )
        ranges[field] = first, last
    return ranges


def _bound(given: Any, name: str, field: str, default: int) -> int:
    if isinstance(given, list | tuple | np.ndarray):
        if len(given) != len(FIELDS):
            raise InputError(f"{name} is one number, or one for each of t, e and b; got {given}.")
        given = dict(zip(FIELDS, given, strict=True))
    if isinstance(given, Mapping):
        check_keys(given, name, FIELDS)
        given = given.get(field)
    return default if given is None else max(checks.checked_multipole(given, name, 0), LMIN)
