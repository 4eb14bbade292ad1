"""The Fisher matrices of a Cobaya model with a `Forecast`: lensed, delensed and unlensed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.model import Model

from ..base.types import Array
from ..components.forecast import Forecast
from ..errors import InputError, log
from ..forecast.differences import FiniteDifferences
from ..forecast.fisher import ParameterSpace, fisher_matrix
from ..maps.cases import CASES
from ..models.cosmology import resolve_parameters

#: If the best fit is over `_NEAR` away in χ², the derivatives are taken again there. The theory
#: code's numerical noise may prevent coming so near, so after the last move `_FAR` is accepted.
_NEAR, _FAR, _MAX_MOVES = 0.1, 4.0, 5

#: The mock's values of the parameters that its parameter set does not name.
_DEFAULTS = {"A_phi": 1, "Alens": 1, "r": 0, "nnu": 3.044, "nrun": 0, "omk": 0, "w": -1, "wa": 0}
_CLASS_NAMES = {
    "omega_b": "ombh2",
    "omega_cdm": "omch2",
    "A_s": "As",
    "n_s": "ns",
    "tau_reio": "tau",
    "m_ncdm": "mnu",
}


@dataclass(frozen=True, eq=False)
class FisherForecast:
    """``matrices`` has each case's Fisher matrix for the parameters of ``space``, priors included.

    ``centre`` is the posterior's peak, and ``chi2`` the mock's there. ``derived`` has each
    derived parameter's value and gradient. ``case`` is the one that a chain would sample.
    """

    space: ParameterSpace
    centre: Array
    chi2: float
    matrices: dict[str, Array]
    derived: dict[str, tuple[float, Array]]
    steps: Array
    step_errors: Array
    case: str


def forecasts_of(model: Model) -> list[Forecast]:
    """The model's `Forecast` likelihoods, of which there must be at least one."""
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
        idle = Forecast | AbsorbUnusedParamsLikelihood
        self._is_other = [not isinstance(each, idle) for each in model.likelihood.values()]
        self.has_others = any(self._is_other)
        self._known: dict[tuple[str, ...], tuple[dict[str, Array], float]] = {}

    def residuals(self, point: Array) -> dict[str, Array]:
        """Each case's whitened residuals, and under "derived" the derived parameters."""
        return self._at(point)[0]

    def cost(self, point: Array) -> float:
        """−ln of the prior and of all likelihoods but the forecasts."""
        if not np.isfinite(prior := self._model.logprior(point)):
            raise InputError(
                "A prior is zero within a step of the best fit. State its edge as min and max."
            )
        return (self._at(point)[1] if self.has_others else 0.0) - float(prior)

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
    """Differentiate a model at its posterior's peak. Other likelihoods add their curvature."""
    forecast = forecasts_of(model)[0]
    space, point, steps = _starting_values(model, forecast)
    evaluations, case = _Evaluations(model), forecast.theory.case
    for moves_left in reversed(range(_MAX_MOVES)):
        residual = evaluations.residuals(point)[case]
        differences = FiniteDifferences(evaluations.residuals, space, point, steps)
        slopes = np.array([slope[case] for slope in differences.slopes])
        if evaluations.has_others:
            log.info("Curvature of the other likelihoods")
        gradient, others = space.expansion(evaluations.cost, point, differences.steps)
        curvature = slopes @ slopes.T + others
        centre = space.lowest_point(point, slopes @ residual + gradient, curvature)
        distance = (centre - point) @ curvature @ (centre - point)
        if distance < (_NEAR if moves_left else _FAR):
            break
        log.info("Moving to the best fit, which is better by χ² = %.3g", distance)
        point, steps = centre, differences.steps
    else:
        raise InputError(
            f"The best fit was not found in {_MAX_MOVES} moves. Centre each ref on the "
            "Forecast's fiducial, and fix the other parameters at its values."
        )
    others = differences.check(CASES, evaluations.cost)

    gradients = np.array([slope["derived"] for slope in differences.slopes]).T
    values = evaluations.residuals(point)["derived"] + gradients @ (centre - point)
    derived = zip(model.parameterization.derived_params(), values, gradients, strict=True)
    return FisherForecast(
        space,
        centre,
        float(np.sum((residual + (centre - point) @ slopes) ** 2)),
        {name: fisher_matrix(differences.slopes, name) + others for name in CASES},
        {name: (value, slope) for name, value, slope in derived if not name.startswith("chi2__")},
        differences.steps,
        differences.step_errors,
        case,
    )


def _starting_values(model: Model, forecast: Forecast) -> tuple[ParameterSpace, Array, Array]:
    """The mock's value of each parameter that it names, or else the centre of its ref or prior."""
    prior, infos = model.prior, model.parameterization.sampled_params_info()
    if not infos:
        raise InputError("The model has no free parameter. Give at least one a prior.")
    variances = np.array([_spread(pdf) ** 2 for pdf in prior.pdf])
    space = ParameterSpace(list(infos), np.array([pdf.support() for pdf in prior.pdf]), variances)
    truth: dict[str, Any] = {**_DEFAULTS, "A_lens": forecast.amplitude}
    truth.update(dict.fromkeys(forecast.theory.node_names, 0.0))
    truth.update(resolve_parameters(forecast.fiducial))
    truth.update({name: truth[ours] for name, ours in _CLASS_NAMES.items()})
    truth["logA"] = np.log(1e10 * truth["As"])
    point, steps = [], []
    for name, pdf, ref in zip(infos, prior.pdf, prior.ref_pdf, strict=True):
        spread = ref if hasattr(ref, "median") else pdf
        value = ref if isinstance(ref, int | float) and np.isfinite(ref) else spread.median()
        point.append(truth.get(name, value))
        steps.append(infos[name].get("proposal") or _spread(spread) / (30 if spread is pdf else 1))
    return space, np.clip(point, *space.bounds.T), np.array(steps, dtype=float)


def _spread(distribution: Any) -> float:
    """The standard deviation, or half the central 68% of a distribution that has none."""
    deviation = float(distribution.std())
    return deviation if np.isfinite(deviation) else float(np.ptp(distribution.interval(0.68))) / 2
