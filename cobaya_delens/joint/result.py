"""`CombinedSpectra`, the result of `combine`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..bands.bandpowers import Bandpowers
from ..base import physics
from ..base.spectra import SpectrumSet
from ..base.types import Array, Spectra, SpectraLike
from ..errors import warn
from ..models.free_potential import FreePotential
from .likelihood import UnlensedLikelihood

_MAKE_AGAIN = (
    "These bands were made by release 1.2, and are not the means between their edges: beside a gap "
    "or an end of the data they can be many σ too high. Make them again with `cobaya-delens "
    "combine` before you draw or quote them. Fits with their windows, or with Unlensed, are right."
)


@dataclass(frozen=True, eq=False, repr=False)
class CombinedSpectra:
    """Unlensed spectra from several experiments, with the potential and calibrations marginalised.

    A band is the exact product of its window, and for a spectrum like the CMB's it is also the mean
    of D_ℓ between its edges. ``parameters``, their covariance and ``fit`` hold the unlensed spectra
    fixed at the fiducial's, unless the `cautions` say that those had to be changed to fit the data.

    :param bands: The common bands: D_ℓ in μK², their covariance, and their windows on the unlensed
        raw C_ℓ.
    :param edges: [band, 2], the first and the last ℓ of each.
    :param likelihood: What `chi2` evaluates. It keeps all the data, and not only the common bands.
    :param nodes: The L of the spline in ln A, which multiplies the fiducial potential.
    :param parameters: The best value and the error of ln A at each node, and of each calibration.
    :param parameter_covariance: Their covariance, in that order.
    :param fit: χ² and the number of points, of each data set and of the priors.
    :param fiducial: The fiducial's raw, unlensed C_ℓ in μK² and its raw pp, from ℓ=0.
    :param measurements: For each measurement of the potential, the rows L, first L, last L, value
        and error of its bands, as [L(L+1)]² C_L^φφ/2π.
    :param settings: A record of the job's files, cosmology and priors.
    :param notes: The sentences that `cautions` gives.
    :param are_bands_means: False only in a result of release 1.2.
    :param fiducial_measurements: The fiducial's values for the bands of ``measurements``.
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
    are_bands_means: bool = True
    fiducial_measurements: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        total, count = np.sum(list(self.fit.values()), axis=0)
        return (
            f"<CombinedSpectra: {self.bands.description()}; χ² = {total:.1f} for {count:.0f} "
            f"points; {len(self.cautions())} cautions>"
        )

    def chi2(self, unlensed: SpectraLike) -> float:
        """χ² of all the data, minimised over the potential and the calibrations with their priors.

        There is a warning if the theory ends too soon, or is too far from the data for the linear
        form.

        :param unlensed: The theory, as raw C_ℓ in μK² from ℓ=0.
        """
        spectra = SpectrumSet.from_mapping(unlensed, "unlensed")
        spectra.check_finite("unlensed")
        physics.check_raw(spectra, "unlensed", refuse=False)
        chi2 = self.likelihood.chi2(spectra)
        self.warn_if_too_short(spectra.common_lmax)
        return chi2

    def warn_if_too_short(self, lmax: int) -> None:
        """Warn if the unlensed spectra that a theory does not give matter.

        :param lmax: The theory's last ℓ.
        """
        weight = self.likelihood.weight_above(lmax)
        if weight > 1:
            warn(
                "theory ends too soon",
                f"The theory ends at ℓ={lmax}, and the fiducial spectra stand in above. If they "
                f"are 10% off, the data move by {weight / 10:.2g}σ. Use a theory that reaches "
                f"ℓ={self.likelihood.lmax_for(1)}, or combine the data again with a lower lmax.",
            )

    def potential(self) -> tuple[Array, Array]:
        """The best raw C_L^φφ from L=0, and the error of its logarithm at fixed spectra."""
        pp = self.fiducial["pp"]
        count = len(self.nodes)
        weights = FreePotential(self.nodes).weights(np.arange(len(pp), dtype=float))
        logs = [value for value, _ in list(self.parameters.values())[:count]]
        variance = np.sum(weights @ self.parameter_covariance[:count, :count] * weights, axis=1)
        return pp * np.exp(weights @ logs), np.sqrt(variance)

    def summary(self) -> list[str]:
        """χ² and the parameters, a line each."""
        total, count = np.sum(list(self.fit.values()), axis=0)
        lines = [f"χ² = {total:.2f} for {count:.0f} points, with the priors"]
        for name, (chi2, points) in self.fit.items():
            of_points = f" for {points} points" if points else ""
            lines.append(f"  {name}: {chi2:.2f}{of_points}")
        if self.parameters:
            lines.append(
                "These values and errors are conditional: the unlensed spectra are held fixed at "
                "the fiducial's, or near them if a caution says so. The bands do not assume that."
            )
        for name, (value, error) in self.parameters.items():
            lines.append(f"{name} = {value:.4f} ± {error:.4f}")
        return lines

    def cautions(self) -> list[str]:
        """Which data sets overlap, and whatever else limits the result."""
        return list(self.notes) if self.are_bands_means else [_MAKE_AGAIN, *self.notes]

    def warn_if_outdated(self) -> None:
        """Warn if the bands should be made again. Whatever shows or converts them calls this."""
        if not self.are_bands_means:
            warn("bands of release 1.2", _MAKE_AGAIN)
