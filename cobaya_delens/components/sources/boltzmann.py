"""camb and classy, which keep the very spectra that they lensed, and their subclasses."""

import logging
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ...base.types import CMB_SPECTRA, Array, Spectra
from ...base.units import T_CMB_MUK
from ...errors import InputError
from ...models.cosmology import Sky, is_camb_1, sky_of
from ...models.extension import extend_spectra
from .base import Job, Point, Source, computed_lmax
from .getter import Getter

#: Where classy's state keeps the spectra that CLASS lensed.
_CLASS_INPUTS = "cobaya_delens_inputs"
#: The nodes beyond lmax that CLASS's lensing on all angles needs.
_CLASS_EXTRA_NODES = 2000

#: The arguments of CAMB that change its precision and not its physics, besides Accuracy.*.
_ACCURACY_SETTINGS = {
    "AccuracyBoost",
    "AccurateBB",
    "DoLateRadTruncation",
    "LensingBoost",
    "NonLinear",
    "k_eta_fac",
    "k_per_logint",
    "kmax",
    "lAccuracyBoost",
    "lSampleBoost",
    "lens_k_eta_reference",
    "lens_margin",
    "lens_output_margin",
    "lens_potential_accuracy",
    "lmax",
    "max_eta_k",
    "max_eta_k_tensor",
    "max_l_tensor",
    "min_l_logl_sampling",
}

#: The largest k η that each unit of lens_potential_accuracy stands for.
_ETA_K_PER_ACCURACY = 18000.0


class BoltzmannSource(Source):
    """A code whose own inputs to lensing reach well past its ``unlensed_Cl``."""

    is_boltzmann_code = True

    def requirements(self, job: Job) -> dict[str, Any]:
        """Leaving out ``Cl`` would turn non-linear lensing off."""
        # TE is continued with the scales of TT and EE.
        spectra = CMB_SPECTRA if job.names - {"tt"} else ("tt",)
        wanted = dict.fromkeys(spectra, computed_lmax(job.names, job.lmax))
        return {"Cl": {**wanted, "pp": wanted["tt"]}, "unlensed_Cl": wanted}

    def start(self, job: Job, log: logging.Logger) -> None:
        super().start(job, log)
        self._getters = Getter(self._code, "Cl"), Getter(self._unlensed_code, "unlensed_Cl")

    def _codes(self) -> list[Any]:
        return [self._code, self._unlensed_code]

    @abstractmethod
    def _own_sky(self) -> tuple[Sky, float]:
        """What the code itself computed, and (T_CMB/T_FIRAS)²."""

    def _is_unmodified(self) -> bool:
        code = self._code
        return (
            type(code).__module__.startswith("cobaya.")
            and self._unlensed_code is code
            and not vars(code).keys() & {"get_Cl", "get_unlensed_Cl", "_get_Cl"}
        )

    def own_potential(self, ell_factor: bool) -> Array | None:
        return self._code.get_Cl(ell_factor=ell_factor)["pp"] if self._is_unmodified() else None

    def _read(self) -> Point:
        own, ratio = self._own_sky()
        if self._is_unmodified():
            return Point(own.lensed, own.unlensed, ratio)
        # What the getters return is the truth; the code's own spectra only give the shape above.
        (lensed, ratio), (unlensed, _) = (getter.read() for getter in self._getters)
        pp = lensed.pop("pp", own.unlensed["pp"] * 0)
        lensed, unlensed = (
            {name: given.get(name, 0 * own.lensed[name]) for name in own.lensed}
            for given in (lensed, unlensed)
        )
        is_relensed = not _same(lensed, own.lensed) or not _same({"pp": pp}, own.unlensed)
        if is_relensed and _same(unlensed, own.unlensed) and self._job.names:
            return self._delensed_first(lensed, pp, own, ratio)
        reach = len(own.unlensed["pp"]) - 1
        unlensed = extend_spectra({**unlensed, "pp": pp}, reach, template=own.unlensed)
        return Point(lensed, unlensed, ratio)


def _same(given: Spectra, own: Spectra) -> bool:
    lengths = {name: min(len(given[name]), len(own[name])) for name in given}
    return all(
        np.allclose(given[name][2:length], own[name][2:length], rtol=1e-9, atol=0)
        for name, length in lengths.items()
    )


