"""A polynomial in a few parameters for each of many outputs, fitted to runs of a theory code."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ..base.types import Array

#: The penalties that are tried on the cubic terms, which are fitted before the runs can fix them.
_PENALTIES = np.geomspace(1e-3, 1e4, 8)
#: The penalty on all others, which only keeps the equations solvable.
_LEAST_PENALTY = 1e-10
#: The higher powers of one parameter are kept if they leave less than this share of the error. A
#: smaller gain may be the code's noise, which they would magnify far from the runs.
_WORTH_A_BEND = 0.5


def powers_up_to(degree: int, count: int) -> np.ndarray:
    """[term, parameter]: the powers in each term of a polynomial, the lowest degrees first."""
    terms = [
        np.bincount(np.array(factors, dtype=int), minlength=count)
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(count), order)
    ]
    return np.array(terms, dtype=int).reshape(len(terms), count)


def terms_at(coordinates: Array, powers: np.ndarray) -> Array:
    """[…, term] for ``coordinates``[…, parameter]."""
    return np.prod(coordinates[..., None, :] ** powers, axis=-1)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Outputs = Σ ``coefficients``[term] Π u^``powers``[term] + a d³ + b d⁴, or its exponential.

    u is ``whitening`` @ (x − ``centre``), so the fitted points have unit variance in it. The
    outputs that are exponentials are marked in ``is_logarithm``.

    What a quadratic misses is often due to one parameter, as the potential's bend is to the
    neutrino mass. Two more terms then do what a whole cubic cannot. For each output, d is the entry
    ``bent_by`` of x − ``centre``, and a and b are the rows of ``bends``.
    """

    centre: Array
    whitening: Array
    powers: np.ndarray
    coefficients: Array
    is_logarithm: np.ndarray
    bent_by: np.ndarray
    bends: Array

    def coordinates(self, points: Array) -> Array:
        """u for one point or for rows of them."""
        return (points - self.centre) @ self.whitening.T

    def __call__(self, point: Array) -> Array:
        values = terms_at(self.coordinates(point), self.powers) @ self.coefficients
        if len(point):
            offsets = (point - self.centre)[self.bent_by]
            cubic, quartic = self.bends
            values += offsets * offsets * offsets * (cubic + quartic * offsets)
        return np.exp(values, out=values, where=self.is_logarithm)

    @classmethod
    def fitted(
        cls, points: Array, outputs: Array, degree: int, is_logarithm: np.ndarray
    ) -> "Polynomial":
        """By least squares, to ``outputs``[run, output] at ``points``[run, parameter]."""
        centre, whitening = whitening_of(points)
        powers = powers_up_to(degree, points.shape[1])
        design = terms_at((points - centre) @ whitening.T, powers)
        values = np.log(outputs, out=outputs.copy(), where=is_logarithm)
        mean = values.mean(axis=0)
        values -= mean
        is_cubic = powers.sum(axis=1) > 2
        coefficients, errors = _best_coefficients(design, values, is_cubic)
        errors *= _WORTH_A_BEND
        bent_by = np.zeros(len(mean), dtype=int)
        bends = np.zeros((2, len(mean)))
        for index in range(points.shape[1] if degree > 1 else 0):
            offsets = points[:, index] - centre[index]
            units = offsets.std() ** np.array([3, 4])
            widened = np.column_stack([design, offsets**3 / units[0], offsets**4 / units[1]])
            trial, misses = _best_coefficients(widened, values, np.append(is_cubic, [False, False]))
            is_better = misses < errors
            errors[is_better] = misses[is_better]
            coefficients[:, is_better] = trial[:-2, is_better]
            bends[:, is_better] = trial[-2:, is_better] / units[:, None]
            bent_by[is_better] = index
        coefficients[0] += mean
        return cls(centre, whitening, powers, coefficients, is_logarithm, bent_by, bends)


def whitening_of(points: Array) -> tuple[Array, Array]:
    """The mean of rows of points, and the matrix that gives them unit variance about it."""
    centre = points.mean(axis=0)
    if not points.shape[1]:
        return centre, np.zeros((0, 0))
    # Parameters differ in size by many orders, so each is scaled first.
    scales = points.std(axis=0)
    scaled = (points - centre) / scales
    sizes, directions = linalg.eigh(scaled.T @ scaled / len(points))
    return centre, (directions / np.sqrt(np.maximum(sizes, 1e-14))).T / scales


def _solver(design: Array, is_cubic: np.ndarray, penalty: float) -> Array:
    """The matrix [term, run] that gives the coefficients."""
    penalties = np.diag(np.sqrt(np.where(is_cubic, penalty, _LEAST_PENALTY)))
    return linalg.pinv(np.vstack([design, penalties]))[:, : len(design)]


def _best_coefficients(design: Array, values: Array, is_cubic: np.ndarray) -> tuple[Array, Array]:
    """Each output gets the penalty with which each of its runs is best predicted by the others.

    The summed errors of those predictions come second.
    """
    coefficients = np.zeros((design.shape[1], values.shape[1]))
    least_errors = np.full(values.shape[1], np.inf)
    for penalty in _PENALTIES if is_cubic.any() else [0]:
        solver = _solver(design, is_cubic, penalty)
        to_residuals = np.identity(len(design)) - design @ solver
        # In least squares, this gives the residual that each run would have if it were left out.
        to_misses = to_residuals / np.maximum(np.diagonal(to_residuals), 1e-12)[:, None]
        errors = np.abs(to_misses @ values).sum(axis=0)
        is_better = errors < least_errors
        coefficients[:, is_better] = solver @ values[:, is_better]
        least_errors[is_better] = errors[is_better]
    return coefficients, least_errors


def most_informative(candidates: Array, known: Array, degree: int, count: int) -> np.ndarray:
    """The indices of ``count`` candidates, each where the polynomial is then least well known.

    ``candidates`` and the ``known`` points are rows of the same parameters.
    """
    centre, whitening = whitening_of(candidates)
    powers = powers_up_to(degree, candidates.shape[1])
    design, of_known = (terms_at((x - centre) @ whitening.T, powers) for x in (candidates, known))
    covariance = linalg.inv(of_known.T @ of_known + 1e-2 * np.identity(len(powers)))
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        variances = np.sum(design @ covariance * design, axis=1)
        variances[chosen] = -1
        chosen.append(int(variances.argmax()))
        gain = covariance @ design[chosen[-1]]
        covariance -= np.outer(gain, gain) / (1 + variances[chosen[-1]])
    return np.array(chosen, dtype=int)
