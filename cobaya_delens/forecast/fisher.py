"""Fisher matrices within a prior, and the errors that they imply."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear

from ..base.types import Array

#: Below this, an eigenvalue of the Fisher matrix at unit diagonal is zero.
_SINGULAR = 1e-10

#: Whitened residuals for each case, or −ln of a prior or likelihood, at a point.
Residuals = Callable[[Array], Mapping[str, Array]]
Cost = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Parameters, with the bounds [parameter, lower or upper] and the variances of their prior."""

    names: list[str]
    bounds: Array
    variances: Array

    def limited_step(self, index: int, step: float) -> float:
        """``step``, or less if that is needed for eight steps to fit within the prior."""
        return min(step, float(np.ptp(self.bounds[index])) / 8)

    def slope(self, function: Residuals, point: Array, index: int, step: float) -> dict[str, Array]:
        """A derivative of second order: central, or one-sided at the prior's edge."""
        low, high = self.bounds[index]
        if low < point[index] - step and point[index] + step < high:
            stencil = {-1: -0.5, 1: 0.5}
        else:
            has_more_room_above = high - point[index] > point[index] - low
            step = step if has_more_room_above else -step
            stencil = {0: -1.5, 1: 2.0, 2: -0.5}
        move = np.zeros(len(point))
        move[index] = step
        values = {count: function(point + count * move) for count in stencil}
        slopes = {}
        for case in values[1]:
            terms = [weight * values[count][case] for count, weight in stencil.items()]
            slopes[case] = np.sum(terms, axis=0) / step
        return slopes

    def expansion(self, cost: Cost, point: Array, steps: Array) -> tuple[Array, Array]:
        """The first and second derivatives of ``cost``, from a step inside the prior if need be.

        A parameter whose step is 0 is skipped.
        """
        centre = np.clip(point, self.bounds[:, 0] + 1.01 * steps, self.bounds[:, 1] - 1.01 * steps)
        moves = np.diag(steps)
        middle = cost(centre)
        up, down = np.array([[cost(centre + m), cost(centre - m)] for m in moves]).T - middle
        matrix = np.diag(up + down)
        for i, j in combinations(np.flatnonzero((up != 0) | (down != 0)), 2):
            both = cost(centre + moves[i] + moves[j]) + cost(centre - moves[i] - moves[j])
            matrix[i, j] = matrix[j, i] = (both - 2 * middle - matrix[i, i] - matrix[j, j]) / 2
        units = np.where(steps > 0, steps, 1)
        matrix /= np.outer(units, units)
        return (up - down) / (2 * units) + matrix @ (point - centre), matrix

    def lowest_point(self, point: Array, gradient: Array, curvature: Array) -> Array:
        """Where a cost with these derivatives at ``point`` is least, within the prior."""
        covariance = bounded_covariance(curvature, self)
        scale = np.sqrt(np.diag(covariance))
        sizes, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        whitening = (vectors / np.sqrt(np.maximum(sizes, 1e-16))).T
        free = -covariance @ gradient / scale
        room = (self.bounds.T - point) / scale
        shift = lsq_linear(whitening, whitening @ free, tuple(room), method="bvls").x
        return np.clip(point + scale * shift, *self.bounds.T)


def fisher_matrix(slopes: Iterable[Mapping[str, Array]], case: str) -> Array:
    """The Fisher matrix of the whitened residuals' derivatives, one for each parameter."""
    rows = np.array([slope[case] for slope in slopes])
    return rows @ rows.T


def bounded_covariance(fisher: Array, space: ParameterSpace) -> Array:
    """The inverse of a Fisher matrix, with the prior's variance for unconstrained parameters."""
    scale = np.sqrt(np.abs(np.diag(fisher)) + 1 / space.variances)
    loose = ~(marginal_errors(fisher) ** 2 < space.variances * 4)
    sizes, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    # A real likelihood may have negative curvature in directions that it hardly constrains.
    total = vectors * np.maximum(sizes, 0) @ vectors.T
    total += np.diag(np.where(loose, 1 / space.variances / scale**2, 0))
    inverse = np.linalg.pinv(total, 1e-15, hermitian=True)
    return (inverse + inverse.T) / 2 / np.outer(scale, scale)


def marginal_errors(fisher: Array) -> Array:
    """√(F⁻¹)_ii, and inf for the parameters of any combination that is not measured."""
    scale = np.sqrt(np.abs(np.diag(fisher)))
    scale[scale == 0] = 1
    sizes, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    known = sizes > _SINGULAR
    errors = np.sqrt(vectors[:, known] ** 2 @ (1 / sizes[known])) / scale
    return np.where(np.sum(vectors[:, ~known] ** 2, axis=1) > 1e-6, np.inf, errors)


def closest_pair(fisher: Array, space: ParameterSpace) -> tuple[str, str, float] | None:
    """The two most correlated parameters, and their correlation."""
    if len(fisher) < 2:
        return None
    covariance = bounded_covariance(fisher, space)
    errors = np.sqrt(np.diag(covariance))
    correlation = np.triu(covariance / np.outer(errors, errors), 1)
    i, j = max(combinations(range(len(fisher)), 2), key=lambda pair: abs(correlation[pair]))
    return space.names[i], space.names[j], float(correlation[i, j])
