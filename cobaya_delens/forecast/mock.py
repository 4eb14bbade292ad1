"""Mock data of a survey, and the χ² of a theory against them.

Spectra are raw C_ℓ from ℓ=0 in μK², without noise; pp is raw and dimensionless.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..bands.bandpowers import Bandpowers, tophat_windows
from ..bands.covariance import Whitening
from ..bands.windows import binned
from ..base import checks
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, Array, Spectra, SpectraLike, Windows
from ..errors import InputError
from ..maps.checks import Ranges
from ..maps.covariance import band_windows, diagonal_in_ell, gaussian_variance
from ..maps.survey import Survey


class MockData(Protocol):
    """A part of the data that is independent of the others."""

    def whitened(self, theory: SpectraLike) -> Array:
        """Theory minus data, as independent numbers of unit variance, linear in the theory."""

    def chi2(self, theory: SpectraLike) -> float:
        """−2 ln L, minus its value for the data themselves."""


class _Ratio(NamedTuple):
    """The trace and the determinant of Ĉ C⁻¹ at each ℓ, for matrices of one ``size``."""

    trace: Array
    determinant: Array
    size: int


def _ratios(data: Spectra, model: Spectra) -> list[_Ratio]:
    """One for each independent field, or for T and E together if there is TE."""
    joint = ("tt", "te", "ee") if "te" in data else ()
    alone = [data[name] / model[name] for name in data if name not in joint]
    ratios = [_Ratio(each, each, size=1) for each in alone]
    if joint:
        of_model = model["tt"] * model["ee"] - model["te"] ** 2
        of_data = data["tt"] * data["ee"] - data["te"] ** 2
        trace = data["tt"] * model["ee"] + data["ee"] * model["tt"] - 2 * data["te"] * model["te"]
        ratios.append(_Ratio(trace / of_model, of_data / of_model, size=2))
    return ratios


class Multipoles:
    """The named spectra at each ℓ from ``lmin`` to ``lmax``, all independent, as for Gaussian maps.

    The data equal their expectation, ``mock``. The likelihood is Wishart's, except for TE without
    TT, which has no such form and is Gaussian.
    """

    def __init__(
        self, survey: Survey, names: list[str], lmin: int, lmax: int, mock: SpectraLike
    ) -> None:
        self._survey = survey
        self._lmax = lmax
        self._used = slice(lmin, lmax + 1)
        self._mock = {name: mock[name] for name in names}
        self._is_wishart = "te" not in names or "tt" in names
        if self._is_wishart:
            self.chi2(mock)  # raises if the likelihood is undefined
        in_variance = self._mock if self._is_wishart else {**self._mock, "tt": mock["tt"]}
        # Below the range, the noise may be inf.
        total = {
            n: np.nan_to_num(c, posinf=0) for n, c in survey.with_noise(in_variance, lmax).items()
        }
        variance = np.array(
            [[gaussian_variance(total, a, b, lmax + 1) for a in names] for b in names]
        )
        self._whitening = np.linalg.inv(_cholesky(variance.T[self._used] / survey.fsky))

    def whitened(self, theory: SpectraLike) -> Array:
        change = [theory[name][self._used] - c[self._used] for name, c in self._mock.items()]
        return np.einsum("lab,bl->la", self._whitening, change).ravel()

    @np.errstate(divide="ignore", invalid="ignore")  # the check at the end gives a clearer message
    def chi2(self, theory: SpectraLike) -> float:
        """Σ_ℓ (2ℓ+1) f_sky [tr(Ĉ C⁻¹) − ln |Ĉ C⁻¹| − n], for the data Ĉ and the theory C.

        Both include the noise, and are n × n. Without TE, T and E count as independent.
        """
        if not self._is_wishart:
            return float(np.sum(self.whitened(theory) ** 2))
        model = {name: theory[name] for name in self._mock}
        ratios = _ratios(self._observed(self._mock), self._observed(model))
        determinants = np.array([ratio.determinant for ratio in ratios])
        if not np.all((determinants > 0) & np.isfinite(determinants)):
            raise InputError(
                "Signal plus noise is not positive at every ℓ, so the likelihood is undefined. "
                "Give the survey some noise."
            )
        modes = (2 * np.arange(self._lmax + 1)[self._used] + 1) * self._survey.fsky
        return float(sum(modes @ (r.trace - np.log(r.determinant) - r.size) for r in ratios))

    def _observed(self, spectra: SpectraLike) -> Spectra:
        """Signal plus noise, at the multipoles that are used."""
        total = self._survey.with_noise(spectra, self._lmax)
        return {name: values[self._used] for name, values in total.items()}


def by_multipole(survey: Survey, mock: SpectraLike) -> list[MockData]:
    """`Multipoles` for each stretch of ℓ over which the same spectra are used."""
    parts: list[MockData] = []
    for group in (CMB_SPECTRA, ("pp",)):
        ranges = {name: ends for name, ends in survey.ranges.items() if name in group}
        first = min((lmin for lmin, _ in ranges.values()), default=0)
        for last in sorted({lmax for _, lmax in ranges.values()}):
            names = [name for name, (_, lmax) in ranges.items() if lmax >= last]
            parts.append(Multipoles(survey, names, first, last, mock))
            first = last + 1
    return parts


class Bands:
    """Bands with a Gaussian likelihood and a fixed covariance."""

    def __init__(self, windows: Windows, covariance: Array, mock: Spectra) -> None:
        self._windows = windows
        self._whiten = Whitening(covariance, "the mock", "Give the survey some noise.")
        self._data = binned(windows, mock)

    def whitened(self, theory: SpectraLike) -> Array:
        change = binned(self._windows, theory) - self._data
        return self._whiten(change)

    def chi2(self, theory: SpectraLike) -> float:
        return float(np.sum(self.whitened(theory) ** 2))


def band_edges(first: int, last: int, bin_width: int) -> np.ndarray:
    """Bands of ``bin_width``, but no wider than ℓ/8, since spectra are steep at low ℓ."""
    edges = [first]
    while edges[-1] <= last:
        width = min(max(edges[-1] // 8, 1), bin_width)
        edges.append(min(edges[-1] + width, last + 1))
    return np.array(edges)


def forecast_windows(ranges: Ranges, bin_width: int) -> Windows:
    """The windows of the `band_edges` of each spectrum."""
    return {name: band_windows(band_edges(*ends, bin_width), name) for name, ends in ranges.items()}


def mock_bins(ranges: Ranges, bin_width: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last ℓ of the bands of `mock_bandpowers`, if those fit in memory."""
    ((lmin, lmax),) = set(ranges.values())
    first = np.arange(lmin, lmax + 1, checks.checked_integer(bin_width, "bin_width", 1))
    count = len(first) * len(ranges)
    check_memory(4 * count**2, f"A mock with {count} bands")
    return first, np.append(first[1:] - 1, lmax)


def mock_bandpowers(
    survey: Survey, lensed: SpectraLike, bin_width: int, seed: int | None
) -> Bandpowers:
    """Bandpowers of the ``lensed`` spectra, with Gaussian scatter if there is a ``seed``.

    The survey's spectra share one range. With Ĉ for signal plus noise,
    Cov(C^ab, C^cd) = (Ĉ^ac Ĉ^bd + Ĉ^ad Ĉ^bc)/((2ℓ+1) f_sky).
    """
    first, last = mock_bins(survey.ranges, bin_width)
    lmax = last[-1]
    windows = dict.fromkeys(survey.ranges, tophat_windows(first, last))
    variance = partial(gaussian_variance, survey.with_noise(SpectrumSet.of(lensed), lmax))
    covariance = diagonal_in_ell(windows, variance) / survey.fsky
    values = binned(windows, lensed)
    if seed is not None:
        generator = np.random.default_rng(checks.checked_integer(seed, "seed", 0))
        values += np.linalg.cholesky(covariance) @ generator.standard_normal(len(values))
    return Bandpowers(windows, np.tile((first + last) / 2, len(windows)), values, covariance)


def _cholesky(covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance is singular, so there is no likelihood. Give the survey some noise."
        ) from None
