"""`MockBAO`: a mock likelihood of baryon acoustic oscillations, to go with a `Forecast`."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..base.types import Array
from ..errors import InputError
from ..forecast.bao import BAOSurvey
from ..models.cosmology import resolve_parameters
from .common.truth import Truth
from .forecast import Forecast
from .support.cobaya_internals import calling_model, keep_input
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains


class MockBAO(ResumesOlderChains, Likelihood):
    """Gaussian likelihood of mock BAO distances, which are those of the true cosmology."""

    survey: str | list
    fiducial: str | dict | None

    @stops_on_bad_input
    def initialize(self) -> None:
        resolve_parameters(self.fiducial)
        self._survey = BAOSurvey(self.survey)

    def initialize_with_params(self) -> None:
        keep_input(calling_model(self))

    def get_requirements(self) -> dict[str, Any]:
        at = {"z": np.unique(self._survey.z)}
        return {"angular_diameter_distance": at, "Hubble": at, "rdrag": None}

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        truth = Truth(provider.model, self, self._fiducial_of_run(provider.model))
        if cause := truth.out_of_reach():
            raise InputError(f"{cause}. Give MockBAO a fiducial of its own, without that.")
        truth.report(self.log)
        self._mock = self._distances(truth.evaluate().provider)

    def _fiducial_of_run(self, model: Any) -> Any:
        """Its own, or else that of the run's first `Forecast`."""
        forecasts = [each for each in model.likelihood.values() if isinstance(each, Forecast)]
        return forecasts[0].fiducial if forecasts and self.fiducial is None else self.fiducial

    def _distances(self, provider: Any) -> Array:
        z = self._survey.z
        horizon = provider.get_param("rdrag")
        transverse = (1 + z) * provider.get_angular_diameter_distance(z)
        radial = 1 / provider.get_Hubble(z, units="1/Mpc")
        return self._survey.measured(transverse / horizon, radial / horizon)

    def whitened(self) -> Array:
        """The current point's distances minus the mock's, in independent units of σ."""
        return self._survey.whitened(self._distances(self.provider), self._mock)

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        return -float(np.sum(self.whitened() ** 2)) / 2
