"""A forecast's data, which are their own expectation, and how far a theory is from them.

Spectra are raw C_ℓ from ℓ=0 in μK², without noise; pp is raw and dimensionless.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import linalg

from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError
from .covariance import band_windows, gaussian_variance
from .derivatives import Windows
from .survey import Survey

#: The first and last ℓ of each spectrum.
Limits = Mapping[str, tuple[int, int]]


class MockData(Protocol):
    """A part of the data that is independent of the others."""

    def whitened(self, theory: SpectraLike) -> Array:
        """Theory less data, as independent numbers of unit variance. It is linear in the theory."""

    def chi2(self, theory: SpectraLike) -> float:
        """−2 ln L, less its value for the data themselves."""


class Multipoles:
    """Each ℓ of a survey's range on its own, as for Gaussian maps.

    The likelihood is Wishart. TE without TT has no such form, so there it is Gaussian.
    """

    def __init__(self, survey: Survey, mock: Spectra) -> None:
        self._survey, self._mock = survey, {name: mock[name] for name in survey.spectra}
        names, self._used = survey.spectra, slice(survey.lmin, survey.lmax + 1)
        self._is_wishart = "te" not in names or "tt" in names
        if self._is_wishart:
            # The mock against itself shows whether the likelihood is defined.
            survey.wishart_chi2(self._mock, self._mock)
        total = survey.with_noise({name: mock[name] for name in self._sources()})
        # Below the range, the noise may be inf.
        total = {name: np.nan_to_num(values, posinf=0) for name, values in total.items()}
        variance = np.array(
            [[gaussian_variance(total, a, b, survey.lmax + 1) for a in names] for b in names]
        )
        self._whitening = np.linalg.inv(_cholesky(variance.T[self._used] / survey.fsky))

    def _sources(self) -> Iterable[str]:
        return self._survey.spectra if self._is_wishart else (*self._survey.spectra, "tt")

    def whitened(self, theory: SpectraLike) -> Array:
        change = [theory[name][self._used] - c[self._used] for name, c in self._mock.items()]
        return np.einsum("lab,bl->la", self._whitening, change).ravel()

    def chi2(self, theory: SpectraLike) -> float:
        if self._is_wishart:
            return self._survey.wishart_chi2(
                self._mock, {name: theory[name] for name in self._mock}
            )
        return float(np.sum(self.whitened(theory) ** 2))


def by_multipole(survey: Survey, limits: Limits, mock: Spectra) -> list[MockData]:
    """`Multipoles` for each stretch of ℓ over which the same spectra are used."""
    parts: list[MockData] = []
    for group in (("tt", "te", "ee", "bb"), ("pp",)):
        names = [name for name in limits if name in group]
        first = min((limits[name][0] for name in names), default=0)
        for last in sorted({limits[name][1] for name in names}):
            used = tuple(name for name in names if limits[name][1] >= last)
            parts.append(Multipoles(replace(survey, spectra=used, lmin=first, lmax=last), mock))
            first = last + 1
    return parts


class Bands:
    """Bands with a Gaussian likelihood and a fixed covariance."""

    def __init__(self, windows: Windows, covariance: Array, mock: Spectra) -> None:
        self._windows, self._factor = windows, _cholesky(covariance)
        self._data = self._binned(mock)

    def _binned(self, spectra: SpectraLike) -> Array:
        return np.concatenate(
            [w @ spectra[name][: w.shape[1]] for name, w in self._windows.items()]
        )

    def whitened(self, theory: SpectraLike) -> Array:
        change = self._binned(theory) - self._data
        return linalg.solve_triangular(self._factor, change, lower=True, check_finite=False)

    def chi2(self, theory: SpectraLike) -> float:
        return float(np.sum(self.whitened(theory) ** 2))


def forecast_windows(limits: Limits, bin_width: int) -> Windows:
    """Bands of ``bin_width``, but no wider than ℓ/8, since spectra are steep at low ℓ."""
    windows = {}
    for name, (first, last) in limits.items():
        edges = [first]
        while edges[-1] <= last:
            edges.append(min(edges[-1] + int(np.clip(edges[-1] // 8, 1, bin_width)), last + 1))
        windows[name] = band_windows(np.array(edges), name)
    return windows


def _cholesky(covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance is singular, so there is no likelihood. Give the survey some noise."
        ) from None
