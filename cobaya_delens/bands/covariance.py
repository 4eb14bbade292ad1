"""Checking and factorising the covariance of bandpowers."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..base.checks import check_not_masked
from ..base.types import Array
from ..errors import InputError


def checked_covariance(values: Array, covariance: Any) -> Array:
    """The covariance as an array, if it fits the values and all of it is finite."""
    check_not_masked(covariance, "The covariance")
    try:
        covariance = covariance.toarray() if sparse.issparse(covariance) else covariance
        covariance = np.asarray(covariance, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The covariance must be a square matrix of numbers.") from None
    count = len(values)
    if covariance.shape != (count, count):
        raise InputError(
            f"The covariance has shape {covariance.shape}, but there are {count} bands. "
            "Give one row and one column per band."
        )
    if not (np.isfinite(values).all() and np.isfinite(covariance).all()):
        raise InputError("The values or their covariance hold NaN or inf. Remove those bands.")
    variance = np.diagonal(covariance)
    if np.any(variance <= 0):
        raise InputError(
            f"Band {np.argmax(variance <= 0) + 1} has no positive variance. "
            "Give it an error, or remove it."
        )
    errors = np.sqrt(variance)
    # Row by row: a whole temporary would double the memory of a large covariance.
    for row in range(count):
        asymmetry = np.abs(covariance[row, :row] - covariance[:row, row])
        if np.any(asymmetry > 1e-4 * errors[row] * errors[:row]):
            raise InputError(
                f"The covariance is not symmetric in row {row + 1}. Give the full matrix."
            )
    return covariance


class Whitening:
    """A covariance Σ = L Lᵀ, held as its lower-triangular ``root`` L.

    Calling it multiplies by L⁻¹, which makes independent numbers of unit variance out of numbers
    with that covariance. Every method takes a vector, or a matrix whose columns are such vectors.
    If Σ is not positive definite, the error calls it that of ``name``, and gives the ``remedy``.
    """

    def __init__(
        self,
        covariance: Array,
        name: str,
        remedy: str = "Check that it is complete and in the order of the bands.",
    ) -> None:
        refusal = f"The covariance of {name} is not positive definite. {remedy}"
        try:
            self.root: Array = linalg.cholesky(covariance, lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise InputError(refusal) from None
        # Any NaN or inf in Σ reaches the root's diagonal, which is far quicker to search.
        if not np.isfinite(np.diagonal(self.root)).all():
            raise InputError(refusal)

    def __call__(self, values: Array) -> Array:
        """L⁻¹ ``values``."""
        return linalg.solve_triangular(self.root, values, lower=True, check_finite=False)

    def transposed(self, values: Array) -> Array:
        """L⁻ᵀ ``values``. It turns weights on whitened numbers into weights on the plain ones."""
        return linalg.solve_triangular(self.root, values, "T", lower=True, check_finite=False)

    def solve(self, values: Array) -> Array:
        """Σ⁻¹ ``values``."""
        return self.transposed(self(values))

    @property
    def log_determinant(self) -> float:
        """ln det Σ."""
        return 2 * float(np.log(np.diagonal(self.root)).sum())


def hartlap_factor(simulations: int | None, count: int) -> float:
    """The factor that debiases the inverse of a simulated covariance of ``count`` bands."""
    return 1.0 if simulations is None else (simulations - count - 2) / (simulations - 1)


def covariance_of_rows(covariance: Array, rows: np.ndarray, simulations: int | None) -> Array:
    """The covariance of some of the bands. Hartlap's factor for all of them becomes theirs."""
    change = hartlap_factor(simulations, len(covariance)) / hartlap_factor(simulations, len(rows))
    return change * covariance[np.ix_(rows, rows)]
