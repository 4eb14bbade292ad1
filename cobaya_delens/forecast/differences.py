"""Derivatives by finite differences, with steps that are adjusted until the errors are stable."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..base.types import Array
from ..errors import InputError, log
from .fisher import Cost, ParameterSpace, Residuals, fisher_matrix, marginal_errors

#: A step is good if doubling it moves no error by more than this fraction.
STEP_TOLERANCE = 0.02
#: The most steps that are tried for one parameter, after the first.
_MORE_STEPS = 6
#: Changing one step changes the others' tests, so all are checked again, up to this many times.
_MAX_ROUNDS = 3


class FiniteDifferences:
    """The derivatives of ``residuals`` at ``point``, starting from the given ``steps``.

    ``step_errors`` has, for each parameter, how far doubling its step moves any error.
    """

    def __init__(
        self, residuals: Residuals, space: ParameterSpace, point: Array, steps: Array
    ) -> None:
        self._residuals = residuals
        self._space = space
        self._point = point
        self.steps = np.array([space.limited_step(i, step) for i, step in enumerate(steps)], float)
        self.step_errors = np.full(len(point), np.nan)
        self.slopes = [self._first_slope(index) for index in range(len(point))]

    def _slope(self, index: int, step: float) -> dict[str, Array]:
        return self._space.slope(self._residuals, self._point, index, step)

    def _first_slope(self, index: int) -> dict[str, Array]:
        """The derivative, with a step that can be computed and moves the data by 0.3σ to 100σ."""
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
            better = self._space.limited_step(index, step * 3 / size if size else widest)
            if 0.3 < size < 100 or better == step:
                return slope
            self.steps[index] = better
        return self._slope(index, self.steps[index])

    def check(self, cases: Iterable[str], cost: Cost) -> Array:
        """Double or halve each step until it is good, and give the curvature of ``cost``.

        That is −ln of the rest of the posterior, whose information counts towards the errors.
        """
        for turn in range(_MAX_ROUNDS):
            before = self.steps.copy()
            others = self._space.expansion(cost, self._point, self.steps)[1]
            for index, name in enumerate(self._space.names):
                self._adjust_step(index, partial(self._errors, index, list(cases), cost, others))
                if not turn or self.steps[index] != before[index]:
                    text = "Step of %s: %.2g. Doubling it moves the errors by %.1f%%"
                    log.info(text, name, self.steps[index], 100 * self.step_errors[index])
            if np.array_equal(before, self.steps):
                return others
        return self._space.expansion(cost, self._point, self.steps)[1]

    def _adjust_step(self, index: int, errors: Callable[[float], Array]) -> None:
        step_errors: dict[float, float] = {}
        step = self.steps[index]
        for _ in range(_MORE_STEPS + 1):
            try:
                first, second = errors(step), errors(2 * step)
                known = np.isfinite(first) & np.isfinite(second)
                step_errors[step] = np.max(np.abs(second[known] / first[known] - 1), initial=0)
            except InputError:
                step_errors[step] = np.inf
            best = min(step_errors, key=step_errors.__getitem__)
            if step_errors[best] <= STEP_TOLERANCE:
                break
            # Rounding errors need a larger step and curvature a smaller one: go on as has helped.
            is_largest = best == max(step_errors)
            has_room = self._space.limited_step(index, 2 * best) == 2 * best
            may_grow = is_largest and has_room and step_errors[best] < np.inf
            step = 2 * best if may_grow else min(step_errors) / 2
        self.steps[index] = best
        self.step_errors[index] = step_errors[best]
        self.slopes[index] = self._slope(index, best)

    def _errors(
        self, index: int, cases: list[str], cost: Cost, others: Array, step: float
    ) -> Array:
        """Each case's errors, if one parameter had this step."""
        slopes = list(self.slopes)
        rest = others.copy()
        slopes[index] = self._slope(index, step)
        alone = np.zeros(len(slopes))
        alone[index] = step
        rest[index, index] = self._space.expansion(cost, self._point, alone)[1][index, index]
        # The prior's variance keeps a combination that is not measured from deciding the steps.
        rest += np.diag(1 / self._space.variances)
        return np.array([marginal_errors(fisher_matrix(slopes, case) + rest) for case in cases])
