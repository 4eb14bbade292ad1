"""χ² of a theory against delensed bands."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ..base.spectra import SpectrumSet
from ..base.types import Array, SpectraLike
from ..errors import InputError
from .band_solver import BandSolver
from .covariance import cholesky

if TYPE_CHECKING:
    from .delensed_bands import DelensedBandpowers


class BandComparison:
    """χ² of spectra, given up to ``lmax``, against delensed bands.

    The theory goes through the bands' exact response, W C_model + T W (I + δK)(C − C_model), so
    the shape assumed within each bin drops out. ``rows`` selects bands. To save time, pass the
    ``solver`` that made the result, if it reaches ``lmax``.
    """

    def __init__(
        self,
        result: "DelensedBandpowers",
        lmax: int,
        rows: np.ndarray | None = None,
        solver: BandSolver | None = None,
    ) -> None:
        self._bands = bands = result.bands
        self._model, self.lmax = SpectrumSet.of(result.tail), lmax
        if not bands.lmax <= lmax <= self._model.lmax:
            raise InputError(
                f"The theory must end between the data's last ℓ, {bands.lmax}, and the tail's, "
                f"{self._model.lmax}; it ends at {lmax}."
            )
        self._solver = solver or BandSolver(bands, result.pp, lmax, result.sky, result.order)
        self._target = self._solver.apply(result.lensed_values)
        # T W (I + δK) C_model, from the equation that gave the bands: that saves lensing the model.
        self._of_model = self._target - bands.values + bands.bin(self._model)
        self._rows = slice(None) if rows is None else rows
        self._root = cholesky(bands.covariance[self._rows][:, self._rows], "the bands")

    def chi2(self, unlensed: SpectraLike, divisors: Array | float = 1.0) -> float:
        """For raw C_ℓ in μK² from ℓ=0. Without bb, or above its end, the model's BB is kept."""
        if missing := sorted(self._model.keys() - unlensed.keys() - {"bb"}):
            raise InputError(f"The theory has no {missing[0]}, which these bands depend on.")
        theory = SpectrumSet.of({name: unlensed.get(name, ()) for name in self._model})
        theory.check_finite("unlensed")
        model, theory = self._model.resized(self.lmax), theory.followed_by(self._model)
        change = model.with_rows(theory.resized(self.lmax).rows - model.rows)
        moved = self._solver.apply(self._solver.lensed_bands_to_lmax(change))
        return self._chi2((self._of_model + moved) / divisors)

    def chi2_of_lensed(self, lensed: SpectraLike, divisors: Array | float) -> float:
        """`chi2` of (I + δK)⁻¹ ``lensed``, without the inverse, which cancels in that product."""
        return self._chi2(self._solver.apply(self._bands.bin(lensed)) / divisors)

    def _chi2(self, expected: Array) -> float:
        residual = (self._target - expected)[self._rows]
        whitened = linalg.solve_triangular(self._root, residual, lower=True, check_finite=False)
        if not np.isfinite(chi2 := float(whitened @ whitened)):
            raise InputError("χ² is not finite, so the theory is not.")
        return chi2
