"""The Gaussian likelihood of unlensed spectra C that is left when θ is marginalised.

About the best fit (C₀, θ₀), the data are d = m₀ + R (C − C₀) + J (θ − θ₀) + noise. The noise has
the covariance Σ, and θ has a prior of mean 0 and covariance P. So

    χ²(C) = rᵀ N⁻¹ r,    r = d − m₀ + J θ₀ − R (C − C₀),    N = Σ + J P Jᵀ.

That is also the least χ² over θ, priors included.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..bands.bandpowers import Bandpowers
from ..bands.covariance import Whitening
from ..base.spectra import SpectrumSet
from ..base.types import Array, SpectraLike
from ..errors import InputError, warn
from .fit import BestFit
from .model import JointModel, RowBlock, UnlensedResponse, applied

#: The model is about exponential in θ, so the linear form leaves out about J δθ²/2. It is trusted
#: while that moves the data by less than this many σ.
MAX_SECOND_ORDER = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class UnlensedLikelihood:
    """The likelihood at the top of this module.

    ``residual`` is r at C₀, which is ``reference``: raw C_ℓ in μK². ``covariance`` is N.

    ``response`` is R, as far in ℓ as it matters. ``shift`` takes a change of r to that of the
    best θ, and the length of ``sensitivity`` @ δθ is how many σ a change δθ moves the data.
    """

    residual: Array
    covariance: Array
    response: UnlensedResponse
    reference: SpectrumSet
    shift: Array
    sensitivity: Array

    @classmethod
    def of(cls, model: JointModel, fit: BestFit) -> "UnlensedLikelihood":
        priors = np.array(list(model.priors.values()))
        scaled = fit.jacobian * priors
        noise = linalg.block_diag(*(data.covariance for data in model.data.values()))
        covariance = noise + scaled @ scaled.T
        shift = Whitening(covariance, "the combined data").solve(scaled * priors).T
        sensitivity = linalg.qr(model.whitened(fit.jacobian), mode="r")[0][: len(priors)]
        response = model.response(fit.theta, fit.unlensed.lmax)
        # Unlensed BB has no measurable effect on the other spectra.
        if not any(
            "bb" in data.windows for data in model.data.values() if isinstance(data, Bandpowers)
        ):
            response.pop("bb", None)
        residual = model.values - fit.prediction + fit.jacobian @ fit.theta
        whole = cls(residual, covariance, response, fit.unlensed, shift, sensitivity)
        # Within the data's own range it is all kept, for theories with more power than C₀ there.
        end = max(whole.lmax_for(1e-2), model.lmax) + 1
        kept = {
            name: RowBlock(block.rows, block.matrix[:, :end].copy())
            for name, block in response.items()
        }
        return replace(whole, response=kept)

    @property
    def lmax(self) -> int:
        """The last ℓ of the unlensed spectra that has any effect."""
        return max(block.matrix.shape[1] for block in self.response.values()) - 1

    @cached_property
    def _whitening(self) -> Array:
        """As a matrix, which is quicker to apply than a triangular solve."""
        return Whitening(self.covariance, "the combined data")(np.identity(len(self.covariance)))

    @cached_property
    def _single_precision(self) -> UnlensedResponse:
        """Reading R is what takes the time. It acts only on C − C₀, so seven digits are enough."""
        single: Any = np.float32
        return {
            name: RowBlock(block.rows, block.matrix.astype(single))
            for name, block in self.response.items()
        }

    def weight_above(self, lmax: int) -> float:
        """How many σ the data would move if the unlensed spectra were zero above ``lmax``."""
        above = {n: np.where(np.arange(len(c)) > lmax, c, 0) for n, c in self.reference.items()}
        moved = applied(self.response, above, len(self.residual))
        return float(np.linalg.norm(self._whitening @ moved))

    def lmax_for(self, weight: float) -> int:
        """The least multiple of 100 above which the spectra have under this `weight_above`."""
        ends = range(100, self.lmax, 100)
        return next((end for end in ends if self.weight_above(end) < weight), self.lmax)

    def chi2(self, unlensed: SpectraLike) -> float:
        """χ² of raw C_ℓ in μK² from ℓ=0. C₀ stands in above their ends, and for an absent BB."""
        changes = {}
        for name in self.response:
            if name not in unlensed and name != "bb":
                raise InputError(f"The theory has no {name}, which these data depend on.")
            given = np.asarray(unlensed.get(name, ()))[: self.lmax + 1]
            changes[name] = (given - self.reference[name][: len(given)]).astype(np.float32)
        moved = applied(self._single_precision, changes, len(self.residual))
        chi2 = float(np.sum((self._whitening @ (self.residual - moved)) ** 2))
        if not np.isfinite(chi2):
            raise InputError("χ² is not finite, so the theory is not.")
        if np.linalg.norm(self.sensitivity @ (self.shift @ moved) ** 2) / 2 > MAX_SECOND_ORDER:
            warn(
                "far from the linearisation",
                "This theory needs a potential or calibrations far from those about which the "
                f"data were linearised, so its χ² of {chi2:.5g} is only approximate. That does no "
                "harm far from a chain's best fit. If the best fit is like this, combine the data "
                "again with a fiducial near it, or fit the lensed data with PartialLensing.",
            )
        return chi2
