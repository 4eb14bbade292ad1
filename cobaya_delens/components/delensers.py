"""The ways in which `Delens` delenses a point, one of which it chooses at start-up.

Each takes the lensed spectra, the potential to remove and the unlensed tail, all raw from ℓ=0.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base import checks
from ..base.types import LMIN, Array, Spectra
from ..lensing.fixed import FixedDelenser
from ..lensing.kernel import LensingKernel
from ..lensing.transform import delens_with_margin
from .sources import MARGIN

#: Twice the documented accuracy for unusual cosmologies.
_SELF_CHECK_TOLERANCE = 2e-3

#: Where all of a point's own lensing is undone, the answer is its unlensed sky. Above this ℓ that
#: is taken as it is: solving would multiply the error of the code's own lensing by 10 to 10⁹.
_LAST_SOLVED = 3000


class Delenser(Protocol):
    def __call__(self, lensed: Spectra, pp: Array, tail: Spectra) -> Spectra: ...


class LatestKernel:
    """The exact kernel of the latest potential. One in each cached state would fill the memory."""

    def __init__(self, lmax: int, sky: str, first: LensingKernel | None = None) -> None:
        self._lmax, self._sky, self._kernel = lmax, sky, first

    def of(self, pp: Array) -> LensingKernel:
        if self._kernel is None or not np.array_equal(self._kernel.pp, pp):
            self._kernel = LensingKernel(pp, self._lmax, sky=self._sky)
        return self._kernel


def no_spectra(lensed: Spectra, pp: Array, tail: Spectra) -> Spectra:
    """For a run that asks only for the kernel."""
    return {}


@dataclass(frozen=True)
class WithFixedKernel:
    """The potential and the tail never change, so all but one product is done at start-up."""

    delenser: FixedDelenser

    def __call__(self, lensed: Spectra, pp: Array, tail: Spectra) -> Spectra:
        return self.delenser.delens(lensed)


@dataclass(frozen=True)
class WithExactKernel:
    """For observed spectra, whose likelihood is likely to want the same kernel."""

    kernels: LatestKernel
    order: int | None

    def __call__(self, lensed: Spectra, pp: Array, tail: Spectra) -> Spectra:
        return self.kernels.of(pp).delens(lensed, tail=tail, order=self.order)


@dataclass(frozen=True)
class WithNewPotential:
    """For theory spectra and a potential that changes from step to step.

    With ``is_own``, the tail is the point's own unlensed sky, and holds its potential.
    """

    lmax: int
    order: int | None
    sky: str
    smooth: bool
    is_own: bool

    def __call__(self, lensed: Spectra, pp: Array, tail: Spectra) -> Spectra:
        is_whole = self.is_own and np.array_equal(pp, tail["pp"])
        is_known = is_whole and self.order is None and self.sky == "full"
        last = min(self.lmax, _LAST_SOLVED) if is_known else self.lmax
        # The tail never quite matches the result, and delensing amplifies the step between them.
        # Solving into a margin keeps most of that out of the range that was asked for.
        margin = MARGIN if is_known or (self.is_own and not is_whole) else 0
        spectra = delens_with_margin(
            lensed, pp, tail, last + margin, self.order, self.sky, self.smooth, margin
        )
        if not is_known:
            return spectra
        solved = {name: spectra[name][: last + 1] for name in lensed}
        _check_against_unlensed(solved, tail)
        return {n: np.concatenate([solved[n], tail[n][last + 1 : self.lmax + 1]]) for n in solved}


def _check_against_unlensed(delensed: Spectra, unlensed: Spectra) -> None:
    for name in sorted(delensed.keys() & {"tt", "ee"}):
        used = slice(LMIN, len(delensed[name]))
        error = np.abs(delensed[name][used] / unlensed[name][used] - 1)
        if error.max() > _SELF_CHECK_TOLERANCE:
            checks.warn(
                f"Delensed {name.upper()} is off the theory code's unlensed spectrum by up to "
                f"{error.max():.1e}, from ℓ={LMIN + np.argmax(error > _SELF_CHECK_TOLERANCE)} on. "
                "Raise the precision of the code's own lensing, such as CAMB's AccurateBB."
            )
            return
