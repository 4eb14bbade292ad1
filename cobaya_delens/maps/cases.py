"""The spectra of maps that are left lensed, delensed or unlensed. Potentials are raw, from L=0."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from ..instruments.tracers import TOGETHER, Matter, correlations
from ..kernels.full_sky import TransformCache
from ..kernels.operator import lensed_spectra
from ..lensing.residual import residual_potential
from .checks import checked_reconstruction
from .delensing import Filters, Term, filtered_fields, lens_terms, model_filters
from .iteration import with_tracer
from .survey import Survey

#: The treatments of one sky that a forecast compares.
CASES = ("lensed", "delensed", "unlensed")


@dataclass(frozen=True)
class Request:
    """The spectra that are wanted, with the options of `lensed_spectra`.

    ``caches`` is that of `lens_terms`, and belongs to one sky, one kind of maps and these names.
    """

    names: tuple[str, ...]
    lmax: int
    sky: str
    smooth: bool
    caches: dict[int, TransformCache] | None


class ResidualLensing:
    """Lensing by the `residual_potential` of an ``efficiency`` or a reconstruction ``noise``.

    With neither, nothing is delensed.
    """

    def __init__(self, efficiency: Any = None, noise: Array | None = None) -> None:
        if isinstance(efficiency, str | os.PathLike):
            efficiency = read_efficiency(efficiency)
        #: The N_L^φφ that the maps are delensed with, and that of pp as data, if they are known.
        self.reconstruction = self.pp_noise = noise
        self.is_lensed = efficiency is None and noise is None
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
        cache = None if request.caches is None else request.caches.setdefault(0, {})
        return lensed_spectra(used, residual, request.lmax, request.sky, request.smooth, cache)

    def terms(self, sky: SpectrumSet, pp: Array) -> list[Term]:
        """`lens` as terms for the covariance. An efficiency is taken as that of a Wiener filter."""
        removed = np.divide(pp - self.residual(pp), pp, out=np.zeros(len(pp)), where=pp > 0)
        return Filters(removed, removed * (1 - removed) * pp, None, {}).terms(pp, list(sky))


class SurveyDelensing:
    """Filtered delensing with a survey's tracers of the potential, whose noise is the fiducial's.

    ``fiducial(lmax)`` gives that model to at least lmax, and ``matter()`` its matter power. Neither
    is called until it is needed.
    """

    is_lensed = False

    def __init__(
        self,
        survey: Survey,
        fiducial: Callable[[int], Sky],
        matter: Callable[[], Matter],
        store: Store,
    ) -> None:
        self.survey, self._store, self._matter, self._sky_to = survey, store, matter, fiducial
        self._map_noise = cache(survey.maps.for_filters)
        self._fixed_filters: dict[int, Filters] = {}

    def _fiducial(self) -> Sky:
        tracer = self.survey.tracer
        return self._sky_to(tracer.lmax + THEORY_CODE_MARGIN if tracer else 0)

    @cached_property
    def correlations(self) -> dict[str, Array]:
        """ρ_L from L=0 of each outside tracer, and under `TOGETHER` of all. Empty without any."""
        if isinstance(outside := self.survey.outside, dict):
            return correlations(outside, self._matter())
        return {} if outside is None else {TOGETHER: outside}

    @cached_property
    def pp_noise(self) -> Array | None:
        """N_L^φφ of the survey's own reconstruction, if it makes one."""
        if (tracer := self.survey.tracer) is None:
            return None
        sky, maps, rho = self._fiducial(), self.survey.maps, self.correlations.get(TOGETHER)
        curves = self._map_noise(len(sky.unlensed["pp"]) - 1)
        description = {
            "kind": "reconstruction noise",
            "lmax": tracer.lmax,
            "estimator": vars(tracer),
            "noise": fingerprint({**curves, "rho": () if rho is None else rho}),
            "sky": fingerprint(sky.unlensed),
        }
        return self._store(description, lambda: {"noise": tracer.noise(maps, sky, rho)})["noise"]

    @cached_property
    def reconstruction(self) -> Array:
        """N_L^φφ of all the tracers together."""
        internal = np.zeros(0) if self.pp_noise is None else self.pp_noise
        pp = self._fiducial().unlensed["pp"]
        return with_tracer(internal, pp, self.correlations.get(TOGETHER))

    def with_only(self, rho: Array | None) -> "SurveyDelensing":
        """The same maps delensed by one outside tracer, or by their own reconstruction alone."""
        tracer = self.survey.tracer if rho is None else None
        survey = replace(self.survey, tracer=tracer, outside=rho)
        return SurveyDelensing(survey, lambda _: self._fiducial(), self._matter, self._store)

    def residual(self, pp: Array) -> Array:
        """What delensing leaves of ``pp`` in the modes that the maps' filters pass."""
        return residual_potential(pp, noise=self.reconstruction)

    def lens(self, sky: SpectrumSet, pp: Array, request: Request) -> SpectrumSet:
        """As `ResidualLensing.lens`, on the full sky."""
        used = sky.only(sorted({*request.names, *(2 * f for f in filtered_fields(request.names))}))
        used = used.resized(used.lmax)
        terms = self.terms(used, pp, request.smooth)
        caches = request.caches if self.survey.fixed_filters else None
        return lens_terms(used, terms, request.lmax, request.smooth, caches)

    def terms(self, sky: SpectrumSet, pp: Array, smooth: bool = True) -> list[Term]:
        """The lensed spectra whose sum is that of the delensed maps."""
        lmax, survey = sky.lmax, self.survey
        noise, options = self._map_noise(lmax), (survey.te_filter, smooth, survey.remap_noise)
        if not survey.fixed_filters:
            noise = {name: curve for name, curve in noise.items() if name in sky}
            return model_filters(sky, pp, noise, self.reconstruction, *options).terms(pp, list(sky))
        if lmax not in self._fixed_filters:
            model = self._fiducial().unlensed
            spectra = SpectrumSet.of(model).resized(lmax)
            filters = model_filters(spectra, model["pp"], noise, self.reconstruction, *options)
            self._fixed_filters[lmax] = filters
        return self._fixed_filters[lmax].terms(pp, list(sky))


Maps = ResidualLensing | SurveyDelensing


@dataclass(frozen=True, eq=False)
class Delensing:
    """The ``maps`` of each of `CASES`, the ``case`` that a run is given, and any ``survey``."""

    maps: dict[str, Maps]
    case: str
    survey: Survey | None

    @classmethod
    def of(cls, delensed: Maps) -> "Delensing":
        """For the maps of the delensed case."""
        survey = delensed.survey if isinstance(delensed, SurveyDelensing) else None
        maps = dict(zip(CASES, (ResidualLensing(), delensed, ResidualLensing(1.0)), strict=True))
        return cls(maps, "lensed" if survey and not survey.delens else "delensed", survey)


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
    raw = remove_factor(values, potential_factor(np.arange(len(values)), convention))
    if len(raw) > LMIN:  # `ResidualLensing` refuses a shorter one
        checked_reconstruction(raw, "noise")
    return raw
