"""`Forecast`: an exact mock likelihood for delensed maps."""

from typing import Any

from cobaya.likelihood import Likelihood

from ..base import checks
from ..errors import InputError
from ..models.cosmology import resolve_parameters
from ..surveys.survey import Survey
from .common import BIBTEX_FILE, Released, stops_on_bad_input
from .partial_lensing import PartialLensing


class Forecast(Released, Likelihood):
    r"""
    Wishart likelihood of a mock survey's partially delensed CMB maps \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

    fiducial: str | dict | None
    fiducial_A_lens: float | None
    spectra: str | list
    lmin: int
    lmax: int
    fsky: float
    beam: float
    noise_t: float
    noise_p: float | None

    @stops_on_bad_input
    def initialize(self) -> None:
        resolve_parameters(self.fiducial)
        names = checks.checked_names(self.spectra)
        if "te" in names and not {"tt", "ee"} <= set(names):
            raise InputError("The exact likelihood of te involves tt and ee. Add both to spectra.")
        self._survey = Survey(
            names, self.lmin, self.lmax, self.fsky, self.beam, self.noise_t, self.noise_p
        )

    def get_requirements(self) -> dict[str, Any]:
        return {"partially_lensed_Cl": dict.fromkeys(self._survey.spectra, self.lmax)}

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        theory = provider.requirement_providers["partially_lensed_Cl"]
        if not isinstance(theory, PartialLensing):
            raise InputError("partially_lensed_Cl must come from cobaya_delens.PartialLensing.")
        amplitude = self.fiducial_A_lens
        if amplitude is None:
            amplitude = provider.model.parameterization.constant_params().get("A_lens", 1.0)
        self._mock = theory.partially_lens(
            theory.fiducial_sky(provider, self.fiducial).unlensed, amplitude
        )
        # The mock against itself shows at start-up whether the likelihood is defined.
        self._survey.wishart_chi2(self._mock, self._mock)

    @stops_on_bad_input
    def logp(self, **params: Any) -> float:
        return -self._survey.wishart_chi2(self._mock, self.provider.get_partially_lensed_Cl()) / 2
