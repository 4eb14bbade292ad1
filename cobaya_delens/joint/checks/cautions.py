"""What limits a combined result, as sentences for its reader."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...bands.bandpowers import Bandpowers
from ...bands.covariance import Whitening
from ...base.spectra import SpectrumSet
from ...base.types import Array
from ..common_bands import design
from ..fit import BestFit
from ..job import Job
from ..likelihood import UnlensedLikelihood

#: Bands count as negative if their mean is this many σ below zero.
_SIGNIFICANCE = 3.0
#: Strong correlations make some weights negative, and so may give a negative mean even to the
#: fiducial. The bands' mean must also be this many σ below that.
_LEAST_SHORTFALL = 1.5
#: The most neighbouring bands that are averaged in that search.
_LONGEST_RUN = 40
#: About how well EE is known without a measurement: 3σ of Planck's ΛCDM.
_EE_ERROR = 0.02


@dataclass(frozen=True)
class _Run:
    """The bands from ``first`` to ``last``: their weighted mean, its error, and the fiducial's."""

    first: int
    last: int
    mean: float
    error: float
    of_fiducial: float

    @property
    def shortfall(self) -> float:
        """How many σ the mean is below both zero and the fiducial's."""
        return (min(self.of_fiducial, 0) - self.mean) / self.error


def limits(job: Job, fit: BestFit) -> Iterator[str]:
    """What was assumed in place of a measurement."""
    if any(fit.widths):
        yield (
            "The fiducial's unlensed spectra do not fit the data. So χ², the potential and the "
            "calibrations are those of spectra that were fitted too, with smooth changes of about "
            f"{fit.widths.smooth:.1%} and fine ones of {fit.widths.fine:.1%}."
        )
    if not len(job.nodes):
        yield "The potential is held fixed at the fiducial's, so the errors leave out its own."
    elif not job.potentials:
        yield (
            "The potential is not measured, so only its prior limits how much lensing the bands "
            "still hold, and their errors are large and strongly correlated."
        )


def ee_in_b_modes(bands: Bandpowers, estimator: Array, like: UnlensedLikelihood) -> Iterator[str]:
    """How the BB bands, from which lensed EE is taken away, depend on the fiducial's EE."""
    if "bb" not in bands.windows:
        return
    if "ee" in bands.windows:
        yield "The BB bands take the shape of EE within each band from the fiducial."
        return
    rows = bands.rows("bb")
    change = design(like, "ee", _EE_ERROR * like.reference["ee"])[: estimator.shape[1]]
    moved = np.abs(estimator[rows] @ change / bands.errors[rows]).max()
    yield (
        "EE is not measured, so the BB bands hold it fixed at the fiducial's. If that is "
        f"{_EE_ERROR:.0%} off, they move by up to {moved:.2g}σ."
    )


def negative_bands(
    job: Job, bands: Bandpowers, edges: np.ndarray, fiducial: SpectrumSet
) -> Iterator[str]:
    """A sentence for each power spectrum that is significantly below zero somewhere."""
    expected = bands.bin(fiducial)
    for name in (name for name in bands.windows if name != "te"):
        rows = bands.rows(name)
        runs = _negative_runs(bands.values[rows], bands.covariance[rows, rows], expected[rows])
        run = max(runs, key=lambda run: run.shortfall, default=None)
        if run is None:
            continue
        lmin, lmax = edges[rows][run.first, 0], edges[rows][run.last, 1]
        sources = [
            key for key, each in job.spectra.items() if _covers(each.bands, name, lmin, lmax)
        ]
        yield (
            f"The {name.upper()} bands over ℓ = {lmin}–{lmax} are negative, unlike any power. "
            f"Weighted with their covariance, their mean is {run.mean:.2g} ± {run.error:.2g} μK², "
            f"against {run.of_fiducial:.2g} for the fiducial. They come from "
            f"{' and '.join(sources or job.spectra)}, with less power there than lensing alone "
            "gives, as happens if too much foreground is subtracted. Lower lmax to leave them out."
        )


def _negative_runs(values: Array, covariance: Array, expected: Array) -> Iterator[_Run]:
    """Each run of neighbouring bands whose mean is significantly negative."""
    is_positive = values > _SIGNIFICANCE * np.sqrt(np.diagonal(covariance))
    for first in np.flatnonzero(~is_positive).tolist():
        end = first
        while end < min(len(values), first + _LONGEST_RUN) and not is_positive[end]:
            end += 1
        run = slice(first, end)
        # The root of a shorter run is a corner of this one, so sums give all of them at once.
        columns = np.column_stack([np.ones(end - first), values[run], expected[run]])
        whitened = Whitening(covariance[run, run], "the common bands")(columns)
        weights, of_data, of_fiducial = np.cumsum(whitened[:, :1] * whitened, axis=0).T
        is_negative = of_data < -_SIGNIFICANCE * np.sqrt(weights)
        for count in np.flatnonzero(is_negative).tolist():
            mean = of_data[count] / weights[count]
            fiducial = of_fiducial[count] / weights[count]
            found = _Run(first, first + count, mean, weights[count] ** -0.5, fiducial)
            if found.shortfall > _LEAST_SHORTFALL:
                yield found


def _covers(data: Bandpowers, name: str, lmin: int, lmax: int) -> bool:
    centres = data.ell[data.rows(name)] if name in data.windows else np.zeros(0)
    return bool(np.any((centres >= lmin) & (centres <= lmax)))
