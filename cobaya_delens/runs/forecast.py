"""`fisher_forecast` and its result."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cobaya.model import Model

from ..base.checks import checked_choice
from ..base.types import Array
from ..components.forecast import Forecast
from ..errors import InputError
from ..forecast.fisher import bounded_covariance, marginal_errors
from ..forecast.patch import Patch
from .fisher import FisherMatrices, fisher_matrices
from .forecast_report import report
from .model_file import cobaya_as_a_library, model_from


@dataclass(frozen=True, eq=False, repr=False)
class ForecastResult:
    """Errors from Fisher matrices. A ``case`` is "lensed", "delensed" or "unlensed".

    By default it is the case that a chain would sample. ``patches`` has each `Forecast`'s survey
    and mock, and ``labels`` each parameter's LaTeX.
    """

    fisher: FisherMatrices
    patches: list[Patch]
    labels: dict[str, str]

    def __repr__(self) -> str:
        errors = ", ".join(f"σ({name}) = {error:.3g}" for name, error in self.errors().items())
        return f"<ForecastResult, {self.fisher.case}: {errors}>"

    @property
    def names(self) -> list[str]:
        """The sampled parameters, in the order of the matrices."""
        return list(self.fisher.space.names)

    @property
    def truth(self) -> dict[str, float]:
        """The mock's value of each of them."""
        return dict(self.fisher.truth.values)

    def matrix(self, case: str | None = None) -> Array:
        """The Fisher matrix, with the priors."""
        case = checked_choice(case or self.fisher.case, "case", self.fisher.matrices)
        return self.fisher.matrices[case].copy()

    def covariance(self, case: str | None = None) -> Array:
        """Its inverse. A direction that is not measured has its prior's variance."""
        return bounded_covariance(self.matrix(case), self.fisher.space)

    def errors(self, case: str | None = None) -> dict[str, float]:
        """Each parameter's marginalised 1σ error, which is inf if it is not measured."""
        return dict(zip(self.names, marginal_errors(self.matrix(case)).tolist(), strict=True))

    def report(self) -> str:
        """The tables and the cautions that the command prints."""
        return report(self.fisher, self.patches)


def fisher_forecast(
    info: str | os.PathLike[str] | Mapping[str, Any] | Model, packages_path: str | None = None
) -> ForecastResult:
    """What ``cobaya-delens forecast`` computes, as a `ForecastResult`.

    :param info: A Cobaya input with a `Forecast`: a YAML file, a mapping, or a model. Its sampler
        and output are not used.
    :param packages_path: Cobaya's folder of external packages.
    """
    with cobaya_as_a_library():
        model = info if isinstance(info, Model) else model_from(info, packages_path)
        forecasts = [each for each in model.likelihood.values() if isinstance(each, Forecast)]
        if not forecasts:
            raise InputError(
                "The model has no cobaya_delens.Forecast among its likelihoods. Add one."
            )
        patches = [each.patch for each in forecasts]
        matrices = fisher_matrices(model, patches, forecasts[0].truth)
    return ForecastResult(matrices, patches, model.parameterization.labels())
