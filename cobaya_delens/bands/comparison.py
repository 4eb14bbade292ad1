"""χ² of a theory against delensed bands."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ..base import checks
from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError
from .band_solver import BandSolver
from .covariance import cholesky

if TYPE_CHECKING:
    from .delensed_bands import DelensedBandpowers


def tail_lmax(tail: Spectra) -> int:
    """The last ℓ of a model whose spectra are equally long."""
    return len(next(iter(tail.values()))) - 1


class BandComparison:
    """χ² of spectra, given up to ``lmax``, against delensed bands.

    The theory goes through the bands' exact response, W C_model + T W (I + δK)(C − C_model), so
    the shape assumed within each bin drops out. ``rows`` selects bands. ``solver`` is the one
    that made the result, if it is at hand and reaches ``lmax``.
    """

    def __init__(
        self,
        result: "DelensedBandpowers",
        lmax: int,
        rows: np.ndarray | None = None,
        solver: BandSolver | None = None,
    ) -> None:
        self._bands, self._model, self.lmax = result.bands, result.tail, lmax
        bands = result.bands
        if not bands.lmax <= lmax <= tail_lmax(self._model):
            raise InputError(
                f"The theory must end between the data's last ℓ, {bands.lmax}, and the tail's, "
                f"{tail_lmax(self._model)}; it ends at {lmax}."
            )
        self._solver = solver or BandSolver(bands, result.pp, lmax, result.sky, result.order)
        self._target = self._solver.apply(result.lensed_values)
        # T W (I + δK) C_model, from the equation that gave the bands: that saves lensing the model.
        self._of_model = self._target - bands.values + bands.bin(self._model)
        self._rows = slice(None) if rows is None else rows
        self._root = cholesky(bands.covariance[self._rows][:, self._rows], "the bands")

    def chi2(self, unlensed: SpectraLike, divisors: Array | float = 1.0) -> float:
        """For raw C_ℓ in μK² from ℓ=0. Without bb, or above its end, the model's BB is kept."""
        change, end = {}, self.lmax + 1
        for name, model in self._model.items():
            if name in unlensed:
                checks.check_finite(unlensed[name], f"unlensed[{name!r}]")
            elif name != "bb":
                raise InputError(f"The theory has no {name}, which these bands depend on.")
            given, change[name] = unlensed.get(name, model)[:end], np.zeros(end)
            change[name][: len(given)] = given - model[: len(given)]
        moved = self._solver.apply(self._solver.lensed_bands_within(change))
        return self._chi2((self._of_model + moved) / divisors)

    def chi2_of_lensed(self, lensed: SpectraLike, divisors: Array | float = 1.0) -> float:
        """`chi2` of (I + δK)⁻¹ ``lensed``. The inverse cancels, and is ill-posed at high ℓ."""
        return self._chi2(self._solver.apply(self._bands.bin(lensed)) / divisors)

    def _chi2(self, expected: Array) -> float:
        residual = (self._target - expected)[self._rows]
        whitened = linalg.solve_triangular(self._root, residual, lower=True, check_finite=False)
        if not np.isfinite(chi2 := float(whitened @ whitened)):
            raise InputError("χ² is not finite, so the theory is not.")
        return chi2
