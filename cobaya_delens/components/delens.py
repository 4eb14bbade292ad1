"""`Delens`: lensed spectra deconvolved by (I + δK)⁻¹."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.margins import SOLVE_MARGIN
from ..base.spectra import SpectrumSet, resized
from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.operator import Kernel
from ..lensing.kernel import LensingKernel
from ..lensing.solver import Solver, delensed_spectra
from ..models.model_files import model_from_files
from . import BIBTEX_FILE
from .common.theory import SpectraTheory, checked_amplitude
from .sources.base import Needs, Point
from .support.errors import stops_on_bad_input
from .support.observed import ObservedSpectra
from .support.serving import AS_CL
from .support.setups import DelensingSetup


class Delens(SpectraTheory):
    r"""
    CMB spectra delensed by inverting the lensing kernels \cite{Pal:2013delens,Challinor:2005jy}.
    """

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

    def _needs(self) -> Needs:
        return replace(super()._needs(), uses_lensed=True, uses_unlensed=not self.is_fixed)

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        if "delensed_Cl" in requirements:
            request = requirements["delensed_Cl"]
            self._add_request("delensed_Cl", request)
            if self._observed:
                self._observed.check_request(request.keys() - {"binned", AS_CL})
        if "lensing_kernel" in requirements:
            self._add_kernel_request(requirements["lensing_kernel"] or {})
        return self._requirements()

    def _add_kernel_request(self, request: Any) -> None:
        if not isinstance(request, Mapping):
            raise InputError("Ask for lensing_kernel as in {lensing_kernel: {lmax: 2000}}.")
        for key, lmax in request.items():
            checks.checked_choice(key, "option of lensing_kernel:", ("lmax",))
            self.lmax = max(self.lmax, checks.checked_multipole(lmax, "lmax"))

    def fixed_model(self, provider: Any) -> Spectra:
        """The fixed ``pp`` and unlensed tail: raw C_ℓ in μK² from ℓ=0. ``provider`` is not used."""
        key = repr((self.lmax, sorted(self._names), self._source.accuracy()))
        if key not in self._fixed_models:
            self._fixed_models[key] = model_from_files(
                None if self.potential == "fiducial" else self.potential,
                self.potential_convention,
                self.tail,
                self.lmax,
                lambda: self._fiducial_sky().unlensed,
            )
        return self._fixed_models[key]

    def _start(self) -> None:
        self._parameters.check_amplitude("A_delens")
        names = self._observed.available(self._names, self.lmax) if self._observed else self._names
        self._delensed = sorted(names)
        self._fixed = self._checked_fixed_model() if self.is_fixed else None
        self._kernel: LensingKernel | None = None
        amplitude = self._parameters.fixed.get("A_delens")
        if self._fixed and amplitude is not None:
            physics.checked_potential(amplitude * self._fixed["pp"], self.lmax)
        # `smooth` applies only to theory spectra, and only if the kernel changes between steps.
        is_constant = self.is_fixed and amplitude is not None
        self._is_smooth = self.smooth and not self._observed and not is_constant
        # A likelihood of bands lenses our result again, so it can use the lensed spectra directly.
        self._solves_on_demand = (
            self._is_binned and self.is_fixed and amplitude == 1 and not self._observed
        )

    def _checked_fixed_model(self) -> Spectra:
        model = self.fixed_model(self.provider)
        if missing := sorted(set(self._delensed) - {"bb"} - model.keys()):
            raise InputError(
                f"{self.tail or self.potential} holds no unlensed {' or '.join(missing)} to use "
                "above lmax. Set tail to a table that does, or do not ask for it."
            )
        physics.checked_potential(model["pp"], self.lmax)
        return model

    def _compute(
        self, point: Point, values: dict[str, float], state: dict[str, Any]
    ) -> SpectraLike:
        amplitude = checked_amplitude(values, "A_delens")
        state["pp"] = pp = physics.scaled_potential(
            self._fixed["pp"] if self._fixed else point.pp, amplitude
        )
        # Files may lack the spectra that were not asked for.
        has_files = self._observed or self.tail or (self.is_fixed and self.potential != "fiducial")
        names = self._delensed if has_files else sorted(self._names_served(point))
        lensed = point.lensed.only(names).resized(self.lmax)
        if self._observed:
            lensed = self._observed.in_place_of(lensed)
        state["pending"] = lensed if self._solves_on_demand else None
        if self._solves_on_demand or not lensed:
            return {}
        tail: SpectraLike = self._fixed or point.unlensed
        if self.is_fixed or self._observed:
            delensed = self._delens(lensed, pp, tail)
        else:
            delensed, tail = self._remove_current_potential(point, lensed, amplitude)
        if not self._stands_in_for_cl:
            return delensed
        return _continued(delensed.resized(self.lmax), tail, self._last_served(point))

    def _delens(self, lensed: SpectrumSet, pp: Array, tail: SpectraLike) -> SpectrumSet:
        lensed = physics.checked_lensed(lensed, self.lmax)
        delensed = delensed_spectra(lensed, tail, pp, self.order, self.sky, self._is_smooth)
        self._warn_if_ill_posed(pp)
        return delensed

    def _warn_if_ill_posed(self, pp: Array) -> None:
        # Bands average over the noise of single multipoles, and their likelihood checks them.
        if not self._is_binned:
            physics.warn_if_ill_posed(pp, self.lmax)

    def _remove_current_potential(
        self, point: Point, lensed: SpectrumSet, amplitude: float
    ) -> tuple[SpectrumSet, SpectrumSet]:
        """Remove A times a point's own potential, where its unlensed spectra C are known.

        The solve would amplify the errors of the code's own lensing, as it does noise. So it is
        given our lensing of C, and the difference from the code's is added back as A falls to 0:

            (I + δK_A)⁻¹ (I + δK_1) C + max(1 − A, 0) [C̃_code − (I + δK_1) C].

        The tail that was used comes second.
        """
        unlensed = point.unlensed.only(lensed)
        pp = amplitude * point.pp
        is_exact = self.order is None and self.sky == "full"
        if is_exact:
            self._check_code_once(point, "delensed_Cl follows its unlensed spectra")
        if amplitude == 1:  # the formula gives C
            return (unlensed if is_exact else self._delens(lensed, pp, unlensed)), unlensed
        ours = point.lensed_by_us(lensed, unlensed.lmax, smooth=False)
        # The answer to first order in the potential serves as the tail and as the first guess.
        estimate = ours.with_rows(ours.rows + amplitude * (unlensed.rows - ours.rows))
        if not is_exact:
            return self._delens(lensed, pp, estimate), estimate
        kernel = Kernel(pp, min(self.lmax + SOLVE_MARGIN, ours.lmax), ours.lmax)
        solved = Solver(kernel, smooth=self.smooth).solve(
            ours.resized(kernel.lmax), estimate, estimate
        )
        self._warn_if_ill_posed(pp)
        offset = max(1 - amplitude, 0) * (lensed.rows - ours.resized(self.lmax).rows)
        return lensed.with_rows(solved.resized(self.lmax).rows + offset), estimate

    def get_delensing_setup(self) -> DelensingSetup:
        """For a likelihood that must delens its data as the theory is delensed here."""
        return DelensingSetup(
            self.lmax,
            self.sky,
            self.fiducial,
            not self.observed and self.order is None,
            self.fixed_model(None) if self.is_fixed else None,
            self._camb_at,
            self._mock,
        )

    def get_pending_lensed_spectra(self) -> SpectrumSet | None:
        """The point's lensed spectra, raw in μK², if they are delensed only when asked for."""
        return self.current_state.get("pending")

    pending_lensed_spectra = get_pending_lensed_spectra

    @stops_on_bad_input
    def get_delensed_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """The delensed spectra, indexed by ℓ from 0, with the arguments of ``get_Cl``."""
        state = self.current_state
        if (lensed := self.pending_lensed_spectra()) and self._fixed and not state["spectra"]:
            state["spectra"] = self._delens(lensed, state["pp"], self._fixed)
        return self._spectra(ell_factor, units)

    def get_lensing_kernel(self) -> LensingKernel:
        """The exact kernel of the potential in use, up to the highest lmax asked of `Delens`."""
        # Only the latest is kept: with its factorised matrices, one per point would fill memory.
        pp = self.current_state["pp"]
        if self._kernel is None or not np.array_equal(self._kernel.pp, pp):
            self._kernel = LensingKernel(pp, self.lmax, sky=self.sky)
        return self._kernel


def _continued(delensed: SpectrumSet, tail: SpectraLike, last: int) -> Spectra:
    """Delensed spectra up to ``last``. Above their end, the solve takes them to be the tail."""
    continued = {}
    for name, values in delensed.items():
        continued[name] = resized(np.asarray(tail.get(name, ()), dtype=float), last, 0)
        continued[name][: len(values)] = values
    return continued
