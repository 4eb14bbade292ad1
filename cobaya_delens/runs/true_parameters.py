"""The values that a model's sampled parameters have in the mock of its `Forecast`."""

import copy
from contextlib import suppress

import numpy as np
from cobaya.model import Model
from scipy.optimize import least_squares

from ..base.types import Array
from ..components.forecast import Forecast
from ..components.support.truth import OutOfReach, Truth


def true_parameters(model: Model, forecast: Forecast) -> tuple[Array, np.ndarray]:
    """Each parameter's true value, or the centre of its ref; and which of them are true values.

    A parameter that the mock does not name, such as 100θ or Ω_m, is solved for from those that are
    defined through it.
    """
    truth, parameters = Truth(model, forecast.fiducial), copy.deepcopy(model.parameterization)
    known = {**truth.values_in_run(), "A_lens": forecast.amplitude}
    known.update(dict.fromkeys(forecast.theory.node_names, 0.0))
    with suppress(OutOfReach):
        known.update(truth.angles())
    start = truth.sampled_point(known)
    point, is_known = np.array(list(start.values())), np.array([name in known for name in start])
    others = np.flatnonzero(~is_known)
    targets = (
        parameters.to_input(start).keys() & known.keys()
    ) - parameters.constant_params().keys()
    if len(others) and targets:

        def misfit(values: Array) -> list[float]:
            inputs = parameters.to_input(
                {**start, **dict(zip(np.array([*start])[others], values, strict=True))}
            )
            return [(inputs[name] - known[name]) / (known[name] or 1) for name in sorted(targets)]

        bounds = np.array([model.prior.pdf[index].support() for index in others]).T
        first = np.clip(point[others], *bounds)
        found = least_squares(misfit, first, bounds=bounds, method="dogbox", xtol=1e-14, gtol=1e-14)
        point[others], is_known[others] = found.x, found.jac.any(axis=0) & (found.cost < 1e-12)
    return point, is_known
