"""The spectra of maps that are left lensed, delensed or unlensed. Potentials are raw, from L=0."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.margins import THEORY_CODE_MARGIN
from ..base.spectra import Sky, SpectrumSet
from ..base.types import LMIN, Array, Store
from ..base.units import potential_factor, remove_factor
from ..errors import InputError
from ..files.cache import fingerprint
from ..files.reading import read_efficiency, read_noise_curve
from ..kernels.full_sky import TransformCache
from ..kernels.operator import lensed_spectra
from ..lensing.residual import residual_potential
from .delensing import Filters, Term, filtered_fields, lens_terms, model_filters
from .survey import Survey

#: The treatments of one sky that a forecast compares.
CASES = ("lensed", "delensed", "unlensed")


@dataclass(frozen=True)
class Request:
    """The spectra that are wanted, with the options of `lensed_spectra`."""

    names: tuple[str, ...]
    lmax: int
    sky: str
    smooth: bool
    cache: TransformCache | None


class ResidualLensing:
    """Lensing by the `residual_potential` of an ``efficiency`` or a reconstruction ``noise``.

    With neither, nothing is delensed.
    """

    def __init__(self, efficiency: Any = None, noise: Array | None = None) -> None:
        if isinstance(efficiency, str | os.PathLike):
            efficiency = read_efficiency(efficiency)
        #: N_L^φφ, if it is known.
        self.reconstruction = noise
        self._options = {"efficiency": efficiency, "noise": noise}
        # A trial with no potential checks both options before the run starts.
        given = [option for option in self._options.values() if option is not None]
        residual_potential(np.zeros(max([LMIN + 1, *map(np.size, given)])), **self._options)

    def residual(self, pp: Array) -> Array:
        """What delensing leaves of ``pp``."""
        return residual_potential(pp, **self._options)

    def lens(self, sky: SpectrumSet, pp: Array, request: Request) -> SpectrumSet:
        """The spectra of the maps, for the unlensed ``sky`` lensed by ``pp``."""
        used, residual = sky.only(request.names), self.residual(pp)
        return lensed_spectra(
            used, residual, request.lmax, request.sky, request.smooth, request.cache
        )

    def terms(self, sky: SpectrumSet, pp: Array) -> list[Term]:
        """`lens` as terms for the covariance. An efficiency is taken as that of a Wiener filter."""
        residual = self.residual(pp)
        left = np.divide(residual, pp, out=np.zeros(len(pp)), where=pp > 0)
        return [Term(dict.fromkeys(sky, 1.0), residual, left**2)]


class SurveyDelensing:
    """Filtered delensing with a survey's own reconstruction, whose N_L is the fiducial model's.

    ``fiducial(lmax)`` gives that model to at least lmax. It is not called until it is needed.
    """

    def __init__(self, survey: Survey, fiducial: Callable[[int], Sky], store: Store) -> None:
        if survey.tracer is None:
            raise InputError("A survey needs a tracer of the potential to delens its maps.")
        self._survey, self._tracer, self._store = survey, survey.tracer, store
        self._fiducial = lambda: fiducial(self._tracer.lmax + THEORY_CODE_MARGIN)
        self._map_noise = cache(survey.maps.for_filters)
        self._fixed_filters: dict[int, Filters] = {}

    @cached_property
    def reconstruction(self) -> Array:
        """N_L^φφ."""
        sky, maps, tracer = self._fiducial(), self._survey.maps, self._tracer
        description = {
            "kind": "reconstruction noise",
            "lmax": tracer.lmax,
            "survey": {**vars(maps), **vars(tracer), "curves": fingerprint(maps.curves or {})},
            "sky": fingerprint(sky.unlensed),
        }
        return self._store(description, lambda: {"noise": tracer.noise(maps, sky)})["noise"]

    def residual(self, pp: Array) -> Array:
        """What delensing leaves of ``pp`` in the modes that the maps' filters pass."""
        return residual_potential(pp, noise=self.reconstruction)

    def lens(self, sky: SpectrumSet, pp: Array, request: Request) -> SpectrumSet:
        """As `ResidualLensing.lens`, on the full sky."""
        used = sky.only(sorted({*request.names, *(2 * f for f in filtered_fields(request.names))}))
        used = used.resized(used.lmax)
        return lens_terms(used, self.terms(used, pp, request.smooth), request.lmax, request.smooth)

    def terms(self, sky: SpectrumSet, pp: Array, smooth: bool = True) -> list[Term]:
        """The three lensed spectra whose sum is that of the delensed maps."""
        lmax, noise, te_filter = sky.lmax, self._map_noise(sky.lmax), self._survey.te_filter
        if not self._survey.fixed_filters:
            noise = {name: curve for name, curve in noise.items() if name in sky}
            filters = model_filters(sky, pp, noise, self.reconstruction, te_filter, smooth)
            return filters.terms(pp, list(sky))
        if lmax not in self._fixed_filters:
            model = self._fiducial().unlensed
            spectra = SpectrumSet.of(model).resized(lmax)
            filters = model_filters(spectra, model["pp"], noise, self.reconstruction, te_filter)
            self._fixed_filters[lmax] = filters
        return self._fixed_filters[lmax].terms(pp, list(sky))


Maps = ResidualLensing | SurveyDelensing


def maps_by_case(delensed: Maps) -> dict[str, Maps]:
    """The maps of each of `CASES`."""
    return dict(zip(CASES, (ResidualLensing(), delensed, ResidualLensing(1.0)), strict=True))


def noise_curve(noise: Any, column: int | None, convention: str | None) -> Array | None:
    """Raw N_L^φφ from `PartialLensing`'s options noise, noise_column and noise_convention."""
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
