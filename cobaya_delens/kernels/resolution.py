"""How many angles the full sky's sum needs, for a given potential and tolerance.

A grid of M angles holds cos kβ for k < M, and mistakes a higher k for 2M − k. So what matters is
how far the cosine series of a lensed correlation function reaches. That of d^ℓ has k = ℓ cos θ, for
evenly spread θ. Expanding the damping in the potential multiplies it by a Poisson number of d^L,
with the mean q p_L for each L, and each of those adds its own L cos θ to k.

This is summed in coarse bins of k, for a white spectrum, and with the largest q at every ℓ. Real
spectra fall steeply, so their error is smaller still. Each L is moved to the top of its bin. In the
first bin that is a large move, so there its mean is lowered to keep the variance of k.
"""

from functools import cache

import numpy as np
from scipy import fft

from ..base.deflection import laplacian
from ..base.types import Array

#: The bins between k = 0 and the last multipole, and how many times further the series is followed.
_BINS, _REACH = 16, 16


@cache
def _bin_transforms() -> Array:
    """The Fourier transform of the spread of k, for a multipole at the top of each bin."""
    edges = np.arange(-_REACH * _BINS, _REACH * _BINS + 1) - 0.5
    below = np.arcsin(np.clip(edges / np.arange(1, _BINS + 1)[:, None], -1, 1)) / np.pi
    return fft.rfft(fft.ifftshift(np.diff(below), axes=1)).real.copy()


@cache
def _aliasing(bins: int) -> Array:
    """[M in bins, frequency]: the error of taking cos kβ for cos (2M − k)β, in a white spectrum."""
    nodes, k = np.ogrid[_BINS : _REACH * _BINS // 2 + 1, : _REACH * _BINS]
    alias, k = np.maximum(2.0 * nodes - k, _BINS + 1), np.maximum(k, _BINS + 1)
    integrals = [x / (x**2 - _BINS**2) ** 1.5 for x in (alias, k)]
    to_series = 2 * fft.irfft(np.identity(_REACH * _BINS + 1), axis=0)[: _REACH * _BINS]
    white = np.arange(0.5, bins) @ _bin_transforms()[:bins]  # the spectrum fills that many bins
    return (integrals[0] - integrals[1]) * (k > nodes) @ to_series * white


def nodes_needed(power: Array, lmax: int, tolerance: float) -> int:
    """For a `deflection_power` and spectra up to ``lmax``, to ``tolerance`` of lensing's effect."""
    width, q = -(-max(len(power), lmax + 1) // _BINS), lmax * (lmax + 1.0)
    means, lowest = q * np.add.reduceat(power, np.arange(0, len(power), width)), power[:width]
    allowed = tolerance * min(means.sum(), 1)
    means[0] = q / width**2 * (lowest @ laplacian(len(lowest) - 1, True))
    change = np.expm1(means @ _bin_transforms()[: len(means)] - means.sum())
    return width * (_BINS + int(np.count_nonzero(_aliasing(lmax // width + 1) @ change > allowed)))
