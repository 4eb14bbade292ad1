"""`Surrogate`: a polynomial in place of a theory code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.theories.cosmo.boltzmannbase import H_units_conv_factor
from cobaya.theory import Theory
from scipy.interpolate import CubicSpline

from ..base.spectra import resized
from ..base.threads import serial_blas
from ..base.types import Array, Spectra
from ..base.units import from_firas_muk2
from ..errors import InputError
from ..lensing.limber import depth
from ..models.surrogate import DISTANCES, GROWTH, load_surrogate
from .sources.surrogate import StandsInForCode, point_of
from .support.cobaya_internals import calling_model, may_change_on_resume
from .support.errors import SetupError, rejects_bad_points, stops_on_bad_input
from .support.parameters import is_unused
from .support.resume import ResumesOlderChains
from .support.serving import in_form_of_get_cl

_FIT_AGAIN = "Run `cobaya-delens fit` on this input, with the theory code."


@may_change_on_resume("speed")
class Surrogate(StandsInForCode, ResumesOlderChains, Theory):
    """A theory code's spectra, distances and derived parameters, from a fitted polynomial."""

    file: str | None

    @stops_on_bad_input
    def initialize(self) -> None:
        if not self.file:
            raise InputError("Set file to the PREFIX.surrogate.npz that `cobaya-delens fit` wrote.")
        self.stored = load_surrogate(self.file)
        if not self.stored.check:
            self.log.warning("%s has not passed its check against the theory code.", self.file)

    def get_can_support_params(self) -> list[str]:
        return [*self.stored.code.varied, *self.stored.code.fixed]

    def get_can_provide_params(self) -> list[str]:
        return ["surrogate_distance", *self._keys_of("derived")]

    def _keys_of(self, product: str) -> list[str]:
        parts = (name.partition("/") for name in self.stored.layout)
        return [key for own, _, key in parts if own == product]

    def get_can_provide_methods(self) -> dict[str, Any]:
        """Only what the runs had."""
        code = self.stored.code
        absent = {"Cl", "unlensed_Cl", *DISTANCES, *GROWTH} - {*code.lmax, *code.redshifts}
        return {k: m for k, m in super().get_can_provide_methods().items() if k not in absent}

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        code = self.stored.code
        model = calling_model(self)
        if missing := [name for name in code.varied if name not in self.input_params]:
            raise InputError(f"{self.file} needs {', '.join(missing)}. Add them under params.")
        for name in (name for name in code.fixed if name not in self.input_params):
            raise InputError(
                f"The runs of {self.file} held {name} at {code.fixed[name]}. Say so under params."
            )
        for name in (name for name in model.input_params if name in code.supported):
            if is_unused(model, name):
                raise InputError(f"The runs of {self.file} did not vary {name}. {_FIT_AGAIN}")

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        for product, request in requirements.items():
            if product in self.stored.code.lmax:
                self._check_spectra(product, request)
            elif product in self.stored.code.redshifts:
                self._check_redshifts(product, np.atleast_1d(request["z"]))

    def _check_spectra(self, product: str, request: Mapping[str, int]) -> None:
        last = self.stored.code.lmax[product]
        held = {*self._keys_of("Cl"), *self._keys_of("unlensed_Cl"), "bb", "tb", "eb"}
        for key, lmax in request.items():
            name = key.lower()
            if lmax > last or (lmax and not {name, name[::-1]} & held):
                raise InputError(
                    f"{name} of {product} is asked for up to ℓ={lmax}, and {self.file} has "
                    f"{', '.join(sorted(held - {'tb', 'eb'}))} up to {last}. {_FIT_AGAIN}"
                )

    def _check_redshifts(self, product: str, z: Array) -> None:
        last = self.stored.code.redshifts[product][-1]
        if np.any(z > last) or np.any(z < 0):
            raise InputError(
                f"{product} is asked for at z={z.max():g}, and {self.file} has it up to {last:g}. "
                + _FIT_AGAIN
            )

    @rejects_bad_points
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        for name, value in self.stored.code.fixed.items():
            if name in params and not np.array_equal(params[name], value):
                raise SetupError(
                    f"{name} is {params[name]}, and the runs of {self.file} held it at {value}. "
                    + _FIT_AGAIN
                )
        with serial_blas():  # its idle threads would slow the lensing that follows
            state["outputs"] = outputs = self.stored.outputs(params)
        derived = {name: float(outputs[f"derived/{name}"][0]) for name in self._keys_of("derived")}
        distance = self.stored.distance(params) / self.stored.radius
        state["derived"] = {**derived, "surrogate_distance": distance}

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """The lensed spectra and the potential, in the forms of Cobaya's own ``get_Cl``."""
        state = self.current_state
        if "Cl/tt" not in state["outputs"] and "unlensed_Cl/tt" in state["outputs"]:
            # The code did no lensing, so it is done here.
            last = self.stored.code.lmax["Cl"]
            point = point_of(state["outputs"], last)
            lensed = point.lensed_by_us(point.unlensed, last, smooth=True)
            state["outputs"].update({f"Cl/{name}": values for name, values in lensed.items()})
        return self._spectra("Cl", ell_factor, units)

    def get_unlensed_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """The same for the unlensed spectra."""
        return self._spectra("unlensed_Cl", ell_factor, units)

    def _spectra(self, product: str, ell_factor: bool, units: str) -> Spectra:
        outputs = self.current_state["outputs"]
        last = self.stored.code.lmax[product]
        raw = {"bb": np.zeros(last + 1)}
        for name in (name for name in outputs if name.startswith(f"{product}/")):
            raw[name.partition("/")[2]] = resized(outputs[name], last, 0)
        unit = from_firas_muk2(units, float(outputs["code/temperature_ratio"][0]))
        return in_form_of_get_cl(raw, last, unit, ell_factor)

    def _at(self, product: str, z: Any) -> Array:
        """A function of redshift. The distances are stored over z, which makes them smooth."""
        state = self.current_state
        z = np.atleast_1d(z)
        self._check_redshifts(product, z)
        if product not in state:
            grid = np.array(self.stored.code.redshifts[product])
            values = state["outputs"][f"{product}/"]
            state[product] = CubicSpline(depth(grid) ** 2, np.log(values))
        return np.exp(state[product](np.log1p(z))) * (z if product.endswith("distance") else 1)

    def get_Hubble(self, z: Any, units: str = "km/s/Mpc") -> Array:
        """H(z), in km/s/Mpc or 1/Mpc."""
        return self._at("Hubble", z) * H_units_conv_factor[units] / H_units_conv_factor["km/s/Mpc"]

    def get_angular_diameter_distance(self, z: Any) -> Array:
        """In Mpc."""
        return self._at("angular_diameter_distance", z)

    def get_comoving_radial_distance(self, z: Any) -> Array:
        """In Mpc."""
        return self._at("comoving_radial_distance", z)

    def get_fsigma8(self, z: Any) -> Array:
        """The growth rate times σ₈(z)."""
        return self._at("fsigma8", z)

    def get_sigma8_z(self, z: Any) -> Array:
        """σ₈(z)."""
        return self._at("sigma8_z", z)
