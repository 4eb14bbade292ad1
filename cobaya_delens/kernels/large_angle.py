"""The part of δK that comes from large angles, approximately, by Fourier transforms in ℓ.

Where ℓβ ≫ 1, every d^ℓ(β) is a cosine of ℓβ. The Fourier component of √ℓ C_ℓ at the angle β, a
ripple of period 2π/β, is then only damped, in every spectrum alike:

    1 + m(ℓ, β) = exp(−q s(β)/2),    q = ℓ(ℓ+1),    s = σ² + A₂.

That is taken to first order in s − ⟨α²⟩. With it comes a *doubt*, which has the size of what this
leaves out: the second order, and the terms that are smaller by 1/ℓβ.
"""

from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..base.types import LMIN, Array
from ..tables.jit import compiled
from ..tables.quadrature import MAX_SMALL_ANGLE, Grid, taper
from . import integrand
from .factors import functions_at

#: Multipoles of padding, so that the end of a spectrum does not ring round to its start.
_PADDING, _LEAST_ROOM = 400, 2000
#: Below this L the potential's d^L are taken exactly, and by it they have given way to cosines.
_EXACT_BELOW = 128
#: The terms of their cosine series.
_COSINES = _EXACT_BELOW + 64
#: The doubt's coefficients, which benchmarks/features.py checks. These make the second order...
_OF_FIRST_ORDER, _OF_CHANGE, _LEAST_DOUBT = 1.4, 0.3, 0.002
#: ...and these the terms in 1/ℓβ, with a floor under A₂/⟨α²⟩.
_NEXT_TERM, _LEAST_ANISOTROPY = 0.6, 0.03
#: Beyond e to this power, an inverse has lost every digit.
_MOST_GROWTH = 36.0


class _Axes(NamedTuple):
    """What a transform's length fixes, at its angles 0 … π and its multipoles from 0."""

    angles: Array
    inverse_chord: Array
    cosine_form: np.ndarray
    half_q: Array
    root: Array


@lru_cache(maxsize=4)
def _axes(length: int, flat: bool) -> _Axes:
    angles = 2 * np.pi * fft.rfftfreq(length)
    safe = np.hypot(angles, MAX_SMALL_ANGLE / 8)
    # d^L_11 ≈ −d^L_{1,−1} ≈ √(2/(πL sin β)) cos((L + ½)β − π/4); the floor keeps the poles finite.
    sine, phase = (safe, 0 * safe) if flat else (np.hypot(np.sin(angles), 0.01), angles / 2)
    return _Axes(
        angles,
        1 / np.hypot(2 * np.sin(angles / 2), MAX_SMALL_ANGLE / 8),
        np.sqrt(2 / np.pi / sine) * np.exp(1j * (np.pi / 4 - phase)),
        integrand.laplacian(length - 1, flat) / 2,
        np.sqrt(np.maximum(integrand.measure(length - 1, flat), 0.5)),
    )


@cache
def _cosine_series(flat: bool) -> tuple[Array, Array]:
    """The share of each low L that is exact, and its d^L_11 and d^L_{1,−1} as Σ_k c_k cos kβ."""
    count = 2 * _EXACT_BELOW
    angles = np.pi * (np.arange(count) + 0.5) / count
    table = functions_at(Grid(angles, angles, flat), np.arange(_EXACT_BELOW))[:2]
    series = fft.dct(table)[..., :_COSINES] / count
    series[..., 0] /= 2
    # The flat sky's functions are not even about π, and their series must fade out.
    series *= taper(np.linspace(0, 1, series.shape[-1]), 1.0)
    share = taper(np.linspace(0.6, 1, _EXACT_BELOW), 1.0)
    return share, np.hstack(list(series)) * share[:, None]


@lru_cache(maxsize=32)
def _window(length: int, edge: float) -> np.ndarray:
    return 1 - taper(2 * np.pi * fft.rfftfreq(length), edge) + 0j


@compiled
def _combine(terms: np.ndarray, lack: Array, a2: Array, inverse_chord: Array) -> None:
    """Make the change and the doubt from the three transforms of `LargeAngleKernel.terms`."""
    for row in range(terms.shape[1]):
        for i in range(len(lack)):
            second_order = lack[i] ** 2 + a2[i] ** 2
            next_term = _NEXT_TERM * (a2[i] + _LEAST_ANISOTROPY) * inverse_chord[i]
            terms[0, row, i] += lack[i] * terms[2, row, i]
            terms[1, row, i] *= 1j * next_term
            terms[1, row, i] += (_OF_CHANGE * second_order + _LEAST_DOUBT) * terms[0, row, i]
            terms[1, row, i] -= _OF_FIRST_ORDER * second_order * terms[2, row, i]


