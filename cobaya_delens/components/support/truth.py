"""The true cosmology of a mock, in the terms of the run's own theory code.

The option ``fiducial`` gives the parameters that it names. Everything else is the run's: its code,
that code's arguments, and the parameters that it fixes.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.input import update_info
from cobaya.likelihood import Likelihood
from cobaya.model import Model

from ...base.checks import checked_number
from ...errors import InputError
from ...models.cosmology import resolve_parameters
from . import cobaya_internals
from .serving import CODE_CL, ReadsSpectra

#: The true values of parameters that the run varies, and that the fiducial does not name.
_DEFAULTS = {"A_phi": 1, "Alens": 1, "r": 0, "nnu": 3.044, "nrun": 0, "omk": 0, "w": -1, "wa": 0}
_LOG_AMPLITUDES = ("logA", "ln_A_s_1e10", "ln10^{10}A_s")
#: In 1/Mpc: where CAMB and CLASS have As and ns, unless they are told otherwise.
_DEFAULT_PIVOT = 0.05
#: The names that CLASS and emulators have for CAMB's parameters.
_OTHER_NAMES = {
    "ombh2": ("omega_b",),
    "omch2": ("omega_cdm",),
    "H0": ("h",),
    "tau": ("tau_reio",),
    "ns": ("n_s",),
    "As": ("A_s", *_LOG_AMPLITUDES),
    "mnu": ("m_ncdm",),
    "nrun": ("alpha_s",),
    "omk": ("Omega_k",),
    "w": ("w0_fld",),
    "wa": ("wa_fld",),
}
#: What a Boltzmann code takes in place of H0 and of tau.
ANGLES = ("cosmomc_theta", "thetastar", "theta_s_100", "100*theta_s")
_IN_PLACE_OF = {**dict.fromkeys(ANGLES, "H0"), "zrei": "tau", "z_reio": "tau"}

MOCKS_CORRECTED = "the mock is made with the run's own theory code and arguments"


class OutOfReach(InputError):
    """The fiducial changes a parameter that the run's theory code does not take."""


def _in_cambs_names(fiducial: Any) -> Any:
    """The option ``fiducial``, with any name of CLASS or of an emulator turned into CAMB's."""
    if not isinstance(fiducial, Mapping):
        return fiducial
    named = dict(fiducial)
    for name, others in _OTHER_NAMES.items():
        for other in named.keys() & set(others) - {"m_ncdm"}:  # that is the mass of one species
            if name in named:
                raise InputError(f"fiducial sets {name} twice, once as {other}. Remove one.")
            value = checked_number(named.pop(other), f"{other} of fiducial", -np.inf)
            if other in _LOG_AMPLITUDES:
                value = float(np.exp(value)) / 1e10
            named[name] = 100 * value if other == "h" else value
    return named


def _in_all_names(values: Mapping[str, Any]) -> dict[str, Any]:
    named = {n: x for key, x in values.items() for n in (key, *_OTHER_NAMES.get(key, ()))}
    if "h" in named:
        named["h"] = values["H0"] / 100
    if "As" in values:
        named.update(dict.fromkeys(_LOG_AMPLITUDES, np.log(1e10 * values["As"])))
    return named


