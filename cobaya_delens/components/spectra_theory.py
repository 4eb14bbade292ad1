"""The base of the theories that turn the Boltzmann code's spectra into others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.theory import Theory

from ..bands.band_solver import sources_of
from ..base import checks
from ..base.types import LMIN, Spectra
from ..base.units import from_firas_muk2, to_dl
from ..errors import InputError
from ..files.cache import DiskCache
from ..models.cosmology import Sky, default_accuracy, stored_camb_sky
from . import boltzmann
from .common import Released, stops_on_bad_input


class SpectraTheory(Released, Theory):
    """Gathers requests for spectra, and hands the results out in ``get_Cl``'s forms."""

    #: The name of the optional parameter that scales the potential.
    _amplitude_name = ""

    sky: str
    smooth: bool

    def initialize(self) -> None:
        checks.is_flat(self.sky)
        self._names: set[str] = set()
        self.lmax = 0
        self._disk: DiskCache | None = None

    def get_can_support_params(self) -> list[str]:
        return [self._amplitude_name]

    def _add_request(self, product: str, request: Any) -> None:
        """Take in a request such as {"tt": 2500}."""
        if not isinstance(request, Mapping) or not request:
            raise InputError(
                f"Ask for {product} with spectra and their lmax, as in {{{product}: {{tt: 2500}}}}."
            )
        for key, lmax in request.items():
            (name,) = checks.checked_names(["te" if str(key).lower() == "et" else key])
            self._names.update(sources_of(name))
            self.lmax = max(self.lmax, checks.checked_integer(lmax, f"lmax of {key}", LMIN))

    def _requirements(self) -> dict[str, Any]:
        return boltzmann.requirements(self._names, self.lmax)

    def get_requirements(self) -> dict[str, Any]:
        """Depend on ``Cl`` from the start, so that a missing request gets our message."""
        return self._requirements()

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if not self.lmax:
            raise InputError(
                f"No likelihood asks {self.get_name()} for anything with an lmax. Remove it, add "
                "one that does (cobaya_delens.Feed adapts any), or give the request a size, as "
                "in {lensing_kernel: {lmax: 2000}}."
            )
        self._boltzmann = boltzmann.Boltzmann(provider)
        self._boltzmann.prepare(self.log)
        self._check_amplitude(provider.model.parameterization)

    def fiducial_sky(self, provider: Any, parameters: Any) -> Sky:
        """CAMB's spectra at fixed parameters, with the precision and range of the run's own."""
        lmax = boltzmann.computed_lmax(self._names, self.lmax)
        accuracy = boltzmann.Boltzmann(provider).accuracy() or default_accuracy(lmax)
        return stored_camb_sky(parameters, lmax, accuracy, self._disk)

    def _check_amplitude(self, parameterization: Any) -> None:
        name = self._amplitude_name
        checks.checked_number(parameterization.constant_params().get(name, 1), name)
        prior = parameterization.sampled_params_info().get(name, {}).get("prior")
        lowest = prior.get("min") if isinstance(prior, Mapping) else prior and prior[0]
        if lowest is not None and lowest < 0:
            raise InputError(
                f"{name} scales a power spectrum, so its prior must start at 0 or above."
            )

    def _amplitude(self, params: Mapping[str, Any]) -> float:
        value = params.get(self._amplitude_name, 1.0)
        return checks.checked_number(value, f"{self._amplitude_name} (bound its prior at 0)")

    def _keep(self, state: dict[str, Any], spectra: Spectra) -> None:
        state["spectra"] = {name: spectra[name][: self.lmax + 1] for name in sorted(self._names)}
        state["temperature_ratio"] = self._boltzmann.temperature_ratio()

    @stops_on_bad_input
    def _spectra(self, ell_factor: bool, units: str) -> Spectra:
        """New arrays, since Cobaya keeps the state for reuse."""
        state = self.current_state
        factor = from_firas_muk2(units, state["temperature_ratio"])
        spectra = {
            name: factor * (to_dl(values) if ell_factor else values)
            for name, values in state["spectra"].items()
        }
        if "te" in spectra:
            spectra["et"] = spectra["te"].copy()
        return {"ell": np.arange(self.lmax + 1), **spectra}
