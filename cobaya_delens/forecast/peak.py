"""The peak of a posterior and its Gaussian form there, from values alone.

Each round fits a quadratic to differences over about 1σ, along the axes of the last round's
Gaussian. Steps that wide are not misled by a likelihood that is a table of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.optimize import lsq_linear

from ..base.types import Array
from ..errors import InputError
from .fisher import Cost, ParameterSpace

_MAX_ROUNDS = 25
#: The search ends when the next step would be under this many σ, and the errors have settled.
_NEAR = 0.25
#: The differences' steps, in σ.
_STEP = 0.8


@dataclass(frozen=True, eq=False)
class Peak:
    """The best ``point`` within the prior, and the ``covariance`` of the Gaussian about it.

    ``curvature`` is the Hessian of −ln of the posterior. It is the inverse of the covariance, but
    for parameters that only the ends of their priors limit.
    """

    point: Array
    covariance: Array
    curvature: Array

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diagonal(self.covariance))

    def distance(self, other: Array) -> float:
        """How many σ away another point is."""
        return float(np.linalg.norm(linalg.solve(root_of(self.covariance), other - self.point)))


def root_of(covariance: Array) -> Array:
    """Cholesky's root, of a matrix whose parameters may differ in size by many orders."""
    scales = np.sqrt(np.diagonal(covariance))
    if not len(scales):
        return covariance
    return scales[:, None] * linalg.cholesky(covariance / np.outer(scales, scales), lower=True)


def first_errors(cost: Cost, space: ParameterSpace, point: Array, guesses: Array) -> Array:
    """Each parameter's error with the others held fixed, from ``guesses`` that may be far off."""
    errors = np.minimum(guesses, np.sqrt(space.variances))
    middle = cost(point)
    for index, unit in enumerate(np.identity(len(point))):
        low, high = space.bounds[index]
        for _ in range(12):
            step = errors[index]
            centre = np.clip(point[index], low + 1.01 * step, high - 1.01 * step)
            at = [point + (centre - point[index] + k * step) * unit for k in (-1, 0, 1)]
            at_centre = middle if centre == point[index] else cost(at[1])
            rise = abs(cost(at[0]) + cost(at[2]) - 2 * at_centre)
            # A Gaussian's cost rises by 1 in this sum if the step is its error.
            factor = np.clip(rise, 0.01, 100) ** -0.5 if np.isfinite(rise) else 0.2
            errors[index] = min(factor * step, np.sqrt(space.variances[index]))
            if 0.5 < errors[index] / step < 2:
                break
    return errors


def find_peak(cost: Cost, space: ParameterSpace, point: Array, covariance: Array) -> Peak:
    """Where ``cost``, which is −ln of the posterior, is least. The last two are first guesses."""
    lowest = cost(point)
    for _ in range(_MAX_ROUNDS):
        gradient, curvature = _expansion(cost, space, point, covariance)
        earlier = covariance
        covariance = _covariance(curvature, space)
        target = _lowest_within_bounds(space, point, gradient, covariance)
        distance = Peak(point, covariance, curvature).distance(target)
        growth = linalg.svdvals(linalg.solve(root_of(earlier), root_of(covariance)))
        is_settled = growth.min() > 0.6 and growth.max() < 1.6
        if is_settled and distance < _NEAR:
            # So near the peak, the quadratic is a better guide than the noise of single values.
            return Peak(target if np.isfinite(cost(target)) else point, covariance, curvature)
        for share in (1, 0.5, 0.2, 0.05):
            trial = point + share * (target - point)
            if (value := cost(trial)) < lowest:
                point = trial
                lowest = value
                break
        else:
            if is_settled:
                break
    return Peak(point, covariance, curvature)


def stencil(space: ParameterSpace, point: Array, covariance: Array) -> tuple[Array, Array]:
    """A centre near ``point``, and steps as rows, any two of which stay within the prior."""
    steps = _STEP * root_of(covariance).T
    reach = 1.001 * np.sort(np.abs(steps), axis=0)[-2:].sum(axis=0)
    shrink = min(1, np.min(np.ptp(space.bounds, axis=1) / (2.1 * reach)))
    low, high = space.bounds.T
    return np.clip(point, low + shrink * reach, high - shrink * reach), shrink * steps


