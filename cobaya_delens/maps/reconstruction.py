"""The noise with which quadratic estimators reconstruct the lensing potential."""

from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.spectra import SpectrumSet, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from .checks import Ranges, checked_noise, checked_ranges, warn_if_units_differ
from .response import EstimatorResponse

_SINGLE = ("tt", "te", "ee", "eb", "tb")

#: The pairs of fields that each estimator uses.
ESTIMATORS = {
    **{pair: (pair,) for pair in _SINGLE},
    "polarisation": ("ee", "eb"),
    "diagonal": _SINGLE,
    "gmv": _SINGLE,
}


def fields_of(estimator: Any) -> list[str]:
    """Those of t, e and b that an estimator uses."""
    pairs = ESTIMATORS[checks.checked_choice(estimator, "estimator", ESTIMATORS)]
    return [field for field in "teb" if field in "".join(pairs)]


def spectra_of(estimator: str) -> list[str]:
    """The spectra in an estimator's filters and response."""
    cross = ["te"] if {"te", "tb"} & set(ESTIMATORS[estimator]) else []
    return [2 * field for field in fields_of(estimator)] + cross


def reconstruction_noise(
    spectra: SpectraLike,
    noise: SpectraLike,
    *,
    lmin: Any = LMIN,
    lmax: Any = None,
    estimator: str = "gmv",
    Lmax: int | None = None,
) -> Array:
    """The Gaussian noise N_L^φφ of a quadratic estimator, on the full sky.

    :param spectra: The maps' raw C_ℓ from ℓ=0 without noise, lensed or delensed, in a unit such as
        μK². They serve in both the filters and the response.
    :param noise: Raw N_ℓ of tt, ee and bb from ℓ=0, in the same units, with inf for modes that are
        not observed.
    :param lmin: The lowest CMB mode that is used: one number, or one for each of t, e and b.
    :param lmax: The highest, likewise, as in ``{"t": 3000, "e": 5000, "b": 5000}``. By default the
        modes run to the end of the arrays.
    :param estimator: tt, te, ee, eb or tb; polarisation (ee and eb); diagonal (all five, added as
        if independent, which is optimistic); or gmv (joint filtering, the optimum).
    :param Lmax: The result's last L; by default, as far as the spectra go.
    :return: Raw, dimensionless N_L from L=0. It is inf where nothing is reconstructed.
    """
    fields = fields_of(estimator)
    given = SpectrumSet.from_mapping(spectra, "spectra")
    curves = checked_noise(noise, fields)
    if missing := [name for name in spectra_of(estimator) if name not in given]:
        raise InputError(f"The estimator {estimator} needs {', '.join(missing)} in spectra.")
    used = given.only(spectra_of(estimator))
    physics.check_raw(used, "spectra", refuse=True)
    warn_if_units_differ(used, curves)
    end = min(used.lengths.values()) - 1
    ranges = checked_ranges(lmin, lmax, {f: min(end, len(curves[2 * f]) - 1) for f in fields})
    top = max(last for _, last in ranges.values())
    checks.checked_lmax(top, used, "spectra")
    for name, values in used.items():
        checks.check_finite(values[: top + 1], f"spectra[{name!r}]", LMIN)
    last = end if Lmax is None else checks.checked_multipole(Lmax, "Lmax")
    return estimator_noise(used, masked_noise(curves, ranges), estimator, last)


def masked_noise(curves: Spectra, ranges: Ranges) -> Spectra:
    """Each field's noise up to the highest lmax, and inf outside its own range."""
    top = max(last for _, last in ranges.values())
    masked = {}
    for field, (first, last) in ranges.items():
        name = 2 * field
        checks.checked_lmax(last, {name: curves[name]}, "noise")
        masked[name] = resized(curves[name][: last + 1], top, np.inf)
        masked[name][:first] = np.inf
    return masked


def estimator_noise(spectra: SpectrumSet, noise: Spectra, estimator: str, last: int) -> Array:
    """`reconstruction_noise` of checked input, with ``noise`` from `masked_noise`."""
    c = spectra.resized(max(map(len, noise.values())) - 1)
    c.rows[:, :LMIN] = 0
    inverse = {name[0]: _inverse(c[name] + noise[name], name) for name in noise}
    response = EstimatorResponse(c.lmax)
    if estimator == "gmv":
        _add_joint(response, c, inverse)
    else:
        for pair in ESTIMATORS[estimator]:
            _add_pair(response, pair, c, inverse)
    return response.noise(last)


def _inverse(total: Array, name: str) -> Array:
    if not (total > 0).all():
        raise InputError(
            f"Signal plus noise in {name} is not positive at ℓ={np.argmin(total > 0)}. "
            "Give the survey some noise, or leave those multipoles out."
        )
    return 1 / total


def _add_auto(
    response: EstimatorResponse, field: str, inverse: Array, wiener: Array, power: Array
) -> None:
    """S[F, Q] + G[W, W] of a field with itself; for E, the part with ℓ₁ + ℓ₂ + L even."""
    terms = [(0, 0, 1.0)] if field == "t" else [(2, 2, 0.5), (2, -2, 0.5)]
    for s, t, weight in terms:
        response.add_square(s, t, inverse, power, weight)
        response.add_product(s, t, wiener, wiener, weight)


def _add_b_modes(response: EstimatorResponse, inverse: Array, power: Array) -> None:
    """The part of S[F^B, Q] with ℓ₁ + ℓ₂ + L odd."""
    response.add_square(2, 2, inverse, power, 0.5)
    response.add_square(2, -2, inverse, power, -0.5)


def _add_pair(response: EstimatorResponse, pair: str, c: SpectrumSet, inverse: Spectra) -> None:
    first, second = pair[0], pair[1]
    if first == second:
        wiener = c[pair] * inverse[first]
        _add_auto(response, first, inverse[first], wiener, c[pair] * wiener)
    elif second == "b":
        _add_b_modes(response, inverse["b"], c[first + "e"] ** 2 * inverse[first])
    else:
        for spin in (2, -2):
            response.add_square(2, spin, inverse["e"], c["te"] ** 2 * inverse["t"], 0.5)
        response.add_square(0, 0, inverse["t"], c["te"] ** 2 * inverse["e"])
        response.add_product(2, 0, c["te"] * inverse["e"], c["te"] * inverse["t"], 2.0)


def _add_joint(response: EstimatorResponse, c: SpectrumSet, inverse: Spectra) -> None:
    """With 2 × 2 matrices over T and E: F = (C + N)⁻¹, W = F C and Q = C F C."""
    cross = -c["te"] * inverse["t"] * inverse["e"]
    remainder = 1 + c["te"] * cross
    if not (remainder > 0).all():
        raise InputError(
            f"TE² exceeds TT × EE at ℓ={np.argmin(remainder > 0)}, even with the noise. "
            "Give the spectra of one model, in the same units."
        )
    filters = np.array([[inverse["t"], cross], [cross, inverse["e"]]]) / remainder
    signal = np.array([[c["tt"], c["te"]], [c["te"], c["ee"]]])
    wiener = np.einsum("ijl,jkl->ikl", filters, signal)
    power = np.einsum("ijl,jkl->ikl", signal, wiener)
    for i, field in enumerate("te"):
        _add_auto(response, field, filters[i, i], wiener[i, i], power[i, i])
    response.add_square(2, 0, filters[1, 0], power[1, 0], 2.0)
    response.add_product(2, 0, wiener[1, 0], wiener[0, 1], 2.0)
    _add_b_modes(response, inverse["b"], power[1, 1])
