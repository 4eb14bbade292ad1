"""Fisher matrices from finite differences, with steps that are checked, and what they imply."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear

from ..base.types import Array
from ..errors import InputError

log = logging.getLogger("cobaya_delens")

#: A step is good if doubling it moves no error by more than this fraction.
STEP_TOLERANCE = 0.02
#: The most steps that are tried for one parameter, after the first.
_MORE_STEPS = 6
#: A new step changes what the others must achieve, so all are checked again, up to this often.
_MOST_ROUNDS = 3
#: Below this, an eigenvalue of the Fisher matrix at unit diagonal is zero.
_SINGULAR = 1e-10

#: Whitened residuals for each case, or −ln of a prior or likelihood, at a point.
Residuals = Callable[[Array], Mapping[str, Array]]
Cost = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Space:
    """Parameters with their prior's bounds, indexed [parameter, side], and its variances."""

    names: list[str]
    bounds: Array
    variances: Array

    def fitted(self, index: int, step: float) -> float:
        """``step``, or less if the prior has no room for a few."""
        return min(step, float(np.ptp(self.bounds[index])) / 8)

    def slope(self, function: Residuals, point: Array, index: int, step: float) -> dict[str, Array]:
        """A derivative of second order: central, or one-sided at the prior's edge."""
        low, high = self.bounds[index]
        if low < point[index] - step and point[index] + step < high:
            stencil = {-1: -0.5, 1: 0.5}
        else:
            step *= 1 if high - point[index] > point[index] - low else -1
            stencil = {0: -1.5, 1: 2.0, 2: -0.5}
        unit = np.arange(len(point)) == index
        values = {count: function(point + count * step * unit) for count in stencil}
        return {
            case: np.sum([weight * values[count][case] for count, weight in stencil.items()], 0)
            / step
            for case in values[1]
        }

    def expansion(self, cost: Cost, point: Array, steps: Array) -> tuple[Array, Array]:
        """The first and second derivatives of ``cost``, from a step inside the prior if need be.

        A parameter whose step is 0 is passed over.
        """
        centre = np.clip(point, self.bounds[:, 0] + 1.01 * steps, self.bounds[:, 1] - 1.01 * steps)
        moves, middle = np.diag(steps), cost(centre)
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
        free, room = -covariance @ gradient / scale, (self.bounds.T - point) / scale
        shift = lsq_linear(whitening, whitening @ free, tuple(room), method="bvls").x
        return np.clip(point + scale * shift, *self.bounds.T)


def information(slopes: Iterable[Mapping[str, Array]], case: str) -> Array:
    """The Fisher matrix of the whitened residuals' derivatives, one for each parameter."""
    rows = np.array([slope[case] for slope in slopes])
    return rows @ rows.T


def bounded_covariance(fisher: Array, space: Space) -> Array:
    """The inverse of a Fisher matrix, kept finite by adding the prior's variance where it tells."""
    scale = np.sqrt(np.abs(np.diag(fisher)) + 1 / space.variances)
    loose = ~(marginal_errors(fisher) ** 2 < space.variances * 4)
    sizes, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    # A real likelihood may curve the wrong way where it says little.
    total = vectors * np.maximum(sizes, 0) @ vectors.T + np.diag(loose / space.variances / scale**2)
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


def closest_pair(fisher: Array, space: Space) -> tuple[str, str, float] | None:
    """The two most correlated parameters, and their correlation."""
    if len(fisher) < 2:
        return None
    covariance = bounded_covariance(fisher, space)
    errors = np.sqrt(np.diag(covariance))
    correlation = np.triu(covariance / np.outer(errors, errors), 1)
    i, j = max(combinations(range(len(fisher)), 2), key=lambda pair: abs(correlation[pair]))
    return space.names[i], space.names[j], float(correlation[i, j])


class Differences:
    """The derivatives of ``residuals`` at ``point``, starting from the given ``steps``.

    ``doubts`` has, for each parameter, how far doubling its step moves any error.
    """

    def __init__(self, residuals: Residuals, space: Space, point: Array, steps: Array) -> None:
        self._residuals, self._space, self._point = residuals, space, point
        self.steps = np.array([space.fitted(i, step) for i, step in enumerate(steps)], float)
        self.doubts = np.full(len(point), np.nan)
        self.slopes = [self._first_slope(index) for index in range(len(point))]

    def _slope(self, index: int, step: float) -> dict[str, Array]:
        return self._space.slope(self._residuals, self._point, index, step)

    def _first_slope(self, index: int) -> dict[str, Array]:
        """With a step that can be computed, and that moves the data by 0.3σ to 100σ."""
        name = self._space.names[index]
        log.info("Derivative %d of %d: %s", index + 1, len(self.steps), name)
        for _ in range(_MORE_STEPS):
            step = self.steps[index]
            try:
                slope = self._slope(index, step)
            except InputError:
                self.steps[index] /= 4
                continue
            size = step * max(np.linalg.norm(slope[case]) for case in slope if case != "derived")
            # A step that moves nothing may have been lost in rounding.
            widest = max(step, np.sqrt(self._space.variances[index]) / 30)
            better = self._space.fitted(index, step * 3 / size if size else widest)
            if 0.3 < size < 100 or better == step:
                return slope
            self.steps[index] = better
        return self._slope(index, self.steps[index])

    def check(self, cases: Iterable[str], cost: Cost) -> Array:
        """Double or halve each step until it is good, and give the curvature of ``cost``.

        That is −ln of the rest of the posterior, whose information counts towards the errors.
        """
        for turn in range(_MOST_ROUNDS):
            before = self.steps.copy()
            others = self._space.expansion(cost, self._point, self.steps)[1]
            for index, name in enumerate(self._space.names):
                self._settle(index, partial(self._errors, index, list(cases), cost, others))
                if not turn or self.steps[index] != before[index]:
                    text = "Step of %s: %.2g. Doubling it moves the errors by %.1f%%"
                    log.info(text, name, self.steps[index], 100 * self.doubts[index])
            if np.array_equal(before, self.steps):
                return others
        return self._space.expansion(cost, self._point, self.steps)[1]

    def _settle(self, index: int, errors: Callable[[float], Array]) -> None:
        doubts: dict[float, float] = {}
        step = self.steps[index]
        for _ in range(_MORE_STEPS + 1):
            try:
                first, second = errors(step), errors(2 * step)
                known = np.isfinite(first) & np.isfinite(second)
                doubts[step] = np.max(np.abs(second[known] / first[known] - 1), initial=0)
            except InputError:
                doubts[step] = np.inf
            best = min(doubts, key=doubts.__getitem__)
            if doubts[best] <= STEP_TOLERANCE:
                break
            # Rounding wants larger steps, and curvature smaller ones: follow what has helped.
            may_grow = best == max(doubts) and self._space.fitted(index, 2 * best) == 2 * best
            step = 2 * best if may_grow and doubts[best] < np.inf else min(doubts) / 2
        self.steps[index], self.doubts[index] = best, doubts[best]
        self.slopes[index] = self._slope(index, best)

    def _errors(
        self, index: int, cases: list[str], cost: Cost, others: Array, step: float
    ) -> Array:
        """Each case's errors, if one parameter had this step."""
        slopes, rest = list(self.slopes), others.copy()
        slopes[index] = self._slope(index, step)
        alone = step * (np.arange(len(slopes)) == index)
        rest[index, index] = self._space.expansion(cost, self._point, alone)[1][index, index]
        # The prior's variance keeps a combination that is not measured from deciding the steps.
        rest += np.diag(1 / self._space.variances)
        return np.array([marginal_errors(information(slopes, case) + rest) for case in cases])
