"""The check of a surrogate: its χ² against the real model's, at samples that it has not seen."""

from dataclasses import dataclass

import numpy as np

from ...base.types import Array
from ...errors import InputError

#: Beyond this fraction of the trained range, a sample is near its edge.
NEAR_EDGE = 0.9
#: A chain counts as cut by the range if a larger share of it is near the edge.
_MOST_NEAR_EDGE = 2e-3
#: The check fails if the real model rejects a larger share of the samples.
_MOST_FAILURES = 0.25


class CheckFailed(InputError):
    """The surrogate could not be made to agree with the theory code, so there is no result."""


@dataclass(frozen=True, eq=False)
class Check:
    """``differences`` has the surrogate's χ² less the real model's, at samples of a chain.

    The real model rejected ``failures`` more. ``near_edge`` is the share of the chain that lies in
    the outer tenth of the trained range. ``errors_of_derived`` has the rms difference of each
    parameter that the code derives, in its σ.
    """

    differences: Array
    failures: int
    near_edge: float
    tolerance: float
    errors_of_derived: dict[str, float]

    @property
    def scatter(self) -> float:
        """The rms of the differences about their mean, which changes no posterior."""
        return float(np.std(self.differences, ddof=1)) if len(self.differences) > 1 else np.inf

    @property
    def largest_shift(self) -> float:
        """In σ. Weights exp(Δχ²/2) move a mean by its covariance with Δχ²/2, and so by no more."""
        return self.scatter / 2

    @property
    def is_cut(self) -> bool:
        return self.near_edge > _MOST_NEAR_EDGE

    def fault(self) -> str | None:
        """Why the chain is no result, if it is not."""
        tried = len(self.differences) + self.failures
        if self.failures > _MOST_FAILURES * tried:
            return f"the real model rejects {self.failures} of {tried} samples of the chain"
        if not self.scatter <= self.tolerance:
            return (
                f"Δχ² scatters by {self.scatter:.3g} rms, and the tolerance is {self.tolerance:g}"
            )
        if self.is_cut:
            return f"{self.near_edge:.1%} of the chain is at the edge of the trained range"
        return None

    def summary(self) -> str:
        return (
            f"At {len(self.differences)} fresh samples of the chain, the surrogate's χ² differs "
            f"from the real model's by {self.differences.mean():+.2f}, with a scatter of "
            f"{self.scatter:.3f} rms (tolerance {self.tolerance:g}). That could move a mean by at "
            f"most {self.largest_shift:.2f}σ."
        )