class Truth:
    """The ``fiducial`` of a mock in ``model``, which may be set up only in part."""

    def __init__(self, model: Model, fiducial: Any) -> None:
        self._model = model
        self._codes = {
            name: model.theory[name]
            for name in model.info()["theory"]
            if not isinstance(model.theory[name], ReadsSpectra)
        }
        fiducial = _in_cambs_names(fiducial)
        self._set = resolve_parameters(fiducial)
        changed = fiducial.keys() - {"base"} if isinstance(fiducial, Mapping) else set()
        self._changes = {name: self._set[name] for name in changed}
        self._camb = next(filter(cobaya_internals.is_camb, self._codes.values()), None)
        if self._camb is None or cobaya_internals.takes_primordial_power(self._camb):
            # Only CAMB can be told the fiducial's pivot.
            self._set.update(self._at_pivot(_DEFAULT_PIVOT))
            del self._set["pivot_scalar"]
        #: The true value of each parameter that is known by name.
        self.values = _in_all_names({**_DEFAULTS, **self._set})
        if "m_ncdm" not in changed and (species := self._neutrino_species()) != 1:
            self.values["m_ncdm"] /= species

    def _setting(self, code: Any, name: str) -> Any:
        """What the run fixes for a Boltzmann code, as an argument or a parameter; else None."""
        arguments = cobaya_internals.camb_physics(code) if code is self._camb else code.extra_args
        return {**self._model.parameterization.constant_params(), **arguments}.get(name)

    def _neutrino_species(self) -> float:
        """How many neutrinos have the mass m_ncdm in CLASS."""
        classy = next(filter(cobaya_internals.is_classy, self._codes.values()), None)
        count = classy and self._setting(classy, "deg_ncdm")
        return float(count) if count and "," not in str(count) else 1.0

    def _at_pivot(self, pivot: float) -> dict[str, float]:
        """As and ns of the fiducial's primordial spectrum at another ``pivot``, in 1/Mpc."""
        step, running = np.log(pivot / self._set["pivot_scalar"]), self._set.get("nrun", 0)
        growth = np.exp((self._set["ns"] - 1 + running * step / 2) * step)
        return {
            "As": float(self._set["As"] * growth),
            "ns": float(self._set["ns"] + running * step),
        }

    def values_in_run(self) -> dict[str, Any]:
        """``values``, with As and ns at the run's pivot if the mock is made with another."""
        if "pivot_scalar" not in self._set:
            return self.values
        stated = self._setting(self._camb, "pivot_scalar")
        if stated and "pivot_scalar" not in self._changes:
            return self.values
        return {**self.values, **_in_all_names(self._at_pivot(stated or _DEFAULT_PIVOT))}

    def pivot_caution(self) -> str | None:
        """What to tell the user if the run's own pivot gives the named set's As another meaning."""
        if "pivot_scalar" not in self._set or self._changes.keys() & {"As", "pivot_scalar"}:
            return None
        own, stated = self._set["pivot_scalar"], self._setting(self._camb, "pivot_scalar")
        if stated in (None, own):
            return None
        return (
            f"The mock has As = {self._set['As']:g} at the run's pivot of {stated:g}/Mpc, but the "
            f"fiducial cosmology has that at {own:g}/Mpc. For the same sky, give the option "
            f"fiducial As: {self._at_pivot(stated)['As']:.4e}."
        )

    def sampled_point(self, more: Mapping[str, float] | None = None) -> dict[str, float]:
        """Each sampled parameter's true value if that is known, or else the centre of its ref."""
        prior, known, point = self._model.prior, {**self.values, **(more or {})}, {}
        for name, pdf, ref in zip(prior.params, prior.pdf, prior.ref_pdf, strict=True):
            is_number = isinstance(ref, int | float) and np.isfinite(ref)
            centre = ref if is_number else (ref if hasattr(ref, "median") else pdf).median()
            point[name] = float(known.get(name, centre))
        return point

    def inputs(self) -> dict[str, Any]:
        """The true parameters of the theory codes, under the names that they take."""
        parameters = copy.deepcopy(self._model.parameterization)
        of_run, fixed = parameters.to_input(self.sampled_point()), parameters.constant_params()
        # In `post`, a sampled parameter is a constant NaN.
        fixed = {name: x for name, x in fixed.items() if not np.any(x != x)}
        of_set, inputs = _in_all_names(self._set), {}
        if "m_ncdm" in fixed:  # it is the mass of each species, of which there may be several
            del of_set["m_ncdm"]
        for code in self._codes.values():
            for name in cobaya_internals.all_input_params(code):
                if name in of_set or (name not in fixed and name in self.values):
                    inputs[name] = self.values[name]
                elif name in _IN_PLACE_OF and name not in fixed and self._is_boltzmann(code):
                    other = _IN_PLACE_OF[name]
                    other = "tau_reio" if name == "z_reio" else other
                    inputs.update({other: of_set[other]} if other in of_set else {})
                elif code is not self._camb or name not in parameters.sampled_params():
                    inputs[name] = of_run[name]  # CAMB has its own default for the rest
        return self._with_changes(inputs)

    @staticmethod
    def _is_boltzmann(code: Any) -> bool:
        return cobaya_internals.is_camb(code) or cobaya_internals.is_classy(code)

    def _with_changes(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """With what the fiducial sets and the run leaves out, which only CAMB is sure to take."""
        if self._camb is None:
            for name, value in self._changes.items():
                taken = _in_all_names({name: value}).keys() & inputs.keys()
                if not taken and name != "pivot_scalar" and value != _DEFAULTS.get(name):
                    raise OutOfReach(f"The run's theory code is not given {name}")
                inputs.update({each: self.values[each] for each in taken})
            return inputs
        stated = {*inputs, *cobaya_internals.camb_physics(self._camb)}
        stated |= {_IN_PLACE_OF[name] for name in stated & _IN_PLACE_OF.keys()}
        if cobaya_internals.takes_primordial_power(self._camb):
            stated |= {"As", "ns"}
        inputs = {**{n: x for n, x in self._set.items() if n not in stated}, **inputs}
        # A change replaces whatever else would fix the same thing.
        replaced = {_IN_PLACE_OF.get(name, name) for name in self._changes}
        kept = {n: x for n, x in inputs.items() if _IN_PLACE_OF.get(n, n) not in replaced}
        return {**kept, **self._changes}

    def camb_arguments(self) -> dict[str, Any] | None:
        """For `camb_sky`, if the run's spectra come from Cobaya's own camb and nothing else."""
        if self._camb is None or len(self._codes) > 1:
            return None
        if not cobaya_internals.has_cobayas_getters(self._camb):
            return None
        inputs = {self._camb.translate_param(name): x for name, x in self.inputs().items()}
        arguments = {**cobaya_internals.camb_physics(self._camb), **inputs}
        return {**arguments, "tau": None} if "zrei" in arguments else arguments

    def angles(self) -> dict[str, float]:
        """The true acoustic angle, if the run's Boltzmann code takes it in place of H0."""
        for code in filter(self._is_boltzmann, self._codes.values()):
            for name in {*cobaya_internals.all_input_params(code)} & {*ANGLES} - self.values.keys():
                product = "CAMBdata" if code is self._camb else name
                evaluate(copies := self._copies(self.inputs(), [(product, None)]))
                if code is not self._camb:
                    return {name: copies.provider.get_param(name)}
                results = copies.provider.get_CAMBdata()
                exact = results.get_derived_params()["thetastar"] / 100
                return {name: exact if name == "thetastar" else results.cosmomc_theta()}
        return {}

    def requirements_of_run(self) -> list[tuple[str, Any]]:
        """All that the run asks of its codes, since any of it may change their precision."""
        asked = [each for name in self._codes for each in self._model.requested().get(name, ())]
        return [("Cl" if each.name == CODE_CL else each.name, each.options) for each in asked]

    def model(self, requirements: list[tuple[str, Any]]) -> Model:
        """New copies of the run's theory codes, with all parameters fixed at the truth."""
        inputs = self.inputs()
        # A code finds H0 from the angle only roughly, so the mock must take the same route.
        if angles := self.angles():
            inputs = {**{n: x for n, x in inputs.items() if n != "H0"}, **angles}
        return self._copies(inputs, requirements)

    def _copies(self, inputs: dict[str, Any], requirements: list[tuple[str, Any]]) -> Model:
        class Asker(Likelihood):
            def get_requirements(self) -> list[tuple[str, Any]]:
                return requirements

            def logp(self, **params: Any) -> float:
                return 0.0

        run = self._model.info()
        theories = {name: run["theory"][name] for name in self._codes}
        for block in theories.values():
            for key in ("input_params", "output_params"):
                block.pop(key, None)
            for name in inputs.keys() & (block.get("extra_args") or {}).keys():
                del block["extra_args"][name]
        info = update_info({"theory": theories, "likelihood": {"mock": Asker}, "params": inputs})
        blocks = info["params"], info["likelihood"], None, info["theory"]
        return Model(*blocks, packages_path=run.get("packages_path"))


def evaluate(model: Model) -> None:
    """Compute everything in a `Truth.model`."""
    if not np.isfinite(model.logposterior({}).logpost):
        raise InputError(
            "The theory code cannot compute the mock's true cosmology, "
            f"{model.parameterization.constant_params()}. Change the option fiducial."
        )
