"""`Patch`: one patch of sky in a forecast, with its survey, its mock and its covariance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.limits import check_memory
from ..base.margins import covariance_range
from ..base.spectra import resized
from ..base.types import CMB_SPECTRA, Array, Spectra, SpectraLike, Store, Windows
from ..files.cache import fingerprint
from ..maps.cases import Delensing, Maps
from ..maps.checks import Ranges
from ..maps.covariance import band_covariance
from ..maps.sky import SkyToLens
from ..maps.survey import Survey
from .mock import Bands, MockData, band_edges, by_multipole, forecast_windows

#: Below this ℓ lies the reionisation bump, where the Galaxy is far brighter than any B modes.
_LOWEST_MULTIPOLES = 30


@dataclass(frozen=True, eq=False)
class Patch:
    """One patch of sky in a forecast.

    ``observed`` has the maps' noise and the spectra that are measured of the ``true_sky``.

    ``unmodelled`` is raw C_ℓ that only the data have. ``covariance`` is "gaussian", or "lensing"
    for bands of ``bin_width``, whose covariance is kept in ``store``. A ``case`` is "lensed",
    "delensed" or "unlensed", and spectra are raw C_ℓ in μK² from ℓ=0, without noise.
    """

    name: str
    observed: Survey
    delensing: Delensing
    true_sky: SkyToLens
    unmodelled: Spectra
    covariance: str
    bin_width: int
    store: Store

    @property
    def ranges(self) -> Ranges:
        """The first and last ℓ of each spectrum that is measured."""
        return self.observed.ranges

    def spectra_of(self, sky: SkyToLens, maps: Maps) -> Spectra:
        """The spectra and pp of any sky in any maps, over this patch's ranges."""
        return sky.spectra(maps, {name: last for name, (_, last) in self.ranges.items()})

    def model_spectra(self, sky: SkyToLens, case: str | None = None) -> Spectra:
        """`spectra_of` a sky in one case; by default, in the one that a chain samples."""
        return self.spectra_of(sky, self.delensing.maps[case or self.delensing.case])

    def mock(self, case: str) -> Spectra:
        """The data's spectra."""
        spectra = self.model_spectra(self.true_sky, case)
        return {
            name: values + resized(self.unmodelled.get(name, np.zeros(0)), len(values) - 1, 0)
            for name, values in spectra.items()
        }

    def b_modes_left(self, maps: Maps) -> Array:
        """The fraction of the true sky's lensing BB that remains in these maps, from ℓ=0."""
        lensed = self.model_spectra(self.true_sky, "lensed")["bb"]
        unlensed = self.model_spectra(self.true_sky, "unlensed")["bb"]
        left = self.spectra_of(self.true_sky, maps)["bb"] - unlensed
        of_lensing = lensed - unlensed
        return np.divide(left, of_lensing, out=np.ones(len(left)), where=of_lensing > 0)

    def data(self, case: str) -> list[MockData]:
        """The independent parts of the data."""
        mock = self.mock(case)
        if self.covariance == "gaussian":
            return by_multipole(self.observed, mock)
        windows = forecast_windows(self.ranges, self.bin_width)
        covariance = self._lensing_covariance(case, windows)
        return [Bands(windows, covariance / self.observed.fsky, mock)]

    @cached_property
    def sampled_data(self) -> list[MockData]:
        """`data` of the case that a chain samples."""
        return self.data(self.delensing.case)

    def chi2(self, spectra: SpectraLike) -> float:
        """−2 ln L of a model's spectra, in the case that a chain samples."""
        return sum(part.chi2(spectra) for part in self.sampled_data)

    def cautions_about_r(self) -> Iterator[str]:
        """What to say if the tensor-to-scalar ratio is measured on this patch."""
        if self.ranges.get("bb", (np.inf, 0))[0] < _LOWEST_MULTIPOLES:
            yield (
                f"{self.name} uses BB below ℓ={_LOWEST_MULTIPOLES}, where the error of r rests on "
                "the foregrounds. Ours are too simple there: for LiteBIRD they give a fifth of the "
                f"published error. Set lmin: {_LOWEST_MULTIPOLES}, or give the noise after your "
                "own cleaning as maps: {curves: FILE}."
            )

    def _lensing_covariance(self, case: str, windows: Windows) -> Array:
        truth = self.true_sky
        maps = self.delensing.maps[case]
        lmax = max(last for _, last in self.ranges.values())
        end = min(covariance_range(lmax), truth.unlensed.lmax or lmax)
        unlensed = truth.unlensed.only(CMB_SPECTRA).resized(end)
        pp = truth.pp[: covariance_range(lmax) + 1]
        terms = maps.terms(unlensed, truth.amplitude * pp)
        terms = [term.for_amplitude(truth.amplitude) for term in terms]
        noise = self.observed.noise
        used = maps.reconstruction
        parts = [{**unlensed, "pp": pp, "reconstruction": () if used is None else used}, noise]
        parts += [
            {**t.weights, "pp": t.pp, "slopes": t.slopes, "blur": t.blur_slopes} for t in terms
        ]
        description = {
            "kind": f"covariance of the {case} spectra",
            "lmax": lmax,
            "bands": [list(self.ranges.items()), self.bin_width],
            "inputs": [fingerprint(part) for part in parts],
        }
        return self.store(
            description,
            lambda: {"covariance": band_covariance(unlensed, pp, terms, noise, windows, used)},
        )["covariance"]


def check_size_of_bands(ranges: Ranges, bin_width: int) -> None:
    """Refuse bands whose lensing covariance would not fit in memory."""
    count = sum(len(band_edges(*ends, bin_width)) - 1 for ends in ranges.values())
    check_memory(4 * count**2, f"A covariance of {count} bands")
