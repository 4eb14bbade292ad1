"""How `PartialLensing` takes the maps to have been delensed."""

import os
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import LMIN, Array, Spectra
from ..base.units import potential_factor, remove_factor
from ..errors import InputError
from ..files.reading import read_efficiency, read_noise_curve
from ..lensing.residual import residual_potential
from ..lensing.transform import lens


class ResidualLensing:
    """Lensing by what an ``efficiency`` or a reconstruction ``noise`` leaves of the potential.

    The arguments are the options of `PartialLensing`. With neither, nothing is delensed.
    """

    def __init__(
        self, efficiency: Any, noise: Any, noise_column: int | None, noise_convention: str | None
    ) -> None:
        is_file = isinstance(efficiency, str | os.PathLike)
        self._efficiency = read_efficiency(str(efficiency)) if is_file else efficiency
        self._noise = _noise_curve(noise, noise_column, noise_convention)
        # A trial with no potential checks both options before the run starts.
        given = [option for option in (self._efficiency, self._noise) if option is not None]
        length = max([LMIN + 1, *map(np.size, given)])
        residual_potential(np.zeros(length), efficiency=self._efficiency, noise=self._noise)

    def lens(self, unlensed: Spectra, pp: Array, lmax: int, sky: str, smooth: bool) -> Spectra:
        """The maps' spectra on a sky that is lensed by ``pp``; all are raw C_ℓ from ℓ=0."""
        residual = residual_potential(pp, efficiency=self._efficiency, noise=self._noise)
        return lens(unlensed, residual, lmax=lmax, sky=sky, smooth=smooth)


def _noise_curve(noise: Any, column: int | None, convention: str | None) -> Array | None:
    if isinstance(noise, str | os.PathLike):
        return read_noise_curve(noise, column=column, convention=convention)
    if column is not None or (noise is None and convention):
        raise InputError(
            "noise_column and noise_convention describe noise. Give it, or remove them."
        )
    if noise is None:
        return None
    if convention is None:
        raise InputError("noise is given as numbers. Set noise_convention to phi or kappa.")
    values = checks.as_array(noise, "noise")
    return remove_factor(values, potential_factor(np.arange(len(values)), convention))
