"""The base of the theories that turn a theory code's spectra into others."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.theory import Theory

from ..base import checks
from ..base.channels import sources_of
from ..base.physics import checked_potential
from ..base.types import LMIN, Array, Spectra
from ..base.units import from_firas_muk2, potential_factor, to_dl
from ..errors import InputError
from ..files.cache import DiskCache
from ..models.cosmology import Sky, default_accuracy, resolve_parameters, stored_camb_sky
from .common import Released
from .faults import SetupError, rejects_bad_points, stops_on_bad_input
from .feed import refuse_displaced_feeds
from .parameters import OwnParameters
from .serving import CODE_CL, rename_code_cl, serves_cl
from .sources import Job, Point, Source, choose_source, own_lensing
from .surroundings import calling_model

#: A request for binned data includes this many multipoles above them, which a model may fill.
_BINNED_EDGE = 200
#: Up to ℓ=3000, a theory code's own lensing is better than this even for unusual cosmologies.
_SELF_CHECK_TOLERANCE = 2e-3


class SpectraTheory(Released, Theory):
    """Gathers requests for spectra, and hands the results out in ``get_Cl``'s forms.

    ``lmax`` is the highest that was asked for, or 0 while nothing is.
    """

    _at_resume_prefer_new = ["version", "speed", "cache", "cache_dir", "cache_size_gb"]  # noqa: RUF012

    #: Marks the theories that take their spectra from the run's code, and never from each other.
    reads_spectra: ClassVar[bool] = True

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
        self._needed: dict[str, int] = {}
        self._is_asked, self._is_binned = False, True
        self._is_checked = False
        self._model: Any = None
        self._skies: dict[str, Sky] = {}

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

    def _parameter_defaults(self) -> dict[str, float]:
        """The theory's own parameters, each with the value at which it changes nothing."""
        raise NotImplementedError

    def _job(self) -> Job:
        raise NotImplementedError

    def _start(self, provider: Any) -> None:
        """Get ready to compute; called again after each ``add_requirements``."""
        raise NotImplementedError

    def _compute(self, point: Point, values: dict[str, float], state: dict[str, Any]) -> Spectra:
        """Raw C_ℓ in FIRAS μK² from ℓ=0 to at least lmax, for the parameters' ``values``."""
        raise NotImplementedError

    @stops_on_bad_input
    def get_can_support_params(self) -> list[str]:
        # This is Cobaya's last call before it lists what each component can provide.
        if serves_cl(self):
            rename_code_cl(calling_model(self))
        return list(self._parameter_defaults())

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        if (model := calling_model(self)) is not self._model:
            self._model = model
            self._source: Source = choose_source(model)
            self._parameters = OwnParameters(self, model, self._parameter_defaults())
            self._parameters.refuse_shared(self._source.components())

    def get_requirements(self) -> dict[str, Any]:
        """No product until something is asked of us, or `post` would run the code for nothing.

        Cobaya refuses a component that depends on nothing, so a parameter of the code stands in.
        """
        requirements = dict.fromkeys(super().get_requirements())
        if self._model is not None:
            codes = (*self._source.components(), *self._model.theory.values())
            used = (name for code in codes for name in code.input_params)
            requirements.update(dict.fromkeys([*used][:1]))
        return requirements

    def _requirements(self) -> dict[str, Any]:
        """What `must_provide` returns, once the request has been taken in."""
        self._is_asked = True
        own = dict.fromkeys(self._parameters.required)
        of_code = self._source.requirements(self._job()) if self.lmax else {}
        if "Cl" in of_code and any(map(serves_cl, self._model.theory.values())):
            of_code[CODE_CL] = of_code.pop("Cl")
        return {**own, **of_code}

    def _add_request(self, product: str, request: Any, extra: tuple[str, ...] = ()) -> None:
        """Take in a request such as {"tt": 2500}, which may also name the spectra ``extra``."""
        if not isinstance(request, Mapping) or not request.keys() - {"binned"}:
            raise InputError(
                f"Ask for {product} with spectra and their lmax, as in {{{product}: {{tt: 2500}}}}."
            )
        request = dict(request)
        is_binned = bool(request.pop("binned", False))
        self._is_binned &= is_binned
        for key, value in request.items():
            name = "te" if str(key).lower() == "et" else str(key).lower()
            if name not in extra:
                self._names.update(sources_of(*checks.checked_names([name])))
            lmax = checks.checked_integer(value, f"lmax of {key}", LMIN)
            self.lmax = max(self.lmax, lmax)
            self._needed[name] = max(self._needed.get(name, 0), lmax - _BINNED_EDGE * is_binned)

    def _make_job(self, lmax: int, *, uses_lensed: bool, uses_unlensed: bool) -> Job:
        return Job(
            frozenset(self._names),
            lmax,
            dict(self._needed),
            uses_lensed,
            uses_unlensed,
            self.smooth,
            lambda: self.fiducial_sky(self.provider, self.fiducial),
        )

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self.lmax:
            self._parameters.declare_dependence()
            self._source.start(self._job(), self.log)
            self._start(provider)
        elif self._is_asked:
            raise InputError(
                f"No likelihood asks {self.get_name()} for anything with an lmax, so give the "
                "request a size, as in {lensing_kernel: {lmax: 2000}}."
            )

    def fiducial_sky(self, provider: Any, parameters: Any, least_lmax: int = 0) -> Sky:
        """CAMB's spectra at fixed parameters, with the precision and range of the run's own."""
        lmax = max(self._source.fiducial_lmax(self._job()), least_lmax)
        accuracy = self._source.accuracy() or default_accuracy(lmax)
        if (key := repr((resolve_parameters(parameters), lmax, accuracy))) not in self._skies:
            try:
                self._skies[key] = stored_camb_sky(parameters, lmax, accuracy, self._disk)
            except InputError as error:
                raise SetupError(str(error)) from None
        return self._skies[key]

    @rejects_bad_points
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        if not self.lmax:
            self._check_idle()
            return
        point = self._source.point()
        self._charge_reading_to_code()
        spectra = self._compute(point, self._parameters.values(self.provider), state)
        state["spectra"] = {name: spectra[name][: self.lmax + 1] for name in sorted(spectra)}
        state["temperature_ratio"] = point.temperature_ratio
        for name, values in state["spectra"].items():
            checks.check_finite(values, f"The result for {name}")

    def _charge_reading_to_code(self) -> None:
        """A point is read once per run of the code. Counting that as ours would hide our speed."""
        code = next(iter(self._source.components()), None)
        if self.timer and code and code.timer:
            # Cobaya leaves each component's first call out of its mean.
            code.timer.time_sum += self.timer.time_from_start() * (self.timer.n > 0)
            self.timer.start()

    def _check_code_once(self, point: Point, consequence: str) -> None:
        """Warn if the code's lensed spectra are not its unlensed ones, lensed by its potential."""
        if self._is_checked or point.offset:
            return
        self._is_checked = True
        for name in sorted(self._names & {"tt", "ee"} & point.lensed.keys()):
            lmax = min(self.lmax, len(point.lensed[name]) - 1)
            ours = own_lensing(point.unlensed, [name], lmax, smooth=True)
            error = np.abs(ours[name][LMIN:] / point.lensed[name][LMIN : lmax + 1] - 1)
            if error.max() > _SELF_CHECK_TOLERANCE:
                checks.warn(
                    f"The theory code's lensed {name.upper()} is up to {error.max():.1e} off its "
                    f"unlensed one lensed by its pp, at ℓ={LMIN + error.argmax()}, so "
                    f"{consequence}. At high ℓ that is the error of its own lensing, which "
                    "CAMB's AccurateBB or CLASS's accurate_lensing removes."
                )
                return

    def _check_idle(self) -> None:
        """Being unused is ordinary before ``add_requirements``, but not beside a likelihood."""
        likelihoods = self._model.likelihood.values()
        if not all(isinstance(each, AbsorbUnusedParamsLikelihood) for each in likelihoods):
            raise SetupError(
                f"No likelihood asks {self.get_name()} for anything, so it has no effect. Remove "
                "it, or add a likelihood that does; cobaya_delens.Feed adapts any."
            )

    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """Our products have getters, and are not stored under their names."""
        getter = getattr(self, f"get_{result_name}", None)
        return getter(**kwargs) if getter else super().get_result(result_name, **kwargs)

    @stops_on_bad_input
    def _spectra(self, ell_factor: bool, units: str) -> Spectra:
        """New arrays, since Cobaya keeps the state for reuse."""
        state, ell = self.current_state, np.arange(self.lmax + 1)
        if "spectra" not in state:
            raise InputError("Nothing was computed. Ask with add_requirements, then evaluate.")
        factor = from_firas_muk2(units, state["temperature_ratio"])
        spectra = {}
        for name, values in state["spectra"].items():
            if name == "pp":
                spectra[name] = values * (
                    potential_factor(ell, "deflection_dl") if ell_factor else 1
                )
            else:
                spectra[name] = factor * (to_dl(values) if ell_factor else values)
        if "te" in spectra:
            spectra["et"] = spectra["te"].copy()
        return {"ell": ell, **spectra}


def checked_amplitude(values: Mapping[str, float], name: str) -> float:
    """A parameter that scales a power spectrum, and so cannot be negative."""
    return checks.checked_number(float(values[name]), name)


def scaled_potential(pp: Array, amplitude: float) -> Array:
    """``amplitude`` × ``pp``, if we can lens with that. Its form was confirmed by the source."""
    try:
        return checked_potential(amplitude * pp, LMIN)
    except InputError as error:
        cause, _, _ = str(error).partition(": it seems")
        raise InputError(f"{cause.rstrip('.')}.") from None
