"""`CombinedSpectra`, the result of `combine`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bands.bandpowers import Bandpowers
from ..base import physics
from ..base.spectra import SpectrumSet
from ..base.types import Array, Spectra, SpectraLike
from ..errors import warn
from ..models.free_potential import FreePotential
from .likelihood import UnlensedLikelihood


@dataclass(frozen=True, eq=False)
class CombinedSpectra:
    """Unlensed spectra from several experiments, with the potential and calibrations marginalised.

    ``bands`` are the common bands: D_ℓ in μK², their covariance, and their windows on the unlensed
    raw C_ℓ. ``edges`` [band, 2] has the first and last ℓ that each stands for.

    ``parameters`` has the best value and the error of ln A at each of ``nodes``, and of each
    calibration, and ``parameter_covariance`` is in that order. ``fit`` has the χ² and the number of
    points of each data set and of the priors. All these hold for the fiducial's unlensed spectra,
    unless the `cautions` say that those had to be changed to fit the data.

    ``fiducial`` has the fiducial's raw, unlensed C_ℓ in μK² and its raw pp. ``measurements`` has,
    for each measurement of the potential, the rows L, first L, last L, value and error of its
    bands, as [L(L+1)]² C_L^φφ/2π.
    """

    bands: Bandpowers
    edges: np.ndarray
    likelihood: UnlensedLikelihood
    nodes: Array
    parameters: dict[str, tuple[float, float]]
    parameter_covariance: Array
    fit: dict[str, tuple[float, int]]
    fiducial: Spectra
    measurements: dict[str, Array]
    settings: dict[str, Any]
    notes: tuple[str, ...]

    def chi2(self, unlensed: SpectraLike) -> float:
        """χ² of all the data for an unlensed theory: raw C_ℓ in μK² from ℓ=0.

        It is minimised over the potential and the calibrations, with their priors. There is a
        warning if the theory ends too soon, or is too far from the data for the linear form.
        """
        spectra = SpectrumSet.from_mapping(unlensed, "unlensed")
        spectra.check_finite("unlensed")
        physics.check_raw(spectra, "unlensed", refuse=False)
        chi2 = self.likelihood.chi2(spectra)
        self.warn_if_too_short(spectra.common_lmax)
        return chi2

    def warn_if_too_short(self, lmax: int) -> None:
        """Warn if the unlensed spectra above ``lmax``, which a theory does not give, matter."""
        if (weight := self.likelihood.weight_above(lmax)) > 1:
            warn(
                "theory ends too soon",
                f"The theory ends at ℓ={lmax}, and the fiducial spectra stand in above. If they "
                f"are 10% off, the data move by {weight / 10:.2g}σ. Use a theory that reaches "
                f"ℓ={self.likelihood.lmax_for(1)}, or combine the data again with a lower lmax.",
            )

    def potential(self) -> tuple[Array, Array]:
        """The best raw C_L^φφ from L=0, and the error of its logarithm."""
        pp, count = self.fiducial["pp"], len(self.nodes)
        weights = FreePotential(self.nodes).weights(np.arange(len(pp), dtype=float))
        logs = [value for value, _ in list(self.parameters.values())[:count]]
        variance = np.sum(weights @ self.parameter_covariance[:count, :count] * weights, axis=1)
        return pp * np.exp(weights @ logs), np.sqrt(variance)

    def summary(self) -> list[str]:
        """χ² and the parameters, a line each."""
        total, count = np.sum(list(self.fit.values()), axis=0)
        return [
            f"χ² = {total:.2f} for {count:.0f} points, with the priors",
            *(f"  {n}: {x:.2f}" + f" for {k} points" * bool(k) for n, (x, k) in self.fit.items()),
            *(f"{name} = {x:.4f} ± {error:.4f}" for name, (x, error) in self.parameters.items()),
        ]

    def cautions(self) -> list[str]:
        """Which data sets overlap, and whatever else limits the result."""
        return list(self.notes)
