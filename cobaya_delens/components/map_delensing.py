"""How `PartialLensing` takes the maps to have been delensed. All spectra are raw C_ℓ from ℓ=0."""

import os
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import CMB_SPECTRA, LMIN, Array, Spectra, Store
from ..base.units import potential_factor, remove_factor
from ..errors import InputError
from ..files.reading import read_efficiency, read_noise_curve
from ..kernels.full_sky import Kept
from ..kernels.operator import lensed_spectra
from ..lensing.residual import residual_potential
from ..models.cosmology import Sky
from ..surveys.delensed_maps import Filters, Term, filtered_fields, lens_terms, model_filters
from ..surveys.delensing_survey import DelensingSurvey
from ..surveys.noise import resized
from .sources.base import MARGIN
from .stored import fingerprint

#: The treatments of one sky that a forecast sets side by side.
CASES = ("lensed", "delensed", "unlensed")


@dataclass(frozen=True)
class Request:
    """The spectra that are wanted, with the options of `lensed_spectra`."""

    names: tuple[str, ...]
    lmax: int
    sky: str
    smooth: bool
    kept: Kept | None


class ResidualLensing:
    """Lensing by what an ``efficiency`` or a reconstruction ``noise`` leaves of the potential.

    With neither, nothing is delensed.
    """

    def __init__(self, efficiency: Any = None, noise: Array | None = None) -> None:
        self._options = {"efficiency": efficiency, "noise": noise}
        # A trial with no potential checks both options before the run starts.
        given = [option for option in self._options.values() if option is not None]
        residual_potential(np.zeros(max([LMIN + 1, *map(np.size, given)])), **self._options)

    def reconstruction(self) -> Array | None:
        """N_L^φφ, if it is known."""
        return self._options["noise"]

    def residual(self, pp: Array) -> Array:
        """What delensing leaves of ``pp``."""
        return residual_potential(pp, **self._options)

    def lens(self, sky: Spectra, pp: Array, request: Request) -> Spectra:
        """The spectra of the maps, for the unlensed ``sky`` lensed by ``pp``."""
        used, residual = {name: sky[name] for name in request.names}, self.residual(pp)
        return lensed_spectra(
            used, residual, request.lmax, request.sky, request.smooth, request.kept
        )

    def terms(self, sky: Spectra, pp: Array) -> list[Term]:
        """The same for the covariance, with an efficiency taken as that of a Wiener filter."""
        residual = self.residual(pp)
        left = np.divide(residual, pp, out=np.zeros(len(pp)), where=pp > 0)
        return [Term(dict.fromkeys(sky, 1.0), residual, left**2)]


class SurveyDelensing:
    """Filtered delensing with a survey's own reconstruction, whose N_L is the fiducial model's.

    ``fiducial`` gives that model to at least some ℓ, and is called on first need.
    """

    def __init__(
        self, survey: DelensingSurvey, fiducial: Callable[[int], Sky], store: Store
    ) -> None:
        self._survey, self._store = survey, store
        self._fiducial = lambda: fiducial(survey.top + MARGIN)
        self._reconstruction: Array | None = None
        self._noise: dict[int, Spectra] = {}
        self._fixed: dict[int, Filters] = {}

    def reconstruction(self) -> Array:
        """N_L^φφ."""
        if self._reconstruction is None:
            sky, survey = self._fiducial(), self._survey
            description = {
                "kind": "reconstruction noise",
                "lmax": survey.top,
                "survey": {**asdict(survey), "curves": fingerprint(survey.own_curves or {})},
                "sky": fingerprint(sky.unlensed),
            }
            self._reconstruction = self._store(
                description, lambda: {"noise": survey.reconstruction(sky.lensed, sky.unlensed)}
            )["noise"]
        return self._reconstruction

    def residual(self, pp: Array) -> Array:
        """What delensing leaves of ``pp`` in the modes that the maps' filters pass."""
        return residual_potential(pp, noise=self.reconstruction())

    def lens(self, sky: Spectra, pp: Array, request: Request) -> Spectra:
        """As `ResidualLensing.lens`, on the full sky."""
        names = {*request.names, *(2 * field for field in filtered_fields(request.names))}
        used = _equally_long(sky, names)
        terms = self._filters(used, pp, request.smooth).terms(pp, list(used))
        return lens_terms(used, terms, request.lmax, request.smooth)

    def terms(self, sky: Spectra, pp: Array) -> list[Term]:
        """The same for the covariance."""
        return self._filters(sky, pp, smooth=True).terms(pp, list(sky))

    def _filters(self, sky: Spectra, pp: Array, smooth: bool) -> Filters:
        last, survey = len(next(iter(sky.values()))) - 1, self._survey
        if last not in self._noise:
            self._noise[last] = survey.filter_noise(last)
        if not survey.fixed_filters:
            noise = {name: curve for name, curve in self._noise[last].items() if name in sky}
            return model_filters(sky, pp, noise, self.reconstruction(), survey.te_filter, smooth)
        if last not in self._fixed:
            model = self._fiducial().unlensed
            self._fixed[last] = model_filters(
                {name: resized(model[name], last, 0) for name in CMB_SPECTRA},
                model["pp"],
                self._noise[last],
                self.reconstruction(),
                survey.te_filter,
            )
        return self._fixed[last]


Maps = ResidualLensing | SurveyDelensing


def _equally_long(sky: Spectra, names: Collection[str]) -> Spectra:
    last = max(len(sky[name]) for name in names) - 1
    return {name: resized(sky[name], last, 0) for name in sorted(names)}


def maps_by_case(delensed: Maps) -> dict[str, Maps]:
    """The maps of each of `CASES`."""
    return dict(zip(CASES, (ResidualLensing(), delensed, ResidualLensing(1.0)), strict=True))


def residual_lensing(
    efficiency: Any, noise: Any, noise_column: int | None, noise_convention: str | None
) -> ResidualLensing:
    """The `ResidualLensing` of these options of `PartialLensing`."""
    if isinstance(efficiency, str | os.PathLike):
        efficiency = read_efficiency(str(efficiency))
    return ResidualLensing(efficiency, _noise_curve(noise, noise_column, noise_convention))


def _noise_curve(noise: Any, column: int | None, convention: str | None) -> Array | None:
    if isinstance(noise, str | os.PathLike):
        return read_noise_curve(noise, column=column, convention=convention)
    if column is not None or (noise is None and convention):
        raise InputError(
            "noise_column and noise_convention describe noise. Give it, or remove them."
        )
    if noise is None:
        return None
    if convention is None:
        raise InputError("noise is given as numbers. Set noise_convention to phi or kappa.")
    values = checks.as_array(noise, "noise")
    return remove_factor(values, potential_factor(np.arange(len(values)), convention))
