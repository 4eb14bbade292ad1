"""`Delens`: lensed spectra deconvolved by (I + δK)⁻¹."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import LMIN, Array, Spectra
from ..errors import InputError
from ..files.cache import DiskCache
from ..lensing.engine import KernelEngine
from ..lensing.fixed import FixedDelenser
from ..lensing.kernel import LensingKernel
from ..lensing.physics import checked_potential
from ..lensing.transform import delens
from ..models.cosmology import resolve_parameters
from ..models.model_files import model_from_files
from .boltzmann import MARGIN, Boltzmann
from .common import BIBTEX_FILE, stops_on_bad_input
from .observed import ObservedSpectra
from .spectra_theory import SpectraTheory

#: Twice the documented accuracy for unusual cosmologies.
_SELF_CHECK_TOLERANCE = 2e-3


class Delens(SpectraTheory):
    r"""
    CMB spectra delensed by inverting the lensing kernels \cite{Pal:2013delens,Challinor:2005jy}.
    """

    bibtex_file = BIBTEX_FILE
    _amplitude_name = "A_delens"
    _at_resume_prefer_new = ["version", "speed", "cache", "cache_dir", "cache_size_gb"]  # noqa: RUF012

    potential: str | None
    potential_convention: str | None
    fiducial: str | dict | None
    tail: str | None
    observed: str | list | None
    observed_options: dict | None
    order: int | None
    cache: bool
    cache_dir: str | None
    cache_size_gb: float | None

    @stops_on_bad_input
    def initialize(self) -> None:
        super().initialize()
        self.order = checks.checked_order(self.order)
        resolve_parameters(self.fiducial)
        self.is_fixed = self.potential not in (None, "current")
        if not self.is_fixed and self.tail:
            raise InputError("tail is for a fixed potential. Remove it, or set potential.")
        if self.cache_size_gb is not None:
            checks.checked_number(self.cache_size_gb, "cache_size_gb", 1e-6)
        self._disk = DiskCache(self.cache_dir, self.cache_size_gb) if self.cache else None
        self._observed = (
            ObservedSpectra(self.observed, self.observed_options) if self.observed else None
        )
        self._models: dict[str, Spectra] = {}
        self._kernel: LensingKernel | None = None
        self._delenser: FixedDelenser | None = None
        self._has_warned = False

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> dict[str, Any] | None:
        super().must_provide(**requirements)
        if "delensed_Cl" in requirements:
            request = requirements["delensed_Cl"]
            self._add_request("delensed_Cl", request)
            if self._observed:
                self._observed.check_request(request)
        if "lensing_kernel" in requirements:
            self._add_kernel_request(requirements["lensing_kernel"] or {})
        return self._requirements()

    def _add_kernel_request(self, request: Any) -> None:
        if not isinstance(request, Mapping):
            raise InputError("Ask for lensing_kernel as in {lensing_kernel: {lmax: 2000}}.")
        for key, lmax in request.items():
            checks.checked_choice(key, "option of lensing_kernel:", ("lmax",))
            self.lmax = max(self.lmax, checks.checked_integer(lmax, "lmax", LMIN))

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self._observed:
            self._names = self._observed.available(self._names, self.lmax)
        self._kernel = self._delenser = None
        if not self.is_fixed:
            if self._boltzmann.lenses_coarsely():
                self.log.warning(
                    "CAMB 1's own lensing is coarse, which leaves 2%% of lensed BB and an error of "
                    "1e-3 in delensed TT. Set Accuracy.LensingBoost: 2 under camb's extra_args."
                )
            return
        self._model = self.fixed_model(provider)
        if missing := sorted(self._names - {"bb"} - self._model.keys()):
            raise InputError(
                f"{self.tail or self.potential} holds no unlensed {' or '.join(missing)} to use "
                "above lmax. Set tail to a table that does, or do not ask for it."
            )
        constants = provider.model.parameterization.constant_params()
        if self._amplitude_name not in self.input_params or self._amplitude_name in constants:
            pp = checked_potential(self._amplitude(constants) * self._model["pp"], self.lmax)
            store = self._disk.fetch if self._disk else None
            engine = KernelEngine(pp, self.lmax, self.lmax, self.sky, store)
            self._kernel = LensingKernel.from_engine(engine)
            if self._names:
                names = sorted(self._names)
                self._delenser = FixedDelenser(engine, names, self._model, self.order)

    def fixed_model(self, provider: Any) -> Spectra:
        """The fixed ``pp`` and unlensed tail: raw C_ℓ in μK² from ℓ=0."""
        key = repr((self.lmax, sorted(self._names), Boltzmann(provider).accuracy()))
        if key not in self._models:
            self._models[key] = model_from_files(
                None if self.potential == "fiducial" else self.potential,
                self.potential_convention,
                self.tail,
                self.lmax,
                lambda: self.fiducial_sky(provider, self.fiducial).unlensed,
            )
        return self._models[key]

    @stops_on_bad_input
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        sky, amplitude = self._boltzmann.sky(), self._amplitude(params)
        model = self._model if self.is_fixed else sky.unlensed
        state["pp"] = pp = amplitude * model["pp"]
        lensed = {name: sky.lensed[name] for name in sorted(self._names)}
        if self._observed:
            lensed = self._observed.replace(lensed)
        if not lensed:
            spectra = {}
        elif self._delenser:
            spectra = self._delenser.delens(lensed)
        elif self._observed:
            spectra = self._kernel_of(pp).delens(lensed, tail=model, order=self.order)
        else:
            # Unless all lensing is undone, the unlensed tail is no match for the result; solving
            # into the margin keeps most of the mismatch out of the range that was asked for.
            lmax = self.lmax + (0 if self.is_fixed or amplitude == 1 else MARGIN)
            spectra = delens(
                lensed,
                pp,
                tail=model,
                lmax=lmax,
                order=self.order,
                sky=self.sky,
                smooth=self.smooth,
            )
            if not self.is_fixed and amplitude == 1:
                self._check_against_unlensed(spectra, model)
        self._keep(state, spectra)

    def _check_against_unlensed(self, delensed: Spectra, unlensed: Spectra) -> None:
        """Warn, once, if the result is not the unlensed spectrum where it ought to be."""
        if self._has_warned or self.order is not None or self.sky != "full":
            return
        for name in sorted(self._names & {"tt", "ee"}):
            used = slice(LMIN, self.lmax + 1)
            error = np.abs(delensed[name][used] / unlensed[name][used] - 1)
            if error.max() > _SELF_CHECK_TOLERANCE:
                self._has_warned = True
                self.log.warning(
                    "Delensed %s is off the Boltzmann code's unlensed spectrum by up to %.1e, from "
                    "ℓ=%d on. Lower lmax; or set smooth: False, with CAMB's AccurateBB.",
                    name.upper(),
                    error.max(),
                    LMIN + np.argmax(error > _SELF_CHECK_TOLERANCE),
                )
                return

    def _kernel_of(self, pp: Array) -> LensingKernel:
        """Only the latest kernel is kept: one in each cached state would fill the memory."""
        if self._kernel is None or not np.array_equal(self._kernel.pp, pp):
            self._kernel = LensingKernel(pp, self.lmax, sky=self.sky)
        return self._kernel

    def get_delensed_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """The delensed spectra, indexed by ℓ from 0, with the arguments of ``get_Cl``."""
        return self._spectra(ell_factor, units)

    def get_lensing_kernel(self) -> LensingKernel:
        """The exact kernel of the potential in use, up to the highest lmax asked of `Delens`."""
        return self._kernel_of(self.current_state["pp"])
