"""The noise of one field's frequency channels, in μK² of the CMB's temperature.

With the depth Δ, the beam's width θ and the knee k of each channel, and c for a correlated pair,

    w = Δ²,    red = w (ℓ/k)^α,    b = exp[−ℓ(ℓ+1) θ²/(16 ln 2)],
    N_ii = (w_i + red_i)/b_i²,     N_ij = c √(red_i red_j)/(b_i b_j).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import Array
from ..base.units import ARCMIN
from ..errors import InputError
from .named import checked_block, checked_columns

KEYS = ("nu", "beam", "depth", "l_knee", "alpha_knee", "correlated_pairs", "pair_correlation")
#: In GHz. Outside this range, a frequency was probably given in another unit.
_FREQUENCIES = (1, 5000)


@dataclass(frozen=True, eq=False)
class Channels:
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
    def from_mapping(cls, given: Any) -> "Channels":
        block = checked_block(given, "channels", KEYS, KEYS[:3])
        for pair in (("l_knee", "alpha_knee"), ("correlated_pairs", "pair_correlation")):
            if (pair[0] in block) != (pair[1] in block):
                raise InputError(f"channels needs both {pair[0]} and {pair[1]}, or neither.")
        block = {"l_knee": 0, "alpha_knee": -1, **block}
        nu, beam, depth, knee, slope = checked_columns(block, "channels", *KEYS[:5])
        for is_valid, rule in (
            ((nu >= _FREQUENCIES[0]) & (nu <= _FREQUENCIES[1]), "nu is in GHz, from 1 to 5000"),
            (beam >= 0, "beam cannot be negative"),
            (depth > 0, "depth must be above 0"),
            (knee >= 0, "l_knee cannot be negative"),
            ((slope < 0) | (knee == 0), "alpha_knee is negative, since 1/f noise falls with ℓ"),
        ):
            if not is_valid.all():
                raise InputError(f"In channels, {rule}. Correct entry {np.argmin(is_valid) + 1}.")
        return cls(nu, beam, depth, knee, slope, _correlation(block, len(nu)))

    def beams(self, ell: Array) -> Array:
        """b[ℓ, channel], which is 0 where nothing is left of the signal."""
        exponent = np.outer(ell * (ell + 1), (self.beam * ARCMIN) ** 2 / (16 * np.log(2)))
        return np.exp(-exponent) * (exponent < 150)

    def noise(self, ell: Array) -> Array:
        """b_i b_j N_ij as [ℓ, channel, channel]: the noise of the maps as they are observed."""
        white = self.depth * ARCMIN
        red = white * (self.knee / ell[:, None]) ** (np.abs(self.slope) / 2) * (self.knee > 0)
        return np.diag(white**2) + self.correlation * red[:, :, None] * red[:, None, :]


def _correlation(block: dict[str, Any], count: int) -> Array:
    matrix, pairs = np.identity(count), block.get("correlated_pairs", ())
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
