"""`Delens`: lensed spectra deconvolved by (I + δK)⁻¹."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from ..base import checks
from ..base.types import LMIN, Array, Spectra
from ..errors import InputError
from ..lensing.engine import KernelEngine
from ..lensing.fixed import FixedDelenser
from ..lensing.kernel import LensingKernel
from ..lensing.physics import checked_potential
from ..models.model_files import model_from_files
from . import delensers
from .common import BIBTEX_FILE
from .faults import stops_on_bad_input
from .observed import ObservedSpectra
from .sources import Job, Point
from .spectra_theory import SpectraTheory, checked_amplitude, scaled_potential

#: Above this lmax, inverting a fixed kernel takes from tens of seconds to minutes.
_LAST_INVERTED_AT_START = 3000


class Delens(SpectraTheory):
    r"""
    CMB spectra delensed by inverting the lensing kernels \cite{Pal:2013delens,Challinor:2005jy}.
    """

    # A likelihood that must delens its data as we delens the theory may use our options, and
    # `lmax`, `is_fixed`, `fixed_model`, `fiducial_sky` and `undelensed`.

    bibtex_file = BIBTEX_FILE

    tail: str | dict[str, Any] | None
    observed: str | list | None
    observed_options: dict | None
    order: int | None

    @stops_on_bad_input
    def initialize(self) -> None:
        super().initialize()
        self.order = checks.checked_order(self.order)
        if not self.is_fixed and self.tail:
            raise InputError("tail is for a fixed potential. Remove it, or set potential.")
        self._observed = (
            ObservedSpectra(self.observed, self.observed_options) if self.observed else None
        )
        self._fixed_models: dict[str, Spectra] = {}

    def _parameter_defaults(self) -> dict[str, float]:
        return {"A_delens": 1.0}

    def _job(self) -> Job:
        return self._make_job(self.lmax, uses_lensed=True, uses_unlensed=not self.is_fixed)

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        if "delensed_Cl" in requirements:
            request = requirements["delensed_Cl"]
            self._add_request("delensed_Cl", request)
            if self._observed:
                self._observed.check_request(request.keys() - {"binned"})
        if "lensing_kernel" in requirements:
            self._add_kernel_request(requirements["lensing_kernel"] or {})
        return self._requirements()

    def _add_kernel_request(self, request: Any) -> None:
        if not isinstance(request, Mapping):
            raise InputError("Ask for lensing_kernel as in {lensing_kernel: {lmax: 2000}}.")
        for key, lmax in request.items():
            checks.checked_choice(key, "option of lensing_kernel:", ("lmax",))
            self.lmax = max(self.lmax, checks.checked_integer(lmax, "lmax", LMIN))

    def fixed_model(self, provider: Any) -> Spectra:
        """The fixed ``pp`` and unlensed tail: raw C_ℓ in μK² from ℓ=0."""
        key = repr((self.lmax, sorted(self._names), self._source.accuracy()))
        if key not in self._fixed_models:
            self._fixed_models[key] = model_from_files(
                None if self.potential == "fiducial" else self.potential,
                self.potential_convention,
                self.tail,
                self.lmax,
                lambda: self.fiducial_sky(provider, self.fiducial).unlensed,
            )
        return self._fixed_models[key]

    def _start(self, provider: Any) -> None:
        self._parameters.check_amplitude("A_delens")
        names = self._observed.available(self._names, self.lmax) if self._observed else self._names
        self._delensed = sorted(names)
        self._fixed = self._checked_fixed_model(provider) if self.is_fixed else None
        engine = None
        if self._fixed and (amplitude := self._parameters.fixed.get("A_delens")) is not None:
            pp = checked_potential(amplitude * self._fixed["pp"], self.lmax)
            store = self._disk.fetch if self._disk else None
            engine = KernelEngine(pp, self.lmax, self.lmax, self.sky, store)
        first = LensingKernel.from_engine(engine) if engine else None
        self._kernels = delensers.LatestKernel(self.lmax, self.sky, first)
        # A likelihood of bands lenses the result again, so it may never need the inverse.
        self._defers = (
            self._is_binned
            and self.lmax > _LAST_INVERTED_AT_START
            and self.is_fixed
            and self._parameters.fixed.get("A_delens") == 1
        )
        self._delenser = cache(lambda: self._choose_delenser(engine))
        if not self._defers:
            with self._judged_by_bands():
                self._delenser()

    def _checked_fixed_model(self, provider: Any) -> Spectra:
        model = self.fixed_model(provider)
        if missing := sorted(set(self._delensed) - {"bb"} - model.keys()):
            raise InputError(
                f"{self.tail or self.potential} holds no unlensed {' or '.join(missing)} to use "
                "above lmax. Set tail to a table that does, or do not ask for it."
            )
        checked_potential(model["pp"], self.lmax)
        return model

    def _choose_delenser(self, engine: KernelEngine | None) -> delensers.Delenser:
        if not self._delensed:
            return delensers.no_spectra
        if engine and self._fixed:
            fixed = FixedDelenser(engine, self._delensed, self._fixed, self.order)
            return delensers.WithFixedKernel(fixed)
        if self._observed:
            return delensers.WithExactKernel(self._kernels, self.order)
        return delensers.WithNewPotential(
            self.lmax, self.order, self.sky, self.smooth, not self.is_fixed
        )

    def _judged_by_bands(self) -> AbstractContextManager[None]:
        """Binned data average the noise from one ℓ to the next, and their likelihood judges it."""
        return checks.without_warnings("multiplies noise") if self._is_binned else nullcontext()

    def _compute(self, point: Point, values: dict[str, float], state: dict[str, Any]) -> Spectra:
        model = self._fixed or point.unlensed
        amplitude = checked_amplitude(values, "A_delens")
        state["pp"] = pp = scaled_potential(model["pp"], amplitude)
        lensed = {name: point.lensed[name] for name in self._delensed}
        if self._observed:
            lensed = self._observed.replace(lensed)
        elif point.fine_errors and self.order is None and self.sky == "full":
            # With A_delens = 0 nothing is amplified, and the spectra stay as they are.
            errors, share = point.fine_errors, min(amplitude, 1)
            lensed = {n: lensed[n][: len(errors[n])] - share * errors[n] for n in lensed}
        state["undelensed"] = lensed if self._defers else None
        return {} if self._defers else self._delens(lensed, pp, model)

    def _delens(self, lensed: Spectra, pp: Array, model: Spectra) -> Spectra:
        with self._judged_by_bands():
            spectra = self._delenser()(lensed, pp, model)
        return {name: spectra[name] for name in self._delensed}

    def undelensed(self) -> Spectra | None:
        """The point's lensed spectra, raw in μK², if delensing them is put off until asked for."""
        return self.current_state.get("undelensed")

    @stops_on_bad_input
    def get_delensed_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """The delensed spectra, indexed by ℓ from 0, with the arguments of ``get_Cl``."""
        state = self.current_state
        if (lensed := self.undelensed()) and self._fixed and not state["spectra"]:
            state["spectra"] = self._delens(lensed, state["pp"], self._fixed)
        return self._spectra(ell_factor, units)

    def get_lensing_kernel(self) -> LensingKernel:
        """The exact kernel of the potential in use, up to the highest lmax asked of `Delens`."""
        return self._kernels.of(self.current_state["pp"])
