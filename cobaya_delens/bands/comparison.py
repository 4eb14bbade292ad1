"""χ² of a theory against delensed bands."""

import numpy as np

from ..base.spectra import SpectrumSet
from ..base.types import Array, SpectraLike
from ..errors import InputError
from .band_solver import BandSolver
from .bandpowers import Bandpowers
from .covariance import Whitening


class BandComparison:
    """χ² of spectra, given up to ``lmax``, against the delensed ``bands``.

    The ``solver`` made those from ``lensed_values`` and the unlensed ``model``. The theory goes
    through the bands' exact response, W C_model + T W (I + δK)(C − C_model), so the shape assumed
    within each bin drops out. ``rows`` selects bands, and None takes them all.
    """

    def __init__(
        self,
        bands: Bandpowers,
        lensed_values: Array,
        model: SpectrumSet,
        solver: BandSolver,
        lmax: int,
        rows: np.ndarray | None,
    ) -> None:
        self.lmax = lmax
        self._bands = bands
        self._model = model
        self._solver = solver
        self._target = solver.apply(lensed_values)
        # T W (I + δK) C_model, from the equation that gave the bands: that saves lensing the model.
        self._of_model = self._target - bands.values + bands.bin(model)
        self._rows = slice(None) if rows is None else rows
        self._whiten = Whitening(bands.covariance[self._rows][:, self._rows], "the bands")

    def chi2(self, unlensed: SpectraLike, divisors: Array | float = 1.0) -> float:
        """χ² of raw C_ℓ in μK² from ℓ=0. Without bb, or above its end, the model's BB is kept."""
        if missing := sorted(self._model.keys() - unlensed.keys() - {"bb"}):
            raise InputError(f"The theory has no {missing[0]}, which these bands depend on.")
        theory = SpectrumSet.of({name: unlensed.get(name, ()) for name in self._model})
        theory.check_finite("unlensed")
        theory = theory.followed_by(self._model).resized(self.lmax)
        model = self._model.resized(self.lmax)
        change = model.with_rows(theory.rows - model.rows)
        moved = self._solver.apply(self._solver.lensed_bands_to_lmax(change))
        return self._chi2((self._of_model + moved) / divisors)

    def chi2_of_lensed(self, lensed: SpectraLike, divisors: Array | float) -> float:
        """`chi2` of (I + δK)⁻¹ ``lensed``, without the inverse, which cancels in that product."""
        return self._chi2(self._solver.apply(self._bands.bin(lensed)) / divisors)

    def _chi2(self, expected: Array) -> float:
        whitened = self._whiten((self._target - expected)[self._rows])
        chi2 = float(whitened @ whitened)
        if not np.isfinite(chi2):
            raise InputError("χ² is not finite, so the theory is not.")
        return chi2
