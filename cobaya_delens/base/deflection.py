"""The mean squared deflection of a lensing potential, and the factors of ℓ that go with it."""

from functools import lru_cache

import numpy as np

from .types import Array


def correlation_weights(lmax: int, flat: bool) -> Array:
    """2π times the weight of C_ℓ in a correlation function: ℓ + ½, or ℓ on the flat sky."""
    return np.arange(lmax + 1, dtype=np.float64) + (0.0 if flat else 0.5)


@lru_cache(maxsize=16)
def laplacian(lmax: int, flat: bool) -> Array:
    """q = ℓ(ℓ+1), or ℓ² on the flat sky, for ℓ from 0. It is read-only."""
    ell = np.arange(lmax + 1, dtype=float)
    q = ell * (ell if flat else ell + 1)
    q.flags.writeable = False
    return q


def deflection_power(pp: Array, flat: bool = False) -> Array:
    """p_L = (2L+1) L(L+1) C_L^φφ/4π from L=0: each L's share of ⟨α²⟩, in radians²."""
    return _deflection_weights(len(pp) - 1, flat) * pp


def noise_amplification(pp: Array, lmax: int, flat: bool = False) -> Array:
    """e^{q⟨α²⟩/2} for ℓ = 0 … ``lmax``, by which lensing damps the finest ripples in a spectrum."""
    return np.exp(np.minimum(laplacian(lmax, flat) * (deflection_power(pp).sum() / 2), 700))


@lru_cache(maxsize=8)
def _deflection_weights(lmax: int, flat: bool) -> Array:
    return correlation_weights(lmax, flat) * laplacian(lmax, flat) / (2 * np.pi)
