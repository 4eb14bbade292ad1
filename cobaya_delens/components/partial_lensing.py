"""`PartialLensing`: the spectra of maps that were delensed in part."""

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
from .common import BIBTEX_FILE, stops_on_bad_input
from .spectra_theory import SpectraTheory


class PartialLensing(SpectraTheory):
    r"""
    Unlensed CMB spectra lensed by a residual potential \cite{Pal:2013delens,Challinor:2005jy}.
    """

    bibtex_file = BIBTEX_FILE
    _amplitude_name = "A_lens"

    efficiency: str | float | list | None
    noise: str | list | None
    noise_column: int | None
    noise_convention: str | None

    @stops_on_bad_input
    def initialize(self) -> None:
        super().initialize()
        is_file = isinstance(self.efficiency, str | os.PathLike)
        self._efficiency = read_efficiency(str(self.efficiency)) if is_file else self.efficiency
        self._noise = self._load_noise()
        # A trial with no potential checks both options before the run starts.
        given = [option for option in (self._efficiency, self._noise) if option is not None]
        length = max([LMIN + 1, *map(np.size, given)])
        residual_potential(np.zeros(length), efficiency=self._efficiency, noise=self._noise)

    def _load_noise(self) -> Array | None:
        if isinstance(self.noise, str | os.PathLike):
            return read_noise_curve(
                self.noise, column=self.noise_column, convention=self.noise_convention
            )
        if self.noise_column is not None or (self.noise is None and self.noise_convention):
            raise InputError(
                "noise_column and noise_convention describe noise. Give it, or remove them."
            )
        if self.noise is None:
            return None
        if self.noise_convention is None:
            raise InputError("noise is given as numbers. Set noise_convention to phi or kappa.")
        values = checks.as_array(self.noise, "noise")
        return remove_factor(
            values, potential_factor(np.arange(len(values)), self.noise_convention)
        )

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        if "partially_lensed_Cl" in requirements:
            self._add_request("partially_lensed_Cl", requirements["partially_lensed_Cl"])
        return self._requirements()

    def partially_lens(self, unlensed: Spectra, amplitude: float) -> Spectra:
        """Lens raw C_ℓ by the residual of their own ``pp``, as the options describe it."""
        pp = residual_potential(
            unlensed["pp"], A_lens=amplitude, efficiency=self._efficiency, noise=self._noise
        )
        spectra = {name: unlensed[name] for name in self._names}
        return lens(spectra, pp, lmax=self.lmax, sky=self.sky, smooth=self.smooth)

    @stops_on_bad_input
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        self._keep(
            state, self.partially_lens(self._boltzmann.sky().unlensed, self._amplitude(params))
        )

    def get_partially_lensed_Cl(
        self, ell_factor: bool = False, units: str = "FIRASmuK2"
    ) -> Spectra:
        """The partially lensed spectra, indexed by ℓ from 0, with the arguments of ``get_Cl``."""
        return self._spectra(ell_factor, units)
