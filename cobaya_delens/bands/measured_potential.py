"""A lensing potential from measured bandpowers, and what their errors do to lensed spectra."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..base import physics
from ..base.spectra import SpectrumSet
from ..base.types import LMIN, Array, SpectraLike
from ..errors import InputError
from ..kernels.operator import lensed_spectra
from .bandpowers import Bandpowers, LinearResponse, PotentialBandpowers, in_range
from .covariance import Whitening, covariance_of_rows
from .windows import trimmed

#: Step for the derivative, as a fraction of the fiducial potential.
_STEP = 1e-3


class MeasuredPotential:
    """A fiducial potential, rescaled in each bin to give the measured values. That is ``pp``.

    Between and beyond the bins it stays as it is. An L in several bins belongs to the one whose
    centre is nearest. Where several experiments overlap, the first one's bins are fitted to all of
    them by least squares. ``unlensed`` is for measurements that depend on the CMB spectra too.
    """

    def __init__(
        self, measured: PotentialBandpowers, fiducial: Any, unlensed: SpectraLike | None = None
    ) -> None:
        fiducial = physics.checked_potential(fiducial, LMIN)
        if measured.lmax.max() >= len(fiducial):
            raise InputError(
                f"The measured potential reaches L={measured.lmax.max()}, beyond the fiducial one. "
                "Continue the fiducial with extend_spectra."
            )
        ell = np.arange(len(fiducial))
        own = _bins_to_rescale(measured)
        bins = with_bins(measured, own)
        inside = (ell >= bins.lmin[:, None]) & (ell <= bins.lmax[:, None])
        nearest = np.where(inside, np.abs(ell - bins.centres[:, None]), np.inf).argmin(axis=0)
        is_own = inside & (nearest == np.arange(len(inside))[:, None])
        #: [bin, L]: the fiducial at the L that belong to each bin, and zero elsewhere.
        self._pieces = np.where(is_own, fiducial, 0)
        lensed = _lensed_for(measured, fiducial, unlensed)
        rest = fiducial - self._pieces.sum(axis=0)
        if measured.windows is None and len(own) == len(measured.values):
            # A value quoted at one L stands for the whole of its own bin, and for no other.
            floor = measured.bin(np.zeros_like(fiducial), lensed)
            slopes = np.diag(measured.bin(fiducial, lensed) - floor)
        else:
            floor = measured.bin(rest, lensed)
            each = [measured.bin(rest + piece, lensed) - floor for piece in self._pieces]
            slopes = np.transpose(each)
        empty = np.diagonal(slopes[own]) <= 0
        if empty.any():
            raise InputError(
                f"The fiducial potential is zero in the bin {_label(bins, empty)}. "
                "Give one that is not."
            )
        self._estimator = _least_squares(slopes, measured.covariance)
        amplitudes = self._estimator @ (measured.values - floor)
        negative = amplitudes < 0
        if negative.any():
            raise InputError(
                f"The potential's bandpower at {_label(bins, negative)} is negative, and no "
                "kernel exists for that. Merge the bin with a neighbour, or remove it."
            )
        self.pp = rest + amplitudes @ self._pieces

    def derivatives(self, bands: Bandpowers, unlensed: SpectrumSet, sky: str) -> Array:
        """∂(lensed band)/∂(bandpower of the potential), as a matrix."""

        def lensed_bands(pp: Array) -> Array:
            return bands.bin(lensed_spectra(unlensed, pp, bands.lmax, sky))

        base = lensed_bands(self.pp)
        each = [(lensed_bands(self.pp + _STEP * piece) - base) / _STEP for piece in self._pieces]
        return np.transpose(each) @ self._estimator


def select_bins(
    measured: PotentialBandpowers, lmin: int | None, lmax: int | None
) -> PotentialBandpowers:
    """The bins with centres in lmin ≤ L ≤ lmax; None sets no condition."""
    rows = np.flatnonzero(in_range(measured.centres, lmin, lmax))
    if not len(rows):
        raise InputError(
            f"No bin of the potential lies between lmin={lmin} and lmax={lmax}; they cover "
            f"L = {measured.lmin.min()}–{measured.lmax.max()}."
        )
    return with_bins(measured, rows)


def with_bins(measured: PotentialBandpowers, rows: np.ndarray) -> PotentialBandpowers:
    """Only the bins with these indices."""
    response = measured.response
    if response is not None:
        matrices = {name: matrix[rows] for name, matrix in response.matrices.items()}
        response = LinearResponse(matrices, response.at_fiducial[rows])
    return replace(
        measured,
        lmin=measured.lmin[rows],
        lmax=measured.lmax[rows],
        ell=None if measured.ell is None else measured.ell[rows],
        values=measured.values[rows],
        covariance=covariance_of_rows(measured.covariance, rows, measured.simulations),
        windows=None if measured.windows is None else trimmed(measured.windows[rows, :]),
        foreground=None if measured.foreground is None else measured.foreground[rows],
        response=response,
        experiments=None if measured.experiments is None else measured.experiments[rows],
    )


def _bins_to_rescale(measured: PotentialBandpowers) -> np.ndarray:
    """The first experiment's bins, and each later one's that are centred outside all of those."""
    chosen = np.zeros(0, dtype=int)
    for _, rows in measured.parts():
        centres = measured.centres[rows, None]
        is_covered = (centres >= measured.lmin[chosen]) & (centres <= measured.lmax[chosen])
        chosen = np.append(chosen, rows[~is_covered.any(axis=1)])
    return chosen


def _least_squares(slopes: Array, covariance: Array) -> Array:
    """The matrix that takes data = ``slopes`` a + noise to the best a."""
    if slopes.shape[0] == slopes.shape[1]:
        return linalg.inv(slopes)
    weighted = Whitening(covariance, "the potential").solve(slopes).T
    return linalg.solve(weighted @ slopes, weighted)


def _label(measured: PotentialBandpowers, bad: np.ndarray) -> str:
    return f"L={measured.lmin[bad][0]}–{measured.lmax[bad][0]}"


def _lensed_for(
    measured: PotentialBandpowers, pp: Array, unlensed: SpectraLike | None
) -> SpectrumSet | None:
    """The lensed CMB spectra that the measurement responds to, if any."""
    if measured.response is None or unlensed is None:
        return None
    spectra = SpectrumSet.from_mapping(unlensed, "tail")
    spectra.check_finite("tail")
    return lensed_spectra(spectra, pp, spectra.lmax)
