"""A lensing potential from measured bandpowers, and what their errors do to lensed spectra."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.types import LMIN, Array, Spectra
from ..base.units import potential_factor
from ..errors import InputError
from ..lensing import physics
from ..lensing.transform import lens
from .bandpowers import PotentialBandpowers

#: Step for the derivative, as a fraction of the fiducial potential.
_STEP = 1e-3


def _unit_potentials(
    measured: PotentialBandpowers, fiducial: Array
) -> Iterator[tuple[slice, float]]:
    """Each bin's range of L, and the fiducial potential's bandpower in it."""
    if measured.lmax[-1] >= len(fiducial):
        raise InputError(
            f"The measured potential reaches L={measured.lmax[-1]}, beyond the fiducial one. "
            "Continue the fiducial with extend_spectra."
        )
    ell = np.arange(len(fiducial))
    shape = fiducial * potential_factor(ell, "deflection_dl")
    for index, (first, last) in enumerate(zip(measured.lmin, measured.lmax, strict=True)):
        inside = slice(int(first), int(last) + 1)
        quoted = (
            shape[inside].mean()
            if measured.ell is None
            else np.interp(measured.ell[index], ell, shape)
        )
        if quoted <= 0:
            raise InputError(
                f"The fiducial potential is zero in the bin L={first}–{last}. Give one that is not."
            )
        yield inside, float(quoted)


def measured_potential(measured: PotentialBandpowers, fiducial: Any) -> Array:
    """Raw C_L^φφ from L=0: ``fiducial``, rescaled in each bin to the measured bandpower.

    Between and beyond the bins it stays as it is.
    """
    fiducial = physics.checked_potential(fiducial, LMIN)
    pp = fiducial.copy()
    for (inside, quoted), value in zip(
        _unit_potentials(measured, fiducial), measured.values, strict=True
    ):
        if value < 0:
            raise InputError(
                f"The potential's bandpower at L={inside.start}–{inside.stop - 1} is negative, "
                "and no kernel exists for that. Merge the bin with a neighbour, or remove it."
            )
        pp[inside] *= value / quoted
    return pp


def lensing_derivatives(
    measured: PotentialBandpowers, fiducial: Array, unlensed: Spectra, lmax: int, sky: str
) -> Iterator[Spectra]:
    """∂C̃_ℓ/∂(bandpower) up to ``lmax``, for each bin of the potential in turn."""
    pp = measured_potential(measured, fiducial)
    base = lens(unlensed, pp, lmax=lmax, sky=sky, smooth=True)
    for inside, quoted in _unit_potentials(measured, fiducial):
        raised = pp.copy()
        raised[inside] += _STEP * fiducial[inside]
        moved = lens(unlensed, raised, lmax=lmax, sky=sky, smooth=True)
        yield {name: (moved[name] - base[name]) / (_STEP * quoted) for name in unlensed}
