"""The noise of a survey's maps: white noise behind a beam, channels, or the user's own curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.deflection import laplacian
from ..base.spectra import resized
from ..base.types import Array, Spectra
from ..base.units import ARCMIN, dl_factor
from ..errors import InputError, warn
from ..instruments.instrument import Instrument

#: In μK². It is 1000 μK arcmin, far above the noise of any experiment that does best at high ℓ.
IMPLAUSIBLE_NOISE = 0.1
#: In μK². It is 0.1 μK arcmin, below the noise of any experiment that has been proposed.
_LEAST_NOISE = (0.1 * ARCMIN) ** 2
#: Below this ℓ, beams hardly act. Above, channels with different beams can rise like a power of ℓ.
_BELOW_BEAMS = 100


class RawNoise(dict[str, Array]):
    """Noise curves that were made or checked here, and so are known to be raw."""


def white_noise(lmax: int, *, noise_t: float, beam: float, noise_p: float | None = None) -> Spectra:
    """N_ℓ = Δ² exp(ℓ(ℓ+1) θ²/(8 ln 2)) in μK² for tt, ee and bb, indexed by ℓ from 0.

    Where the beam leaves no signal, N_ℓ is inf.

    :param lmax: The last multipole.
    :param noise_t: The depth Δ of temperature, in μK arcmin.
    :param beam: θ, the beam's full width at half maximum, in arcmin.
    :param noise_p: The depth of polarisation, in μK arcmin; by default √2 times ``noise_t``.
    """
    lmax = checks.checked_multipole(lmax, "lmax")
    noise_t = checks.checked_number(noise_t, "noise_t")
    noise_p = np.sqrt(2) * noise_t if noise_p is None else checks.checked_number(noise_p, "noise_p")
    width = checks.checked_number(beam, "beam") * ARCMIN
    exponent = laplacian(lmax, False) * width**2 / (8 * np.log(2))
    growth = np.where(exponent < 300, np.exp(np.minimum(exponent, 300)), np.inf)
    return {
        name: (depth * ARCMIN) ** 2 * growth if depth else np.zeros(lmax + 1)
        for name, depth in (("tt", noise_t), ("ee", noise_p), ("bb", noise_p))
    }


def continued(curve: Array, lmax: int) -> Array:
    """A map's noise for ℓ = 0 … ``lmax``, with the Gaussian beam that fits its last tenth.

    Lensing brings power down from above the modes that are used. So a filter that fell to zero
    where a table happens to end would leave a false step in the spectra below.
    """
    end = len(curve) - 1
    if lmax <= end or not 0 < curve[end] < np.inf:
        return resized(curve, lmax, curve[end])
    q = laplacian(lmax, False)
    first = 9 * end // 10
    ell = first + np.flatnonzero((curve[first:] > 0) & (curve[first:] < np.inf))
    slope = np.polyfit(q[ell] - q[end], np.log(curve[ell]), 1)[0] if len(ell) > 1 else 0.0
    return np.append(curve, curve[end] * np.exp(np.clip(slope * (q[end + 1 :] - q[end]), 0, 300)))


def check_is_raw(curve: Array, name: str) -> None:
    """Refuse a map's noise that carries the factor ℓ(ℓ+1)/2π, or warn if it may.

    The factor shows as a rise with ℓ that no beam explains, in a curve that is large enough to be
    an experiment's noise times the factor.
    """
    ell = np.flatnonzero((curve > 0) & np.isfinite(curve))
    # A huge value stands for a mode that is not observed, or that the beam has erased.
    ell = ell[curve[ell] < 1e5 * curve[ell].min(initial=np.inf)]
    if len(ell) < 20:
        return
    # Up to ℓ=500 no beam matters, so there the curve over the factor would be the noise's level.
    lowest = ell[np.argmin(curve[ell])]
    low = ell[ell <= max(ell[0], 500)]
    to_muk2 = 1e12 if curve[lowest] < 1e-3 * _LEAST_NOISE else 1.0  # from K²
    if np.min(curve[low] / dl_factor(low)) * to_muk2 < _LEAST_NOISE:
        return
    # The factor is a power of 1. A mixture of beams, or an ILC, may give a smaller one.
    powers = {first: _power_of_rise(curve, ell, first) for first in (ell[0], 2 * lowest)}
    rises = {first: power for first, power in powers.items() if power > 0.25}
    text = "still to carry the ℓ factor ℓ(ℓ+1)/2π. Give raw N_ℓ in the units of the spectra"
    # With the atmosphere's noise, the curve falls at first even with the factor.
    is_too_high = lowest > 500 and IMPLAUSIBLE_NOISE < curve[lowest] < curve[ell[0]] / 2
    if is_too_high or any(at < _BELOW_BEAMS or abs(p - 1) < 0.05 for at, p in rises.items()):
        raise InputError(f"{name} seems {text}, as white_noise does.")
    if rises:
        warn("noise with the ℓ factor", f"Unless its beams are very wide, {name} seems {text}.")


def _power_of_rise(curve: Array, ell: np.ndarray, first: int) -> float:
    """p in the fit of [ℓ(ℓ+1)]^p times one beam, from ``first`` to four times that."""
    ell = ell[(ell >= first) & (ell <= max(4 * first, 50))]
    # After component separation, noise may rise steeply too, but it then falls again.
    if len(ell) < 20 or first > 300 or curve[ell[-1] :].min() < curve[ell[-1]] / 2:
        return 0.0
    q = ell * (ell + 1.0)
    basis = np.column_stack([np.log(q), q / q[-1], np.ones(len(q))])
    return float(np.linalg.lstsq(basis, np.log(curve[ell]), rcond=None)[0][0])


@dataclass(frozen=True, eq=False)
class MapNoise:
    """The arguments of `white_noise`, an ``instrument``, or ``curves``: raw N_ℓ in μK² from ℓ=0."""

    noise_t: Any = None
    noise_p: Any = None
    beam: Any = None
    curves: Spectra | None = None
    instrument: Instrument | None = None

    def spectra(self, lmax: int) -> Spectra:
        """Raw N_ℓ in μK² of tt, ee and bb for ℓ = 0 … ``lmax``, with inf where curves end."""
        if self.instrument is not None:
            return self.instrument.combined(lmax).noise
        if self.curves is not None:
            return {name: resized(curve, lmax, np.inf) for name, curve in self.curves.items()}
        return white_noise(lmax, noise_t=self.noise_t, noise_p=self.noise_p, beam=self.beam)

    def for_filters(self, lmax: int) -> Spectra:
        """`spectra`, but with curves `continued` past their end."""
        curves = self.curves or self.spectra(lmax)
        return RawNoise({name: continued(curve, lmax) for name, curve in curves.items()})

    @property
    def with_foregrounds(self) -> set[str]:
        """The spectra whose noise includes foregrounds."""
        arguments = self.instrument.arguments if self.instrument else {}
        return {name for name, own in arguments.items() if own.foregrounds is not None}
