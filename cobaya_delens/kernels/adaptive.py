"""δK as cheaply as the input allows.

Small angles are summed as they are, and large ones are approximated. The input chooses where one
gives way to the other: a *choice* is a weight for each of `EDGES`, and a last one for all angles.
The weights are continuous in the input, and so is the result.

Spectra are raw C_ℓ [spectrum, ℓ from 0], in the order of `channels.ROWS`.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..base.types import LMIN, Array
from ..tables.quadrature import MAX_SMALL_ANGLE, all_angles, nodes_below, taper
from .channels import ROWS, TO_CHANNELS, TO_ROWS, joined
from .envelopes import envelope
from .factors import Factors, deflection_power
from .large_angle import LargeAngleKernel
from .ripples import Ripples
from .small_angle import SmallAngleKernel

EDGES = MAX_SMALL_ANGLE * 1.5 ** np.arange(9)
#: A choice's estimated error is below this fraction of each spectrum, and its true one below 1e-4.
TOLERANCE = 9e-5
#: BB's own ripples may leave this many times the error of the others.
_BB_ALLOWANCE = 10.0


def ramp(need: float) -> float:
    """0 while an error is below 0.7 of what is allowed, and rising smoothly to 1 at the limit."""
    x = min(max((need - 0.7) / 0.3, 0.0), 1.0)
    return x * x * (3 - 2 * x)


def allowed_errors(lensed: Array, names: Collection[str], tolerance: float) -> Array:
    """``tolerance`` of each named spectrum, or of √(TT·EE) for TE; inf where nothing is asked."""
    tt, ee, bb, te = sizes = np.abs(lensed)
    # EE leaves as much error in BB as in itself, so there is no sense in asking for less.
    np.maximum(_BB_ALLOWANCE * bb, ee, out=bb)
    if "te" in names:
        te[:] = (
            np.sqrt(tt * ee) if "tt" in names and "ee" in names else envelope(te[None], len(te)) / 2
        )
    sizes *= tolerance
    sizes[[name not in names for name in ROWS]] = sizes[:, :LMIN] = np.inf
    return np.maximum(sizes, 1e-250, out=sizes)


class AdaptiveKernel:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for a raw ``pp`` that is not all zero."""

    def __init__(self, pp: Array, lmax: int, lmax_unlensed: int, flat: bool) -> None:
        self._pp, self._flat, self.lmax = pp, flat, lmax
        self._bandwidth = lmax + lmax_unlensed + len(pp)
        power = deflection_power(pp, flat)
        self.small = SmallAngleKernel(power, lmax, lmax_unlensed, flat)
        self.large = LargeAngleKernel(power, lmax, lmax_unlensed, flat)
        self._factors: dict[bytes, Factors] = {}

    def correction(self, spectra: Array, names: Collection[str], tolerance: float) -> Array:
        """δK C, to within ``tolerance`` of each of the named lensed spectra."""
        small, ripples = self.small.correction(spectra), Ripples(self.large, spectra)
        large = ripples.change(EDGES[0])
        lensed = spectra[:, : self.lmax + 1] + small + large
        choice = choose(ripples, allowed_errors(lensed, names, tolerance))
        return small + large if choice[0] == 1 else self.chosen(spectra, choice, ripples)

    def chosen(self, spectra: Array, choice: Array, ripples: Ripples | None = None) -> Array:
        """δK C with a given choice, which is linear in C."""
        if choice[0] == 1:
            total = self.small.correction(spectra)
        else:
            total = TO_ROWS @ self._summed(choice).correction(TO_CHANNELS @ spectra, self.lmax)
        for rung in np.flatnonzero(choice[:-1]):
            ripples = ripples or Ripples(self.large, spectra)
            total += choice[rung] * ripples.change(EDGES[rung])
        return total

    def guess(self, lensed: Array, tail: Array, names: Collection[str]) -> tuple[Array, Ripples]:
        """The delensed spectra in one pass, and the ripples that the small angles had left out."""
        first = self.small.solve(lensed - self.small.leak(tail), names)
        ripples = Ripples(self.large, joined(first, tail))
        return first - self.rough_inverse(ripples.change(EDGES[0]), names), ripples

    def rough_inverse(self, spectra: Array, names: Collection[str]) -> Array:
        """(I + δK)⁻¹ on spectra that end at lmax, to some percent. It follows `guess`."""
        return self.small.solve(self.large.undo(spectra), names)

    def _summed(self, choice: Array) -> Factors:
        """The factors on the angles that a choice leaves to the exact sums."""
        if (key := choice.tobytes()) not in self._factors:
            grid, rungs = all_angles(self._bandwidth, self._flat), np.flatnonzero(choice[:-1])
            if not choice[-1]:
                grid = nodes_below(grid, EDGES[rungs[-1]])
            window = choice[-1] + sum(choice[i] * taper(grid.angles, EDGES[i]) for i in rungs)
            self._factors[key] = Factors.of(self._pp, replace(grid, weights=grid.weights * window))
        return self._factors[key]


def choose(ripples: Ripples, allowed: Array) -> Array:
    """The cheapest choice whose error is within ``allowed``."""
    choice, rest = np.zeros(len(EDGES) + 1), 1.0
    for rung, edge in enumerate(EDGES):
        choice[rung] = rest * (1 - ramp(np.max(ripples.error(edge) / allowed)))
        if not (rest := rest - choice[rung]):
            break
    choice[-1] = rest
    return choice
