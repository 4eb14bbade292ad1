"""The Fisher matrices of a Cobaya model with a `Forecast`: lensed, delensed and unlensed."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import Model

from ..base.types import Array
from ..errors import InputError
from ..models.cosmology import resolve_parameters
from ..surveys.fisher import Differences, Space, bounded_covariance, information
from .forecast import Forecast
from .map_delensing import CASES

log = logging.getLogger("cobaya_delens")

#: If the mock's best fit is further than this in χ², the derivatives are taken again there.
_FAR, _MOST_MOVES = 100.0, 5


@dataclass(frozen=True, eq=False)
class FisherForecast:
    """``matrices`` has each case's information on the parameters of ``space``, priors included.

    ``centre`` is the best fit to the mock, and ``chi2`` what remains there. ``derived`` has each
    derived parameter's value and gradient. ``case`` is the one that a chain would sample.
    """

    space: Space
    centre: Array
    chi2: float
    matrices: dict[str, Array]
    derived: dict[str, tuple[float, Array]]
    steps: Array
    doubts: Array
    case: str


def forecasts_of(model: Model) -> list[Forecast]:
    """The model's `Forecast` likelihoods, of which there must be one."""
    found = [each for each in model.likelihood.values() if isinstance(each, Forecast)]
    if not found:
        raise InputError("The model has no cobaya_delens.Forecast among its likelihoods. Add one.")
    return found


class _Evaluations:
    """The model at each point, computed once for all three cases."""

    def __init__(self, model: Model) -> None:
        self._model, self._forecasts = model, forecasts_of(model)
        self._data = {
            case: [part for f in self._forecasts for part in f.data(case)] for case in CASES
        }
        self._is_other = [not isinstance(each, Forecast) for each in model.likelihood.values()]
        self._known: dict[tuple[str, ...], tuple[dict[str, Array], float]] = {}

    def residuals(self, point: Array) -> dict[str, Array]:
        """Each case's whitened residuals, and under "derived" the derived parameters."""
        return self._at(point)[0]

    def other_likelihoods(self, point: Array) -> float:
        """−ln L of all but the forecasts."""
        return self._at(point)[1] if any(self._is_other) else 0.0

    def prior(self, point: Array) -> float:
        """−ln of the prior."""
        return -float(self._model.logprior(point))

    def _at(self, point: Array) -> tuple[dict[str, Array], float]:
        if (key := tuple(f"{value:.13e}" for value in point)) not in self._known:
            result = self._model.logposterior(point)
            if not np.isfinite(result.logpost):
                values = dict(zip(self._model.prior.params, point.tolist(), strict=True))
                raise InputError(
                    f"The model rejects the point {values}. Centre each ref on the mock's truth."
                )
            residuals = {"derived": np.array(result.derived, dtype=float)}
            for case, parts in self._data.items():
                spectra = self._forecasts[0].theory.spectra_of(case)
                residuals[case] = np.concatenate([part.whitened(spectra) for part in parts])
            self._known[key] = residuals, -float(np.sum(result.loglikes[self._is_other]))
        return self._known[key]


def fisher_forecast(model: Model) -> FisherForecast:
    """Differentiate a model at its mock's best fit. Other likelihoods add their curvature."""
    forecast = forecasts_of(model)[0]
    space, point, steps = _starting_values(model, forecast)
    evaluations, case = _Evaluations(model), forecast.theory.case
    for _ in range(_MOST_MOVES):
        residual = evaluations.residuals(point)[case]
        differences = Differences(evaluations.residuals, space, point, steps)
        slopes = np.array([slope[case] for slope in differences.slopes])
        shift = -bounded_covariance(slopes @ slopes.T, space) @ slopes @ residual
        centre = np.clip(point + shift, *space.bounds.T)
        if np.sum(((centre - point) @ slopes) ** 2) < _FAR:
            break
        log.info("χ² is %.0f here, so moving to the mock's best fit", residual @ residual)
        point, steps = centre, differences.steps
    else:
        raise InputError(
            f"The mock's best fit was not found in {_MOST_MOVES} moves. Centre each ref on the "
            "Forecast's fiducial, and fix the other parameters at its values."
        )
    others = space.curvature(evaluations.prior, point, differences.steps)
    if len(model.likelihood) > len(forecasts_of(model)):
        log.info("Curvature of the other likelihoods")
        others += space.curvature(evaluations.other_likelihoods, point, differences.steps)
    if not np.isfinite(others).all():
        raise InputError("A prior is zero within a step of the best fit. State it as min and max.")
    differences.check(CASES, others)

    gradients = np.array([slope["derived"] for slope in differences.slopes]).T
    values = evaluations.residuals(point)["derived"] + gradients @ (centre - point)
    derived = zip(model.parameterization.derived_params(), values, gradients, strict=True)
    return FisherForecast(
        space,
        centre,
        float(np.sum((residual + (centre - point) @ slopes) ** 2)),
        {name: information(differences.slopes, name) + others for name in CASES},
        {name: (value, slope) for name, value, slope in derived if not name.startswith("chi2__")},
        differences.steps,
        differences.doubts,
        case,
    )


def _starting_values(model: Model, forecast: Forecast) -> tuple[Space, Array, Array]:
    """The mock's value of each parameter that it names, or else the centre of its ref or prior."""
    prior, infos = model.prior, model.parameterization.sampled_params_info()
    if not infos:
        raise InputError("The model has no free parameter. Give at least one a prior.")
    variances = np.array([pdf.var() for pdf in prior.pdf])
    space = Space(list(infos), np.array([pdf.support() for pdf in prior.pdf]), variances)
    truth: dict[str, Any] = {"A_lens": forecast.amplitude, "A_phi": 1.0, "r": 0.0}
    truth.update(resolve_parameters(forecast.fiducial))
    truth["logA"] = np.log(1e10 * truth["As"])
    point, steps = [], []
    for name, pdf, ref in zip(infos, prior.pdf, prior.ref_pdf, strict=True):
        spread = ref if hasattr(ref, "median") else pdf
        value = ref if isinstance(ref, int | float) and np.isfinite(ref) else spread.median()
        point.append(truth.get(name, value))
        steps.append(infos[name].get("proposal") or spread.std() / (30 if spread is pdf else 1))
    return space, np.clip(point, *space.bounds.T), np.array(steps, dtype=float)
