"""The likelihood of lensed spectra and a potential, with the calibrations g profiled.

    χ² = min over g of  (d − m/G)ᵀ Σ⁻¹ (d − m/G) + Σᵢ (gᵢ − 1)²/σᵢ²

d is the data, Σ their covariance and m the binned theory. G is each row's product of powers of
the calibrations, whose priors have the widths σ.
"""

from dataclasses import dataclass

import numpy as np

from ..bands.bandpowers import Bandpowers
from ..base.types import Array, SpectraLike
from ..errors import InputError
from .data import JointData
from .job import Job

#: The fit ends when a step would lower χ² by less than this. Near the data that takes three steps.
_TOLERANCE = 1e-7
_MAX_STEPS = 100
#: The largest step in ln g. The model is far from linear over a larger one.
_LONGEST_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Profile:
    """The least χ², the priors included, and the calibrations that give it, by name."""

    chi2: float
    calibrations: dict[str, float]


class LensedLikelihood(JointData):
    """A job's data, to be compared with a theory that does its own lensing."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        # Rows with the same powers scale together, so the fit has only a few columns.
        self._group_powers, groups = np.unique(self.powers, axis=0, return_inverse=True)
        self._membership = groups.reshape(-1, 1) == np.arange(len(self._group_powers))
        self._widths = np.array(list(self.calibration_priors.values()))
        self._whitened_values = self.whitened(self.values)

    @property
    def ranges(self) -> dict[str, int]:
        """The last multipole that the data depend on, for each lensed spectrum and pp."""
        ends: list[tuple[str, int]] = []
        for data in self.data.values():
            if isinstance(data, Bandpowers):
                ends += [(name, window.shape[1] - 1) for name, window in data.windows.items()]
            else:
                ends += data.ranges.items()
        return dict(sorted(ends))  # a spectrum's largest comes last, and stays

    def profile(self, lensed: SpectraLike, pp: Array) -> Profile:
        """The least χ² of raw, lensed C_ℓ in μK² and raw C_L^φφ, each as long as `ranges` says."""
        theory = self.bin(lensed, pp)
        columns = self.whitened(theory[:, None] * self._membership)
        logs = np.zeros(len(self._widths))
        residuals, slopes = self._linearised(columns, logs)
        if not np.isfinite(residuals @ residuals):
            raise InputError("χ² is not finite, so the theory is not.")
        for _ in range(_MAX_STEPS):
            gradient = slopes.T @ residuals
            step = np.linalg.solve(slopes.T @ slopes, gradient)
            if step @ gradient < _TOLERANCE:
                break
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            # Far from the data, a step of the Gauss-Newton method may overshoot.
            while True:
                new_residuals, new_slopes = self._linearised(columns, logs + step)
                if new_residuals @ new_residuals <= residuals @ residuals:
                    break
                step /= 2
            logs = logs + step
            residuals = new_residuals
            slopes = new_slopes
        calibrations = dict(zip(self.calibration_priors, np.exp(logs).tolist(), strict=True))
        return Profile(float(residuals @ residuals), calibrations)

    def _linearised(self, columns: Array, logs: Array) -> tuple[Array, Array]:
        """At ln g: the whitened residuals of the data and the priors, and −∂(those)/∂ln g."""
        calibrations = np.exp(logs)
        factors = np.exp(-self._group_powers @ logs)
        of_data = self._whitened_values - columns @ factors
        of_priors = (1 - calibrations) / self._widths
        data_slopes = -columns @ (factors[:, None] * self._group_powers)
        prior_slopes = np.diag(calibrations / self._widths)
        return np.concatenate([of_data, of_priors]), np.vstack([data_slopes, prior_slopes])