class CambSource(BoltzmannSource):
    """Cobaya's camb."""

    def __init__(self, lensed: Any, unlensed: Any) -> None:
        super().__init__(lensed, unlensed)
        self._is_accuracy_set = lensed.extra_args.get("lens_potential_accuracy") is not None

    @staticmethod
    def fits(code: Any) -> bool:
        return all(hasattr(code, name) for name in ("get_CAMBdata", "camb", "extra_attrs"))

    def requirements(self, job: Job) -> dict[str, Any]:
        if not self._code.extra_args.get("DoLensing", True):
            raise InputError(
                "camb has DoLensing: False, so it gives neither lensed spectra nor a potential. "
                "Remove that from its extra_args; A_lens: 0 turns lensing off."
            )
        return {**super().requirements(job), "CAMBdata": None}

    def start(self, job: Job, log: logging.Logger) -> None:
        super().start(job, log)
        settings = self.accuracy()
        reach = max(
            settings["lens_potential_accuracy"]
            * settings.get("lens_k_eta_reference", _ETA_K_PER_ACCURACY),
            (settings.get("max_eta_k") or 0) * bool(settings["lens_potential_accuracy"]),
        )
        least = least_lens_accuracy(job.lmax)
        if reach < least * _ETA_K_PER_ACCURACY:
            log.warning(
                "CAMB's lens_potential_accuracy is %g, too low for lmax=%d: it leaves out "
                "small-scale lensing, which moves the top of the lensed spectra by 0.2%% to 10%%. "
                "Set it to %d or more under camb's extra_args.",
                settings["lens_potential_accuracy"],
                job.lmax,
                least,
            )
        elif not self._is_accuracy_set:
            log.warning(
                "Asking for pp makes Cobaya run CAMB with lens_potential_accuracy: 1, which is "
                "below CAMB 2's default. Set it under camb's extra_args."
            )
        boosts = ("AccuracyBoost", "LensingBoost")
        boost = math.prod(v for key, v in settings.items() if key.split(".")[-1] in boosts)
        if is_camb_1(self._code.camb) and boost < 2 and job.uses_lensed and job.uses_unlensed:
            log.warning(
                "CAMB 1's own lensing is coarse, which leaves 2%% of lensed BB and an error of "
                "1e-3 in delensed TT. Set Accuracy.LensingBoost: 2 under camb's extra_args."
            )

    def accuracy(self) -> dict[str, Any]:
        # Cobaya applies extra_args last, so they win.
        settings = {**self._code.extra_attrs, **self._code.extra_args}
        chosen = {
            key: settings[key]
            for key in sorted(settings)
            if key in _ACCURACY_SETTINGS or key.startswith("Accuracy.")
        }
        if "halofit_version" in self._code.nonlin_args:
            chosen["halofit_version"] = self._code.nonlin_args["halofit_version"]
        return chosen

    def _own_sky(self) -> tuple[Sky, float]:
        results = self._code.get_CAMBdata()
        return sky_of(results), (results.Params.TCMB * 1e6 / T_CMB_MUK) ** 2


def least_lens_accuracy(lmax: int) -> int:
    """The lens_potential_accuracy for lmax: 1 for Planck, 2 for SPT-3G 2018, 8 for ACT DR6."""
    return 0 if lmax < 1500 else min(max(1, math.ceil((lmax - 2000) / 800)), 8)


class ClassSource(BoltzmannSource):
    """Cobaya's classy."""

    @staticmethod
    def fits(code: Any) -> bool:
        return all(hasattr(code, name) for name in ("classy", "collectors", "extra_args"))

    def start(self, job: Job, log: logging.Logger) -> None:
        super().start(job, log)
        # classy has no product for its inputs to lensing, which are raw_cl without an lmax.
        collectors = self._code.collectors
        collectors[_CLASS_INPUTS] = collectors["Cl"]._replace(method="raw_cl", kwargs={})
        settings = self._code.extra_args
        is_accurate = str(settings.get("accurate_lensing", 0)).lower() in ("1", "yes", "y", "true")
        if not (job.uses_lensed and job.names):
            return
        if is_accurate and float(settings.get("num_mu_minus_lmax", 0)) < _CLASS_EXTRA_NODES:
            log.warning(
                "CLASS's accurate_lensing has too few nodes as it comes, which leaves up to 5%% of "
                "lensed BB and 1e-3 in delensed TT. Set num_mu_minus_lmax: %d under extra_args.",
                _CLASS_EXTRA_NODES,
            )
        elif not is_accurate and "bb" in job.needed:
            log.warning(
                "CLASS's own lensed BB is 2%% off near ℓ=40, and that stays in delensed BB. Set "
                "accurate_lensing: 1 and num_mu_minus_lmax: %d under extra_args.",
                _CLASS_EXTRA_NODES,
            )

    def _own_sky(self) -> tuple[Sky, float]:
        state = self._code.current_state
        names = [name for name in CMB_SPECTRA if name in state["Cl"]]
        lensed, unlensed = (
            {name: state[key][name] * T_CMB_MUK**2 for name in names}
            for key in ("Cl", _CLASS_INPUTS)
        )
        ratio = (state["derived_extra"]["T_cmb"] * 1e6 / T_CMB_MUK) ** 2
        return Sky(lensed, {**unlensed, "pp": state[_CLASS_INPUTS]["pp"]}), ratio
