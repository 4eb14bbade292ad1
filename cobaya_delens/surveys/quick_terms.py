"""All the terms of a delensed spectrum in one pass over the small angles.

Large angles are left out, so `AnchoredLensing` checks the result against `lens` and corrects it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..base.threads import serial_blas
from ..base.types import Array, Spectra
from ..kernels.channels import from_rows, to_rows
from ..kernels.factors import deflection_power
from ..kernels.small_angle import SmallAngleKernel
from .delensed_maps import Term, filtered

#: Large angles may add this fraction to a spectrum. Sharp features make them add more.
_LARGE_ANGLES = {"tt": 3e-4, "te": 3e-4, "ee": 3e-4, "bb": 1e-2}

#: Gives the sum of terms of some unlensed spectra up to an lmax, as `lens_terms` does.
TermLensing = Callable[[Spectra, list[Term], int], Spectra]


def quick_terms(unlensed: Spectra, terms: list[Term], lmax: int) -> Spectra:
    """`lens_terms` from small angles alone."""
    rows = np.array([to_rows(filtered(unlensed, term)) for term in terms])
    powers = np.array([deflection_power(term.pp) for term in terms])
    with serial_blas():
        change = SmallAngleKernel(powers, lmax, rows.shape[-1] - 1, flat=False).correction(rows)
    return from_rows(rows[..., : lmax + 1].sum(axis=0) + change, unlensed)


class AnchoredLensing:
    """One unlensed sky's delensed spectra for any potential, given them exactly for ``anchor``.

    ``compute(pp, lensing)`` gives those spectra, and the size of the potential that is left in
    them. What `quick_terms` misses at the anchor is added in proportion to that size. If it misses
    too much, every potential takes ``accurate``.
    """

    def __init__(
        self,
        compute: Callable[[Array, TermLensing], tuple[Spectra, float]],
        accurate: TermLensing,
        anchor: Array,
    ) -> None:
        self._compute, self._accurate, self._anchor = compute, accurate, anchor
        self._exact, self._size = compute(anchor, accurate)

    @cached_property
    def _missed(self) -> Spectra | None:
        """For a unit size of the potential."""
        exact, quick = self._exact, self._compute(self._anchor, quick_terms)[0]
        missed = {name: exact[name] - quick[name] for name in exact}
        for name, values in missed.items():
            scale = np.sqrt(np.abs(exact[2 * name[0]] * exact[2 * name[1]]))
            if not self._size or np.any(np.abs(values) > _LARGE_ANGLES[name] * scale):
                return None
        return {name: values / self._size for name, values in missed.items()}

    def __call__(self, pp: Array) -> Spectra:
        if np.array_equal(pp, self._anchor):
            return {name: values.copy() for name, values in self._exact.items()}
        if (missed := self._missed) is None:
            return self._compute(pp, self._accurate)[0]
        spectra, size = self._compute(pp, quick_terms)
        return {name: values + size * missed[name] for name, values in spectra.items()}
