"""The point about which the model is linearised: the best fit of the potential and calibrations.

If the fiducial's unlensed spectra fit the data, they are used as they are. If not, the potential
and the calibrations would bend to make up for them. So the spectra are then fitted too, as the
fiducial's plus smooth and fine changes. Each kind has a Gaussian prior, whose width the data
choose: it is the one with the largest Bayesian evidence.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..bands.covariance import Whitening
from ..base.spectra import SpectrumSet
from ..base.types import LMIN, Array
from ..base.units import dl_factor, remove_factor, to_dl
from ..errors import InputError, log
from .job import MAX_CALIBRATION_ERROR, MAX_NODE_ERROR
from .model import JointModel, applied

#: The spacing in ℓ of the smooth changes, which scale all spectra alike, and of the fine ones.
_SMOOTH_SPACING = 400
_FINE_SPACING = 50
#: Cosmologies differ this much less in the angular scale of their peaks than in amplitude.
_STRETCH = 0.2
#: The fractional widths that are tried for each kind.
_WIDTHS = (0, *np.geomspace(1e-3, 0.3, 11))
#: The fiducial spectra are kept unless a change raises 2 ln(evidence) by this much.
_STRONG_EVIDENCE = 10.0
#: The fit ends when a step would change χ² by less than this.
_TOLERANCE = 1e-4
_MAX_STEPS = 50


class Widths(NamedTuple):
    """The fractional widths of the priors on the smooth and on the fine changes of the spectra."""

    smooth: float
    fine: float


@dataclass(frozen=True, eq=False)
class BestFit:
    """θ with its covariance, and the unlensed spectra, the expected data and ∂(data)/∂θ there.

    The ``widths`` are 0 if the fiducial spectra were kept.
    """

    theta: Array
    covariance: Array
    unlensed: SpectrumSet
    prediction: Array
    jacobian: Array
    widths: Widths


def best_fit(model: JointModel, fiducial: SpectrumSet, node_count: int) -> BestFit:
    """The best fit, by the Gauss-Newton method, with each parameter in units of its prior."""
    priors = np.array(list(model.priors.values()))
    shapes, is_fine = _changes(fiducial)
    theta = np.zeros(len(priors))
    amplitudes = np.zeros(len(is_fine))
    # This response only steers the changes of the spectra, so it need not follow the potential.
    of_changes = model.whitened(
        applied(model.response(theta, fiducial.lmax), shapes, len(model.values))
    )
    widths = Widths(0.0, 0.0)
    last_chi2 = np.inf
    for step in range(_MAX_STEPS):
        unlensed = SpectrumSet.of({n: c + shapes[n] @ amplitudes for n, c in fiducial.items()})
        prediction = model.predict(theta, unlensed)
        jacobian = model.jacobian(theta, unlensed, prediction)
        design = np.hstack([model.whitened(jacobian), of_changes])
        point = np.append(theta, amplitudes)
        residual = model.whitened(model.values - prediction)
        log.info("Fitting the potential and the calibrations: χ² = %.2f", residual @ residual)
        fisher = design.T @ design
        gradient = design.T @ (residual + design @ point)
        if step < _MAX_STEPS // 5:  # then they stay, since two may be about equally good
            widths = _best_widths(fisher, gradient, priors, is_fine)
        scales = np.append(priors, np.where(is_fine, widths.fine, widths.smooth))
        covariance = scales[:, None] * _factored_hessian(fisher, scales).solve(np.diag(scales))
        _refuse_unconstrained(model, np.sqrt(np.diag(covariance)), node_count)
        move = covariance @ gradient - point
        of_prior = np.sum((move[: len(theta)] / priors) ** 2)
        last_chi2 = move @ fisher @ move + of_prior
        if last_chi2 < _TOLERANCE:
            own = covariance[: len(theta), : len(theta)]
            return BestFit(theta, own, unlensed, prediction, jacobian, widths)
        # The model is far from linear over a change of 1 in ln A.
        move /= max(1, np.abs(move[: len(theta)]).max(initial=0) / 0.5)
        if step > 10:  # late steps are halved, to settle
            move /= 2
        theta, amplitudes = np.split(point + move, [len(theta)])
    raise InputError(
        f"The fit of the potential and the calibrations does not settle: χ² still moves by "
        f"{last_chi2:.2g}. Check the data sets one by one, use fewer nodes, or lower node_prior."
    )


def _changes(fiducial: SpectrumSet) -> tuple[dict[str, Array], np.ndarray]:
    """Each spectrum's part of each change, as raw C[ℓ from 0, change], and which are fine ones."""
    ell = np.arange(fiducial.lmax + 1)
    centres = np.arange(0, fiducial.lmax, _SMOOTH_SPACING)
    bumps = np.exp(-(((ell[:, None] - centres) / _SMOOTH_SPACING) ** 2) / 2)
    # Above ℓ=4000, too little unlensed power is left for its fine structure to matter.
    centres = np.arange(0, min(fiducial.lmax, 4000), _FINE_SPACING)
    hats = np.maximum(1 - np.abs(ell[:, None] - centres) / _FINE_SPACING, 0)
    shapes = {}
    for name, values in fiducial.items():
        slope = remove_factor(ell * np.gradient(to_dl(values)), dl_factor(ell))
        slope[: LMIN + 1] = 0
        size = np.sqrt(np.abs(fiducial[name[0] * 2] * fiducial[name[1] * 2]))
        # A fine change acts on one spectrum alone.
        fine = [
            hats * size[:, None] if other == name else np.zeros_like(hats)
            for other in ("tt", "te", "ee")
        ]
        shapes[name] = np.column_stack([_STRETCH * slope, bumps * values[:, None], *fine])
    return shapes, np.arange(shapes["tt"].shape[1]) > bumps.shape[1]


def _factored_hessian(fisher: Array, scales: Array) -> Whitening:
    """The Hessian of χ²/2, prior included, for parameters in units of their priors' widths."""
    hessian = fisher * np.outer(scales, scales) + np.identity(len(scales))
    return Whitening(hessian, "the fit", "Check the data sets one by one, or narrow the priors.")


def _best_widths(fisher: Array, gradient: Array, priors: Array, is_fine: np.ndarray) -> Widths:
    def evidence(widths: Widths) -> float:
        """2 ln(evidence) of the linear model, up to a constant."""
        scales = np.append(priors, np.where(is_fine, widths.fine, widths.smooth))
        hessian = _factored_hessian(fisher, scales)
        gain = np.sum(hessian(scales * gradient) ** 2)
        penalty = _STRONG_EVIDENCE if any(widths) else 0
        return gain - hessian.log_determinant - penalty

    return max((Widths(*pair) for pair in product(_WIDTHS, _WIDTHS)), key=evidence)


def _refuse_unconstrained(model: JointModel, errors: Array, node_count: int) -> None:
    for index, name in enumerate(model.priors):
        if errors[index] > (MAX_NODE_ERROR if index < node_count else MAX_CALIBRATION_ERROR):
            raise InputError(
                f"Nothing in the job constrains {name}: its error is {errors[index]:.2g}. Add data "
                "that measure it, narrow its prior, or remove it."
            )
