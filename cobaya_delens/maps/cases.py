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
from .delensing import Filters, MapTerm, filtered_fields, lens_terms, model_filters
from .iteration import with_tracer
from .survey import Survey

#: The treatments of one sky that a forecast compares.
CASES = ("lensed", "delensed", "unlensed")


@dataclass(frozen=True)
class Request:
    """The spectra that are wanted, with the options of `lensed_spectra`, whose sky is ``geometry``.

    ``caches`` is that of `lens_terms`. It belongs to one set of unlensed spectra, one kind of maps
    and these names.
    """

    names: tuple[str, ...]
    lmax: int
    geometry: str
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

    def lens(self, unlensed: SpectrumSet, pp: Array, request: Request) -> SpectrumSet:
        """The spectra of the maps, for the ``unlensed`` spectra lensed by ``pp``."""
        used = unlensed.only(request.names)
        residual = self.residual(pp)
        cache = None if request.caches is None else request.caches.setdefault(0, {})
        return lensed_spectra(used, residual, request.lmax, request.geometry, request.smooth, cache)

    def terms(self, unlensed: SpectrumSet, pp: Array) -> list[MapTerm]:
        """`lens` as terms for the covariance. An efficiency is taken as that of a Wiener filter."""
        removed = np.divide(pp - self.residual(pp), pp, out=np.zeros(len(pp)), where=pp > 0)
        return Filters(removed, removed * (1 - removed) * pp, None, {}).terms(pp, list(unlensed))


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
        self.survey = survey
        self._store = store
        self._matter = matter
        self._sky_to = fiducial
        self._map_noise = cache(survey.maps.for_filters)
        self._fixed_filters: dict[int, Filters] = {}

    def _fiducial(self) -> Sky:
        tracer = self.survey.tracer
        return self._sky_to(tracer.lmax + THEORY_CODE_MARGIN if tracer else 0)

    @cached_property
    def correlations(self) -> dict[str, Array]:
        """ρ_L from L=0 of each outside tracer, and under `TOGETHER` of all. Empty without any."""
        outside = self.survey.outside
        if isinstance(outside, dict):
            return correlations(outside, self._matter())
        return {} if outside is None else {TOGETHER: outside}

    @cached_property
    def pp_noise(self) -> Array | None:
        """N_L^φφ of the survey's own reconstruction, if it makes one."""
        tracer = self.survey.tracer
        if tracer is None:
            return None
        model = self._fiducial()
        rho = self.correlations.get(TOGETHER)
        curves = self._map_noise(len(model.unlensed["pp"]) - 1)
        description = {
            "kind": "reconstruction noise",
            "lmax": tracer.lmax,
            "estimator": vars(tracer),
            "noise": fingerprint({**curves, "rho": () if rho is None else rho}),
            "sky": fingerprint(model.unlensed),
        }

        def build() -> dict[str, Array]:
            return {"noise": tracer.noise(self.survey.maps, model, rho)}

        return self._store(description, build)["noise"]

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

    def lens(self, unlensed: SpectrumSet, pp: Array, request: Request) -> SpectrumSet:
        """As `ResidualLensing.lens`, on the full sky."""
        for_filters = [2 * field for field in filtered_fields(request.names)]
        used = unlensed.only(sorted({*request.names, *for_filters}))
        used = used.resized(used.lmax)
        terms = self.terms(used, pp, request.smooth)
        caches = request.caches if self.survey.fixed_filters else None
        return lens_terms(used, terms, request.lmax, request.smooth, caches)

    def terms(self, unlensed: SpectrumSet, pp: Array, smooth: bool = True) -> list[MapTerm]:
        """The lensed spectra whose sum is that of the delensed maps."""
        lmax = unlensed.lmax
        noise = self._map_noise(lmax)
        options = self.survey.te_filter, smooth, self.survey.remap_noise
        if not self.survey.fixed_filters:
            noise = {name: curve for name, curve in noise.items() if name in unlensed}
            filters = model_filters(unlensed, pp, noise, self.reconstruction, *options)
        elif lmax in self._fixed_filters:
            filters = self._fixed_filters[lmax]
        else:
            model = self._fiducial().unlensed
            spectra = SpectrumSet.of(model).resized(lmax)
            filters = model_filters(spectra, model["pp"], noise, self.reconstruction, *options)
            self._fixed_filters[lmax] = filters
        return filters.terms(pp, list(unlensed))


Maps = ResidualLensing | SurveyDelensing


@dataclass(frozen=True, eq=False)
class Delensing:
    """The ``maps`` of each of `CASES`, the ``case`` that a run is given, and any ``survey``."""

    maps: dict[str, Maps]
    case: str
    survey: Survey | None

    @classmethod
    def of(cls, delensed: Maps) -> "Delensing":
        """All three cases, given the maps of the delensed one."""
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
