"""The noise of a survey's maps: white noise behind a Gaussian beam, or the user's own curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.deflection import laplacian
from ..base.spectra import resized
from ..base.types import Array, Spectra
from ..base.units import ARCMIN


def white_noise(lmax: int, *, noise_t: float, beam: float, noise_p: float | None = None) -> Spectra:
    """N_ℓ = Δ² exp(ℓ(ℓ+1) θ²/(8 ln 2)) in μK² for tt, ee and bb, indexed by ℓ from 0.

    Δ is ``noise_t`` or ``noise_p`` in μK arcmin, the latter by default √2 times the former.
    θ is ``beam``, the full width at half maximum in arcmin. Where it leaves no signal, N_ℓ is inf.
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
    q, first = laplacian(lmax, False), 9 * end // 10
    ell = first + np.flatnonzero((curve[first:] > 0) & (curve[first:] < np.inf))
    slope = np.polyfit(q[ell] - q[end], np.log(curve[ell]), 1)[0] if len(ell) > 1 else 0.0
    return np.append(curve, curve[end] * np.exp(np.clip(slope * (q[end + 1 :] - q[end]), 0, 300)))


@dataclass(frozen=True, eq=False)
class MapNoise:
    """Either the arguments of `white_noise`, or ``curves``: checked, raw N_ℓ in μK² from ℓ=0."""

    noise_t: Any = None
    noise_p: Any = None
    beam: Any = None
    curves: Spectra | None = None

    def spectra(self, lmax: int) -> Spectra:
        """Raw N_ℓ in μK² of tt, ee and bb for ℓ = 0 … ``lmax``, with inf where curves end."""
        if self.curves is not None:
            return {name: resized(curve, lmax, np.inf) for name, curve in self.curves.items()}
        return white_noise(lmax, noise_t=self.noise_t, noise_p=self.noise_p, beam=self.beam)

    def for_filters(self, lmax: int) -> Spectra:
        """`spectra`, but with curves `continued` past their end."""
        return {n: continued(c, lmax) for n, c in (self.curves or self.spectra(lmax)).items()}
