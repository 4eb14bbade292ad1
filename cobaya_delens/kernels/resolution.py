"""How many angles the full sky's sum needs, for a given potential and tolerance.

A grid of M angles holds cos kβ for k < M, and mistakes a higher k for 2M − k. So what matters is
how far the cosine series of a lensed correlation function reaches. That of d^ℓ has k = ℓ cos θ, for
evenly spread θ. Expanding the damping in the potential multiplies it by a Poisson number of d^L,
with the mean q p_L for each L, and each of those adds its own L cos θ to k.

This is summed in coarse bins of k, for a white spectrum, and with the largest q at every ℓ. Real
spectra fall steeply, so their error is smaller still. Each L is moved to the top of its bin. In the
first bin that is a large move, so there its mean is lowered to keep the variance of k.
"""

import math
from functools import cache

import numpy as np
from scipy import fft

from ..base.deflection import laplacian
from ..base.types import Array

#: The bins between k = 0 and the last multipole.
_BINS = 16
#: The series is followed sixteen times as far.
_ALL_BINS = 16 * _BINS


@cache
def _bin_transforms() -> Array:
    """The Fourier transform of the spread of k, for a multipole at the top of each bin.

    The spreads of a sum of several k convolve, so their transforms multiply.
    """
    edges = np.arange(-_ALL_BINS, _ALL_BINS + 1) - 0.5
    multipoles = np.arange(1, _BINS + 1)[:, None]
    # The chance that ℓ cos θ is below each edge, less ½.
    cumulative = np.arcsin(np.clip(edges / multipoles, -1, 1)) / np.pi
    spread = fft.ifftshift(np.diff(cumulative), axes=1)
    return fft.rfft(spread).real.copy()


def _leakage(k: Array) -> Array:
    """The size of ∫ sin β dβ d^ℓ cos kβ at the last multipole, for a k in bins that is above it."""
    return k / (k**2 - _BINS**2) ** 1.5


@cache
def _aliasing(filled_bins: int) -> Array:
    """[M in bins, frequency]: the error of taking cos kβ for cos (2M − k)β.

    That is for a white spectrum in the first ``filled_bins``. M starts at the last multipole, and
    the frequencies are those of `_bin_transforms`.
    """
    nodes = np.arange(_BINS, _ALL_BINS // 2 + 1)[:, None]
    k = np.arange(_ALL_BINS, dtype=float)
    # Both are kept above the last multipole, where `_leakage` is infinite.
    alias = np.maximum(2.0 * nodes - k, _BINS + 1)
    k = np.maximum(k, _BINS + 1)
    errors = np.where(k > nodes, _leakage(alias) - _leakage(k), 0.0)
    frequencies_to_k = 2 * fft.irfft(np.identity(_ALL_BINS + 1), axis=0)[:_ALL_BINS]
    white = np.arange(0.5, filled_bins) @ _bin_transforms()[:filled_bins]
    return errors @ frequencies_to_k * white


def nodes_needed(power: Array, lmax: int, tolerance: float) -> int:
    """The number of nodes M.

    :param power: The `deflection_power` p_L from L=0, in radians².
    :param lmax: The last ℓ of the unlensed spectra.
    :param tolerance: The error allowed, as a fraction of lensing's effect.
    """
    bin_width = math.ceil(max(len(power), lmax + 1) / _BINS)
    q = lmax * (lmax + 1.0)
    # The Poisson mean of each bin. Their sum is lensing's effect, until that saturates.
    means = q * np.add.reduceat(power, np.arange(0, len(power), bin_width))
    allowed = tolerance * min(means.sum(), 1)
    first_bin = power[:bin_width]
    means[0] = q / bin_width**2 * (first_bin @ laplacian(len(first_bin) - 1, True))
    # The transform of a Poisson sum of k is exp Σ mean (transform − 1). No lensing leaves 1.
    change = np.expm1(means @ _bin_transforms()[: len(means)] - means.sum())
    errors = _aliasing(lmax // bin_width + 1) @ change
    further_bins = int(np.count_nonzero(errors > allowed))
    return bin_width * (_BINS + further_bins)
