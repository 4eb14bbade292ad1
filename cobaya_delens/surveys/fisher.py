"""Fisher matrices from finite differences, with steps that are checked, and what they imply."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..base.types import Array
from ..errors import InputError

log = logging.getLogger("cobaya_delens")

#: A step is good if doubling it moves no error by more than this fraction.
STEP_TOLERANCE = 0.02
#: The most steps that are tried for one parameter, after the first.
_MORE_STEPS = 6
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

    def curvature(self, cost: Cost, point: Array, steps: Array) -> Array:
        """The second derivatives of ``cost``, taken a step inside the prior if need be."""
        centre = np.clip(point, self.bounds[:, 0] + steps, self.bounds[:, 1] - steps)
        moves, middle = np.diag(steps), cost(centre)

        def bend(move: Array) -> float:
            return cost(centre + move) + cost(centre - move) - 2 * middle

        matrix = np.diag([bend(move) for move in moves])
        acting = [i for i, move in enumerate(moves) if cost(centre + move) != middle]
        for i, j in combinations(acting, 2):
            matrix[i, j] = matrix[j, i] = (
                bend(moves[i] + moves[j]) - matrix[i, i] - matrix[j, j]
            ) / 2
        return matrix / np.outer(steps, steps)


def information(slopes: Iterable[Mapping[str, Array]], case: str) -> Array:
    """The Fisher matrix of the whitened residuals' derivatives, one for each parameter."""
    rows = np.array([slope[case] for slope in slopes])
    return rows @ rows.T


def bounded_covariance(fisher: Array, space: Space) -> Array:
    """The inverse of a Fisher matrix, kept finite by adding the prior's variance where it tells."""
    scale = np.sqrt(np.abs(np.diag(fisher)) + 1 / space.variances)
    loose = ~(marginal_errors(fisher) ** 2 < space.variances * 4)
    total = (fisher + np.diag(loose / space.variances)) / np.outer(scale, scale)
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
        self.steps = np.array([space.fitted(i, step) for i, step in enumerate(steps)])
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
            better = self._space.fitted(index, step * 3 / size) if size else step
            if 0.3 < size < 100 or better == step:
                return slope
            self.steps[index] = better
        return self._slope(index, self.steps[index])

    def check(self, cases: Iterable[str], others: Array) -> None:
        """Double or halve each step until it is good. ``others`` is the rest of the information."""
        for index, name in enumerate(self._space.names):
            doubts: dict[float, float] = {}
            step = self.steps[index]
            while True:
                doubts[step] = self._doubt(index, step, cases, others)
                best = min(doubts, key=doubts.__getitem__)
                if doubts[best] <= STEP_TOLERANCE or len(doubts) > _MORE_STEPS:
                    break
                # Rounding wants larger steps, and curvature smaller ones: follow what has helped.
                may_grow = best == max(doubts) and self._space.fitted(index, 2 * best) == 2 * best
                step = 2 * best if may_grow else min(doubts) / 2
            self.steps[index], self.doubts[index] = best, doubts[best]
            self.slopes[index] = self._slope(index, best)
            log.info(
                "Step of %s: %.2g. Doubling it moves the errors by %.1f%%",
                name,
                best,
                100 * doubts[best],
            )

    def _doubt(self, index: int, step: float, cases: Iterable[str], others: Array) -> float:
        # The prior's variance keeps a combination that is not measured from deciding the steps.
        rest = others + np.diag(1 / self._space.variances)
        errors = []
        for size in (step, 2 * step):
            slopes = list(self.slopes)
            try:
                slopes[index] = self._slope(index, size)
            except InputError:
                return np.inf
            errors.append([marginal_errors(information(slopes, case) + rest) for case in cases])
        first, second = np.array(errors)
        known = np.isfinite(first) & np.isfinite(second)
        return float(np.max(np.abs(second[known] / first[known] - 1), initial=0))
