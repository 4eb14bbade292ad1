"""The noise of one field's frequency channels, in μK² of the CMB's temperature.

With the depth Δ, the beam's width θ and the knee k of each channel, and c for a correlated pair,

    w = Δ²,    red = w (ℓ/k)^α,    b = exp[−ℓ(ℓ+1) θ²/(16 ln 2)],
    N_ii = (w_i + red_i)/b_i²,     N_ij = c √(red_i red_j)/(b_i b_j).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.mappings import checked_block
from ..base.types import Array
from ..base.units import ARCMIN
from ..errors import InputError
from .named import check_count, checked_columns

KEYS = ("nu", "beam", "depth", "l_knee", "alpha_knee", "correlated_pairs", "pair_correlation")
#: In GHz. Outside this range, a frequency was probably given in another unit.
_FREQUENCIES = (1, 5000)
#: Even a spectrometer has fewer. A matrix between them is made before lmax is known.
MOST_CHANNELS = 1000
#: A depth, beam or knee this many times that of its correlated partner switches a channel off.
_SWITCHED_OFF = 1e4
#: In μK. A channel with this √N sees nothing, and the square of a larger one could overflow.
_BLINDING_NOISE = 1e50


@dataclass(frozen=True, eq=False)
class FrequencyChannels:
    """Each channel's frequency in GHz, FWHM in arcmin, depth in μK arcmin, and 1/f noise.

    ``correlation`` is that of the 1/f noise between channels. A ``knee`` of 0 stands for none.
    """

    nu: Array
    beam: Array
    depth: Array
    knee: Array
    slope: Array
    correlation: Array

    @classmethod
    def from_mapping(cls, given: Any) -> "FrequencyChannels":
        block = checked_block(given, "channels", KEYS, KEYS[:3])
        for pair in (("l_knee", "alpha_knee"), ("correlated_pairs", "pair_correlation")):
            if (pair[0] in block) != (pair[1] in block):
                raise InputError(f"channels needs both {pair[0]} and {pair[1]}, or neither.")
        block = {"l_knee": 0, "alpha_knee": -1, **block}
        nu, beam, depth, knee, slope = checked_columns(block, "channels", *KEYS[:5])
        check_count(len(nu), MOST_CHANNELS, "channels", "Merge those of nearly equal frequency.")
        for is_valid, rule in (
            ((nu >= _FREQUENCIES[0]) & (nu <= _FREQUENCIES[1]), "nu is in GHz, from 1 to 5000"),
            (beam >= 0, "beam cannot be negative"),
            (depth > 0, "depth must be above 0"),
            (knee >= 0, "l_knee cannot be negative"),
            ((slope < 0) | (knee == 0), "alpha_knee is negative, since 1/f noise falls with ℓ"),
        ):
            if not is_valid.all():
                raise InputError(f"In channels, {rule}. Correct entry {np.argmin(is_valid) + 1}.")
        correlation = _without_switched_off(_correlation(block, len(nu)), depth, beam, knee)
        return cls(nu, beam, depth, knee, slope, correlation)

    def beams(self, ell: Array) -> Array:
        """b[ℓ, channel], which is 0 where nothing is left of the signal."""
        with np.errstate(over="ignore"):
            exponent = np.outer(ell * (ell + 1), (self.beam * ARCMIN) ** 2 / (16 * np.log(2)))
        is_blind = np.maximum(*self._amplitudes(ell)) >= _BLINDING_NOISE
        return np.where(is_blind | (exponent >= 150), 0, np.exp(-exponent))

    def noise(self, ell: Array) -> Array:
        """b_i b_j N_ij as [ℓ, channel, channel]: the noise of the maps as they are observed."""
        white, red = self._amplitudes(ell)
        return np.diag(white**2) + self.correlation * red[:, :, None] * red[:, None, :]

    def _amplitudes(self, ell: Array) -> tuple[Array, Array]:
        """√w as [channel] and √red as [ℓ, channel], neither above `_BLINDING_NOISE`."""
        white = self.depth * ARCMIN
        with np.errstate(over="ignore"):
            red = white * (self.knee / ell[:, None]) ** (np.abs(self.slope) / 2)
        red[:, self.knee == 0] = 0
        return np.minimum(white, _BLINDING_NOISE), np.minimum(red, _BLINDING_NOISE)


def _without_switched_off(correlation: Array, *columns: Array) -> Array:
    """``correlation`` without the pairs of any channel that is huge in one of the ``columns``.

    However noisy a channel is, it would still measure its partner's 1/f noise, and the ILC would
    subtract that. The survey would then be better than one without the channel.
    """
    is_off = np.zeros(len(correlation), dtype=bool)
    for values in columns:
        # The floor keeps an ordinary channel on when its partner is ideal, as with a beam of 0.
        ratios = values[:, None] / np.maximum(values, 1)
        is_off |= np.any((ratios > _SWITCHED_OFF) & (correlation != 0), axis=1)
    return np.where(is_off[:, None] | is_off, np.identity(len(is_off)), correlation)


def _correlation(block: dict[str, Any], count: int) -> Array:
    matrix = np.identity(count)
    pairs = block.get("correlated_pairs", ())
    strength = checks.checked_number(block.get("pair_correlation", 0), "pair_correlation", -1)
    for pair in pairs if isinstance(pairs, list | tuple | np.ndarray) else [pairs]:
        is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
        if not (is_pair and all(index in range(count) for index in pair) and pair[0] != pair[1]):
            raise InputError(
                f"correlated_pairs lists pairs of channels, counted from 0 to {count - 1}, as in "
                f"[[0, 1]]; got {pair!r}."
            )
        first, second = map(int, pair)
        matrix[first, second] = matrix[second, first] = strength
    if np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise InputError("pair_correlation is too large for these pairs to be possible. Lower it.")
    return matrix
