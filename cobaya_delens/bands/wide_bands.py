"""Lensing as wide bands see it, for a seventh of the cost of all angles.

A ripple of period Δℓ lives at the angle 2π/Δℓ, and wide bands average the fine ones away. So small
angles are summed exactly, and the rest is left to `LargeAngleKernel`. Whenever that kernel doubts
its result, the answer here is None, and the caller takes all angles.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.types import Array, Spectra
from ..kernels.channels import ROWS, from_rows, to_rows
from ..kernels.direct import binned_kernel
from ..kernels.factors import Factors, deflection_power
from ..kernels.large_angle import LargeAngleKernel
from ..lensing import physics
from ..tables.quadrature import tapered_angles
from .bandpowers import Bandpowers

#: Angles are summed up to this one, which is that of ripples of period 16.
_EDGE = np.pi / 8
#: The doubt that is allowed in a band, in units of its error.
TOLERANCE = 1e-4
#: Below the first of these ℓ all angles cost little, and below the second the large ones are poorly
#: approximated. Bands closer than the third see the ripples beyond `_EDGE`.
_LEAST_LMAX, _LEAST_CENTRE, _LEAST_SPACING = 2000, 200, 25


def are_wide(bands: Bandpowers, pp: Array, sky: str) -> bool:
    """Whether `WideBandKernel` is worth trying."""
    spacings = np.concatenate([np.diff(bands.ell[bands.rows(name)]) for name in bands.windows])
    return bool(
        sky == "full"
        and "bb" not in bands.windows  # the large angles' conversion of E to B is left out
        and physics.deflects(pp)
        and bands.lmax >= _LEAST_LMAX
        and bands.ell.min() >= _LEAST_CENTRE
        and np.all(spacings >= _LEAST_SPACING)
    )


class WideBandKernel:
    """W δK on the full sky, for raw spectra from ℓ=0 that end by ``lmax_unlensed``."""

    def __init__(self, bands: Bandpowers, pp: Array, lmax_unlensed: int) -> None:
        self._bands, self._pp, self.lmax_unlensed = bands, pp, lmax_unlensed
        self._large = LargeAngleKernel(deflection_power(pp), bands.lmax, lmax_unlensed, flat=False)

    @cached_property
    def _factors(self) -> Factors:
        bandwidth = self._bands.lmax + self.lmax_unlensed + len(self._pp)
        return Factors.of(self._pp, tapered_angles(bandwidth, False, _EDGE))

    def small_angles(self, channel: str, windows: sparse.csr_array) -> Array:
        """Their part of W δK[band, ℓ' from 0]."""
        return binned_kernel(self._factors, channel, windows, self.lmax_unlensed)

    def large_angles(self, unlensed: Spectra, tolerance: float) -> Array | None:
        """Their part of W δK C, for all the bands, if sure to ``tolerance`` of their errors."""
        change, doubt = (
            self._bands.bin(from_rows(rows, ROWS)) for rows in self._beyond(to_rows(unlensed))
        )
        return change if np.all(np.abs(doubt) <= tolerance * self._bands.errors) else None

    def large_angles_of_shapes(self, name: str, shapes: sparse.csr_array) -> Array | None:
        """Their part of W δK H[band, band], for one spectrum's shapes H[ℓ from 0, band]."""
        window, errors = self._bands.windows[name], self._bands.errors[self._bands.rows(name)]
        change, doubt = (
            window @ rows[:, : window.shape[1]].T for rows in self._beyond(shapes.T.toarray("C"))
        )
        # The shapes' amplitudes are about as large as the errors.
        is_sure = np.all(np.linalg.norm(doubt * errors, axis=1) <= TOLERANCE * errors)
        return change if is_sure else None

    def _beyond(self, spectra: Array) -> list[Array]:
        """The change in raw spectra [k, ℓ from 0], and the doubt about it."""
        large = self._large
        return [large.spectra(values) for values in large.from_terms(large.terms(spectra), _EDGE)]
