"""The Fisher matrices of a Cobaya model with a `Forecast`: lensed, delensed and unlensed."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.model import Model

from ..base.types import Array, Spectra
from ..components.common.true_parameters import TrueParameters
from ..components.forecast import Forecast
from ..components.mock_bao import MockBAO
from ..errors import InputError, log
from ..forecast.differences import FiniteDifferences
from ..forecast.fisher import ParameterSpace, bounded_covariance, fisher_matrix
from ..forecast.mock import MockData, by_multipole
from ..forecast.patch import Patch
from ..maps.cases import CASES
from ..maps.sky import SkyToLens

#: If the best fit is over `_NEAR` away in χ², the derivatives are taken again there. The theory
#: code's numerical noise may prevent coming so near, so after the last move `_FAR` is accepted.
_NEAR = 0.1
_FAR = 4.0
_MAX_MOVES = 5
#: Added to a case's name for its residuals in units of the model's errors.
_FOR_BIAS = ", for the bias"


@dataclass(frozen=True, eq=False)
class FisherMatrices:
    """``matrices`` has each case's Fisher matrix for the parameters of ``space``, priors included.

    ``centre`` is the posterior's peak, and ``chi2`` the mock's there. ``derived`` has each
    derived parameter's value and gradient. ``case`` is the one that a chain would sample.

    ``truth`` has the mock's value of each parameter, and ``peaks`` has each case's best fit,
    without the prior's bounds. A case with no likelihood is absent.
    """

    space: ParameterSpace
    centre: Array
    chi2: float
    matrices: dict[str, Array]
    derived: dict[str, tuple[float, Array]]
    steps: Array
    step_errors: Array
    case: str
    truth: TrueParameters
    peaks: dict[str, Array]


class _PatchInCase:
    """One patch's data in one case."""

    def __init__(self, patch: Patch, case: str) -> None:
        self._patch = patch
        self._case = case
        self._parts = patch.data(case)
        self._of_model: tuple[list[MockData], Array] | None = None

    def whitened(self, sky: SkyToLens) -> tuple[Array, Array]:
        """A sky's residuals over the mock's errors, and over those of the model.

        The model's errors are those of the first point, which is the truth. They differ only if
        the model is wrong, and it is they that weight the data in the bias.
        """
        patch = self._patch
        spectra = patch.model_spectra(sky, self._case)
        if self._of_model is None:
            parts = self._parts
            with suppress(InputError):  # a wrong model may have no variance
                if patch.covariance == "gaussian":
                    parts = by_multipole(patch.observed, spectra)
            self._of_model = parts, _whitened(parts, patch.mock(self._case))
        parts, of_mock = self._of_model
        return _whitened(self._parts, spectra), _whitened(parts, spectra) - of_mock


def _whitened(parts: list[MockData], spectra: Spectra) -> Array:
    return np.concatenate([part.whitened(spectra) for part in parts])


class _Evaluations:
    """The model at each point, computed once for all three cases."""

    def __init__(self, model: Model, patches: list[Patch]) -> None:
        self._model = model
        self._distances = [each for each in model.likelihood.values() if isinstance(each, MockBAO)]
        sampled = {each.delensing.case for each in patches}
        #: The case that a chain samples. It counts as delensed if any patch is.
        self.case = "delensed" if "delensed" in sampled else "lensed"
        self._data: dict[str, list[_PatchInCase]] = {}
        for case in CASES:
            own = [(p, p.delensing.case if case == self.case else case) for p in patches]
            # With no noise and no tensors, unlensed B modes have no variance.
            with suppress(InputError):
                self._data[case] = [_PatchInCase(patch, each) for patch, each in own]
        self.cases = list(self._data)
        idle = Forecast | MockBAO | AbsorbUnusedParamsLikelihood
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
            sky = self._model.provider.get_sky_to_lens()
            for case, patches in self._data.items():
                distances = [each.whitened() for each in self._distances]
                for name, rows in zip(
                    (case, case + _FOR_BIAS),
                    zip(*(p.whitened(sky) for p in patches), strict=True),
                    strict=True,
                ):
                    residuals[name] = np.concatenate([*distances, *rows])
            self._known[key] = residuals, -float(np.sum(result.loglikes[self._is_other]))
        return self._known[key]


def fisher_matrices(model: Model, patches: list[Patch], truth: TrueParameters) -> FisherMatrices:
    """Differentiate a model at its posterior's peak. Other likelihoods add their curvature."""
    space, steps = space_and_steps(model)
    point = np.clip([truth.values[name] for name in space.names], *space.bounds.T)
    evaluations = _Evaluations(model, patches)
    case = evaluations.case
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
        point = centre
        steps = differences.steps
    else:
        raise InputError(
            f"The best fit was not found in {_MAX_MOVES} moves. Centre each ref on the "
            "Forecast's fiducial, and fix the other parameters at its values."
        )
    others = differences.check(evaluations.cases, evaluations.cost)
    matrices = {
        name: fisher_matrix(differences.slopes, name) + others for name in evaluations.cases
    }
    peaks = {}
    for name in matrices:
        rows = np.array([slope[name + _FOR_BIAS] for slope in differences.slopes])
        pull = rows @ evaluations.residuals(point)[name + _FOR_BIAS] + gradient
        peaks[name] = point - bounded_covariance(rows @ rows.T + others, space) @ pull

    gradients = np.array([slope["derived"] for slope in differences.slopes]).T
    values = evaluations.residuals(point)["derived"] + gradients @ (centre - point)
    derived = zip(model.parameterization.derived_params(), values, gradients, strict=True)
    return FisherMatrices(
        space,
        centre,
        float(np.sum((residual + (centre - point) @ slopes) ** 2)),
        matrices,
        {name: (value, slope) for name, value, slope in derived if not name.startswith("chi2__")},
        differences.steps,
        differences.step_errors,
        case,
        truth,
        peaks,
    )


def space_and_steps(model: Model) -> tuple[ParameterSpace, Array]:
    """The sampled parameters, and the first step to try for each."""
    prior = model.prior
    infos = model.parameterization.sampled_params_info()
    if not infos:
        raise InputError("The model has no free parameter. Give at least one a prior.")
    variances = np.array([_spread(pdf) ** 2 for pdf in prior.pdf])
    space = ParameterSpace(list(infos), np.array([pdf.support() for pdf in prior.pdf]), variances)
    steps = [
        info.get("proposal") or (_spread(ref) if hasattr(ref, "median") else _spread(pdf) / 30)
        for info, pdf, ref in zip(infos.values(), prior.pdf, prior.ref_pdf, strict=True)
    ]
    return space, np.array(steps, dtype=float)


def _spread(distribution: Any) -> float:
    """The standard deviation, or half the central 68% of a distribution that has none."""
    deviation = float(distribution.std())
    return deviation if np.isfinite(deviation) else float(np.ptp(distribution.interval(0.68))) / 2