@compiled
def _padded(spectra: Array, weights: Array, length: int) -> Array:
    padded = np.empty((len(weights), len(spectra), length))
    for kind in range(len(weights)):
        for row in range(len(spectra)):
            padded[kind, row, spectra.shape[1] :] = 0
            for ell in range(spectra.shape[1]):
                padded[kind, row, ell] = weights[kind, ell] * spectra[row, ell] * (ell >= LMIN)
    return padded


class LargeAngleKernel:
    """m for a `deflection_power`, from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``.

    Spectra are raw C_ℓ [spectrum, ℓ from 0], and *terms* are the transforms [spectrum, angle].
    """

    def __init__(self, power: Array, lmax: int, lmax_unlensed: int, flat: bool) -> None:
        self.lmax, self.flat = lmax, flat
        # There is room for what is carried below ℓ = 0, which the true kernel reflects.
        least = max(lmax_unlensed, len(power)) + max(lmax, _LEAST_ROOM) + _PADDING
        self._length = 4 * fft.next_fast_len(least // 4, real=True)
        self.axes = axes = _axes(self._length, flat)
        self._mean_square = power.sum()
        share, series = _cosine_series(flat)
        power = power / self._mean_square
        low = power[:_EXACT_BELOW]
        parts = np.zeros((3, self._length))
        parts[:2, :_COSINES] = (low @ series[: len(low)]).reshape(2, -1)
        parts[2, : len(power)] = power / axes.root[: len(power)]
        parts[2, :_EXACT_BELOW] *= 1 - share
        d11, d1m1, high = fft.rfft(parts)
        high = (high * axes.cosine_form).real
        #: 1 − s/⟨α²⟩ and A₂/⟨α²⟩.
        self._lack, self._a2 = d11.real - d1m1.real + 2 * high, d1m1.real - high

    def terms(self, spectra: Array) -> np.ndarray:
        """The terms of the change, and those of the doubt: [2, spectrum, angle]."""
        axes, count = self.axes, spectra.shape[1]
        root, exponent = axes.root[:count], self._mean_square * axes.half_q[:count]
        loss = np.expm1(-exponent)
        first_order = root * exponent * (1 + loss)
        weights = np.array([root * loss, first_order / root**2, first_order])
        terms = fft.rfft(_padded(spectra, weights, self._length))
        _combine(terms, self._lack, self._a2, axes.inverse_chord)
        return terms[:2]

    def from_terms(self, terms: np.ndarray, edge: float) -> Array:
        """√ℓ C_ℓ from the angles that a `taper` at ``edge`` leaves out; negative ℓ come last."""
        length = 2 * terms.shape[-1] - 2
        return fft.irfft(terms * _window(length, edge), overwrite_x=True)

    def spectra(self, values: Array) -> Array:
        """Raw C_ℓ up to lmax, from √ℓ C_ℓ."""
        spectra = values[:, : self.lmax + 1] / self.axes.root[: self.lmax + 1]
        spectra[:, :LMIN] = 0
        return spectra

    @cached_property
    def exponent(self) -> Array:
        """q⟨α²⟩/2 for ℓ = 0 … lmax."""
        return np.minimum(self._mean_square * self.axes.half_q[: self.lmax + 1], _MOST_GROWTH)

    def undo(self, spectra: Array) -> Array:
        """Roughly, the spectra times 1/(1 + m) beyond the smallest angles."""
        count, exponent = self.lmax + 1, self.exponent
        orders = np.arange(2 + min(int(exponent[-1] / 1.7), 4))
        weights = np.exp(exponent) * np.vander(exponent, len(orders), increasing=True).T
        weights[0] -= 1
        # They end at lmax, so every other angle is enough.
        *lower, total = fft.rfft(
            _padded(spectra, weights * self.axes.root[:count], self._length // 2)
        )
        for order in orders[:0:-1]:
            total = lower[order - 1] - total * (self._lack[::2] / order)
        return spectra + self.spectra(self.from_terms(total, MAX_SMALL_ANGLE))