def _expansion(
    cost: Cost, space: ParameterSpace, point: Array, covariance: Array
) -> tuple[Array, Array]:
    """The gradient at ``point``, and a Hessian that is made positive."""
    for shrink in 0.3 ** np.arange(7):
        centre, steps = stencil(space, point, shrink**2 * covariance)
        slopes, bends = _differences(cost, centre, steps)
        if np.isfinite(bends).all():
            sizes, directions = linalg.eigh(bends)
            bends = directions * np.abs(sizes) @ directions.T
            # The parameters differ in size by many orders, so each is scaled for the inverse.
            scales = np.abs(steps).max(axis=0)
            inverse = linalg.inv(steps / scales) / scales[:, None]
            curvature = inverse @ bends @ inverse.T
            return inverse @ slopes + curvature @ (point - centre), curvature
    values = dict(zip(space.names, point.tolist(), strict=True))
    raise InputError(
        f"The posterior is zero right beside {values}. State any edge of a prior as its min or "
        "max, and not in the block prior."
    )


def _differences(cost: Cost, centre: Array, steps: Array) -> tuple[Array, Array]:
    """The first and second derivatives, in units of the steps."""
    with np.errstate(invalid="ignore"):
        middle = cost(centre)
        up, down = (np.array([cost(centre + sign * s) for s in steps]) - middle for sign in (1, -1))
        bends = np.diag(up + down)
        for i, j in combinations(range(len(steps)) if np.isfinite(bends).all() else (), 2):
            both = cost(centre + steps[i] + steps[j]) + cost(centre - steps[i] - steps[j])
            bends[i, j] = bends[j, i] = (both - 2 * middle - bends[i, i] - bends[j, j]) / 2
        return (up - down) / 2, bends


def _covariance(curvature: Array, space: ParameterSpace) -> Array:
    """The inverse. A parameter that it would leave wider than its prior gets the prior's limit."""
    widths = np.sqrt(space.variances)
    scaled = curvature * np.outer(widths, widths)
    of_priors = np.full(len(widths), 1e-3)
    while True:
        covariance = np.linalg.inv(scaled + np.diag(of_priors))
        variances = np.where(of_priors < 1, np.diagonal(covariance), 0)
        if variances.max() < 1.1:
            return (covariance + covariance.T) / 2 * np.outer(widths, widths)
        of_priors[variances.argmax()] = 1


def _lowest_within_bounds(
    space: ParameterSpace, point: Array, gradient: Array, covariance: Array
) -> Array:
    scales = np.sqrt(np.diagonal(covariance))
    whitening = linalg.inv(root_of(covariance) / scales[:, None])
    free = -covariance @ gradient / scales
    room = (space.bounds.T - point) / scales
    shift = lsq_linear(whitening, whitening @ free, tuple(room), method="bvls").x
    return np.clip(point + scales * shift, *space.bounds.T)


def errors_of(function: Callable[[Array], Array], space: ParameterSpace, peak: Peak) -> Array:
    """The errors of what a ``function`` derives from the parameters, to first order."""
    centre, steps = stencil(space, peak.point, peak.covariance / 4)
    slopes = np.array([function(centre + step) - function(centre - step) for step in steps]) / 2
    in_sigma = np.linalg.norm(steps[0]) / np.linalg.norm(root_of(peak.covariance)[:, 0])
    return np.linalg.norm(slopes, axis=0) / in_sigma


def widths_at_two_sigma(cost: Cost, peak: Peak) -> Array:
    """The posterior's width along each axis of the Gaussian, in its σ, from the values 2σ away.

    A Gaussian's cost rises by 2 on each side there. An axis on which the prior ends is left out.
    """
    steps = 2 * root_of(peak.covariance).T
    sides = np.array([cost(peak.point + step) + cost(peak.point - step) for step in steps])
    rises = sides[np.isfinite(sides)] / 2 - cost(peak.point)
    return np.sqrt(2 / np.maximum(rises, 1e-6))
