"""The fine structure that a Boltzmann code's own lensing gets wrong.

By default CAMB lenses only up to the angle π/32 and CLASS to π/16, so ripples stay unlensed, and
their interpolation adds some more. Delensing would multiply all that as it does noise.
"""

from collections.abc import Collection

import numpy as np
from scipy import fft

from ..base.types import Spectra
from ..base.units import to_cl, to_dl
from ..lensing.transform import lens
from ..tables.quadrature import taper
from .cosmology import Sky

#: Ripples count as fine beyond this angle, which is a period of 80 in ℓ.
_EDGE = np.pi / 40
#: Lower multipoles are hardly amplified, and the filter's ringing would swamp the lowest.
_FULL_FROM = 100


def fine_errors(sky: Sky, names: Collection[str], lmax: int) -> Spectra:
    """The ripples of the sky's lensed spectra less our lensing of it: raw C_ℓ from ℓ=0 to lmax."""
    ours = lens(
        {name: sky.unlensed[name] for name in names}, sky.unlensed["pp"], lmax=lmax, smooth=True
    )
    errors = np.array([to_dl(sky.lensed[name][: lmax + 1] - ours[name]) for name in names])
    ell, length = np.arange(lmax + 1.0), fft.next_fast_len(lmax + 1, real=True)
    padded = np.pad(errors, ((0, 0), (0, length - lmax - 1)), mode="symmetric")
    window = 1 - taper(np.pi * np.arange(length) / length, _EDGE)
    fine = fft.idct(window * fft.dct(padded))[:, : lmax + 1] * (1 - taper(ell, _FULL_FROM))
    return dict(zip(names, map(to_cl, fine), strict=True))
