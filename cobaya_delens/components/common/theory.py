"""The base class of `Delens` and `PartialLensing`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.theory import Theory
from cobaya.tools import str_to_list

from ...base import checks
from ...base.channels import sources_of
from ...base.margins import BAND_MARGIN
from ...base.spectra import Sky
from ...base.types import LMIN, Arrays, Spectra, SpectraLike
from ...base.units import from_firas_muk2
from ...errors import InputError, warn
from ...files.cache import DiskCache
from ...models.cosmology import CODES_IN_USE, default_accuracy, resolve_parameters, stored_camb_sky
from ..sources import Source, choose_source
from ..sources.base import Needs, Point
from ..sources.surrogate import outputs_of
from ..support.cobaya_internals import (
    calling_model,
    declare_dependence,
    forget_camb_transfers,
    is_camb,
    keep_input,
    kept_requests,
    may_change_on_resume,
    move_elapsed_time,
)
from ..support.errors import SetupError, rejects_bad_points, stops_on_bad_input
from ..support.parameters import OwnParameters
from ..support.provider import refuse_displaced_feeds
from ..support.resume import ResumesOlderChains
from ..support.serving import (
    AS_CL,
    CODE_CL,
    ReadsSpectra,
    alias_code_cl,
    in_form_of_get_cl,
    serves_cl,
)
from .mock import Mock, mock_point
from .twin import codes_of

#: Up to ℓ=3000, a theory code's own lensing is better than this even for unusual cosmologies.
_SELF_CHECK_TOLERANCE = 2e-3


@may_change_on_resume("speed", "cache", "cache_dir", "cache_size_gb")
class SpectraTheory(ReadsSpectra, ResumesOlderChains, Theory):
    """Gathers requests for spectra, and returns the results in all the forms of ``get_Cl``.

    ``lmax`` is the highest that was asked for, or 0 if nothing has been.
    """

    potential: str | dict[str, Any] | None
    potential_convention: str | None
    fiducial: str | dict | None
    sky: str
    smooth: bool
    cache: bool
    cache_dir: str | None
    cache_size_gb: float | None

    def initialize(self) -> None:
        checks.is_flat(self.sky)
        resolve_parameters(self.fiducial)
        if self.cache_size_gb is not None:
            checks.checked_number(self.cache_size_gb, "cache_size_gb", 1e-6)
        self._disk = DiskCache(self.cache_dir, self.cache_size_gb) if self.cache else None
        self.lmax = 0
        self._names: set[str] = set()
        self._required_lmax: dict[str, int] = {}
        self._is_asked = False
        self._is_binned = True
        self._is_checked = False
        self._model: Any = None
        self._skies: dict[str, Sky] = {}
        self._mocks: dict[str, Mock[Point]] = {}
        #: Whether a likelihood takes our spectra for the code's, and which products we serve.
        self._stands_in_for_cl = False
        self._served: list[str] = []

    @property
    def is_fixed(self) -> bool:
        """Whether the potential is a fixed one, and not each point's own."""
        return self.potential not in (None, "current")

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        refuse_displaced_feeds()
        return super().get_modified_defaults(defaults, input_options)

    def source_in(self, model: Any) -> Source:
        """How this theory reads the code of a model: the run's own, or that of a mock."""
        return choose_source(model)

    def _parameter_defaults(self) -> dict[str, float]:
        """The theory's own parameters, each with the value at which it changes nothing."""
        raise NotImplementedError

    def _needs(self) -> Needs:
        """What is needed from the theory code for the requests so far. Subclasses refine it."""
        names = frozenset(self._names)
        required = dict(self._required_lmax)
        return Needs(names, self.lmax, required, self.smooth, self._fiducial_sky)

    def _fiducial_sky(self, least_lmax: int = 0) -> Sky:
        return self.fiducial_sky(None, self.fiducial, least_lmax)

    def _start(self) -> None:
        """Get ready to compute; called again after each ``add_requirements``."""
        raise NotImplementedError

    def _compute(
        self, point: Point, values: dict[str, float], state: dict[str, Any]
    ) -> SpectraLike:
        """Raw C_ℓ in FIRAS μK² from ℓ=0 to at least lmax, for the parameters' ``values``.

        What is returned up to `_last_served` is served.
        """
        raise NotImplementedError

    @stops_on_bad_input
    def get_can_support_params(self) -> list[str]:
        # This is Cobaya's last call before it lists what each component can provide.
        if serves_cl(self):
            self._served = alias_code_cl(calling_model(self))
            chosen = str_to_list(getattr(self, "provides", []))
            self.provides: Any = list(dict.fromkeys([*chosen, *self._served]))
        return list(self._parameter_defaults())

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        if (model := calling_model(self)) is not self._model:
            self._model = model
            keep_input(model)
            self._source = self.source_in(model)
            self._parameters = OwnParameters(self, model, self._parameter_defaults())
            self._parameters.refuse_shared(self._source.components())

    def get_requirements(self) -> dict[str, Any]:
        """Require no spectra until a likelihood asks for ours, or `post` would rerun CAMB.

        Cobaya refuses a component that depends on nothing, so one of the code's parameters is
        required.
        """
        requirements = dict.fromkeys(super().get_requirements())
        if self._model is not None:
            codes = (*self._source.components(), *self._model.theory.values())
            used = (name for code in codes for name in code.input_params)
            requirements.update(dict.fromkeys([*used][:1]))
        return requirements

    def _requirements(self) -> dict[str, Any]:
        """What `must_provide` returns, once the request has been recorded."""
        self._is_asked = True
        own = dict.fromkeys(self._parameters.required)
        of_code = self._source.requirements(self._needs()) if self.lmax else {}
        if "Cl" in of_code and any(map(serves_cl, self._model.theory.values())):
            of_code[CODE_CL] = of_code.pop("Cl")
        return {**own, **of_code}

    def _add_request(self, product: str, request: Any, extra: tuple[str, ...] = ()) -> None:
        """Record a request such as {"tt": 2500}, which may also name the spectra ``extra``."""
        if not isinstance(request, Mapping) or not request.keys() - {"binned", AS_CL}:
            raise InputError(
                f"Ask for {product} with spectra and their lmax, as in {{{product}: {{tt: 2500}}}}."
            )
        request = dict(request)
        is_binned = bool(request.pop("binned", False))
        self._is_binned &= is_binned
        self._stands_in_for_cl |= request.pop(AS_CL, False) and self._source.is_boltzmann_code
        for key, value in request.items():
            name = "te" if str(key).lower() == "et" else str(key).lower()
            if name not in extra:
                self._names.update(sources_of(*checks.checked_names([name])))
            lmax = checks.checked_multipole(value, f"lmax of {key}")
            self.lmax = max(self.lmax, lmax)
            required = lmax - BAND_MARGIN if is_binned else lmax
            self._required_lmax[name] = max(self._required_lmax.get(name, 0), required)

    def _names_served(self, point: Point) -> set[str]:
        """camb returns all its spectra whichever are asked for, and likelihoods rely on that."""
        return self._names | (point.unlensed.keys() if self._stands_in_for_cl else set())

    def _last_served(self, point: Point) -> int:
        """The last ℓ of our results. Likelihoods also read camb's further than they ask."""
        return max(self.lmax, point.last_of_code) if self._stands_in_for_cl else self.lmax

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        for code in filter(is_camb, self._model.theory.values()):
            CODES_IN_USE[code] = forget_camb_transfers
        if self.lmax:
            declare_dependence(self._model, self, self._parameters.required)
            self._source.start(self._needs(), self.log)
            self._start()
        elif self._is_asked:
            raise InputError(
                f"No likelihood asks {self.get_name()} for anything with an lmax, so give the "
                "request a size, as in {lensing_kernel: {lmax: 2000}}."
            )

    def fiducial_sky(self, provider: Any, parameters: Any, least_lmax: int = 0) -> Sky:
        """CAMB's spectra at fixed parameters, with the precision and range of the run's own.

        ``provider`` is not needed, and is kept for the likelihoods that pass it.
        """
        lmax = max(self._source.fiducial_lmax(self._needs()), least_lmax)
        accuracy = self._source.accuracy() or default_accuracy(lmax)
        arguments = {**accuracy, **resolve_parameters(parameters)}
        if (key := repr((sorted(arguments.items()), lmax))) not in self._skies:
            try:
                self._skies[key] = stored_camb_sky(parameters, lmax, accuracy, self._disk)
            except InputError as error:
                raise SetupError(str(error)) from None
        return self._skies[key]

    def _requests_so_far(self) -> int:
        """It grows with each ``add_requirements``, which may change the code's precision."""
        return sum(len(kept_requests(code)) for code in codes_of(self._model))

    def _mock(self, fiducial: Any, **own_values: float) -> Mock[Point]:
        """What the run's own theory code gives at the ``fiducial`` cosmology."""
        key = repr((fiducial, own_values, self._requests_so_far()))
        if key not in self._mocks:
            values = {**self._parameter_defaults(), **own_values}
            self._mocks[key] = mock_point(
                self._model, self, fiducial, values, self._needs(), self._camb_at
            )
        return self._mocks[key]

    def _camb_at(self, cosmology: Any) -> Sky:
        return self.fiducial_sky(None, cosmology)

    def code_outputs(self) -> Arrays:
        """For `fit`: what was read from the code at the current point, as a surrogate's outputs."""
        if not self.lmax:
            return {}
        point = self._source.point()
        last = point.last_of_code or min(
            self.lmax, point.lensed.lmax if point.lensed else self.lmax
        )
        return {**outputs_of(point), "code/last": np.array([last], dtype=float)}

    def parameters_of_code(self) -> list[str]:
        """For `fit`: those of our own parameters on which the `code_outputs` depend."""
        return []

    def matter_options(self) -> dict[str, Any] | None:
        """For `fit`: the options of ``potential: matter``, if that is used."""
        return None

    def true_point(self, fiducial: Any) -> Point:
        """A mock's sky: what the run's own theory code gives at the ``fiducial`` cosmology."""
        return self._mock(fiducial).sky

    def mock_is_plain_camb(self, fiducial: Any) -> bool:
        """Whether `true_point` is CAMB's at the fiducial alone, as it was up to release 1.1."""
        return not self._mock(fiducial).corrections

    makes_mocks_as_released = mock_is_plain_camb  # its name in release 1.2

    @rejects_bad_points
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        if not self.lmax:
            self._refuse_if_unused()
            return
        point = self._source.point()
        # A point is read once per run of the code. Timed as ours, it would make A_lens look slow.
        move_elapsed_time(self, self._source.components()[0])
        spectra = self._compute(point, self._parameters.values(self.provider), state)
        state["last"] = last = min(
            [self._last_served(point), *(len(c) - 1 for c in spectra.values())]
        )
        state["spectra"] = {name: spectra[name][: last + 1] for name in sorted(spectra)}
        state["temperature_ratio"] = point.temperature_ratio
        for name, values in state["spectra"].items():
            checks.check_finite(values, f"The result for {name}")

    def _check_code_once(self, point: Point, consequence: str) -> None:
        """Warn if the code's lensed spectra are not its unlensed ones, lensed by its potential."""
        if self._is_checked or point.offset:
            return
        self._is_checked = True
        for name in sorted(self._names & {"tt", "ee"} & point.lensed.keys()):
            lmax = min(self.lmax, len(point.lensed[name]) - 1)
            ours = point.lensed_by_us([name], lmax, smooth=True)
            error = np.abs(ours[name][LMIN:] / point.lensed[name][LMIN : lmax + 1] - 1)
            if error.max() > _SELF_CHECK_TOLERANCE:
                return warn(
                    "the code's own lensing",
                    f"The theory code's lensed {name.upper()} is up to {error.max():.1e} off its "
                    f"unlensed one lensed by its pp, at ℓ={LMIN + error.argmax()}, so "
                    f"{consequence}. At high ℓ that is the error of its own lensing, which "
                    "CAMB's AccurateBB or CLASS's accurate_lensing removes.",
                )

    def _refuse_if_unused(self) -> None:
        """Raise if the run has a real likelihood, and none uses this theory."""
        likelihoods = self._model.likelihood.values()
        if not all(isinstance(each, AbsorbUnusedParamsLikelihood) for each in likelihoods):
            raise SetupError(
                f"No likelihood asks {self.get_name()} for anything, so it has no effect. Remove "
                "it, or add a likelihood that does; cobaya_delens.Feed adapts any."
            )

    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """A product by its name. Ours come from their getters, and not from the state."""
        getter = getattr(self, f"get_{result_name}", None)
        return getter(**kwargs) if getter else super().get_result(result_name, **kwargs)

    @stops_on_bad_input
    def _spectra(self, ell_factor: bool, units: str) -> Spectra:
        """The current spectra as new arrays, so that a likelihood cannot change the cached ones."""
        state = self.current_state
        if "spectra" not in state:
            raise InputError("Nothing was computed. Ask with add_requirements, then evaluate.")
        factor = from_firas_muk2(units, state["temperature_ratio"])
        return in_form_of_get_cl(state["spectra"], state["last"], factor, ell_factor)


def checked_amplitude(values: Mapping[str, float], name: str) -> float:
    """A parameter that scales a power spectrum, and so cannot be negative."""
    return checks.checked_number(float(values[name]), name)
