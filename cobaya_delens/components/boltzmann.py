"""Taking spectra from the run's Boltzmann code."""

import logging
import math
from collections.abc import Collection
from typing import Any

from ..base.types import CMB_SPECTRA
from ..base.units import T_CMB_MUK
from ..models.cosmology import CONVERGED_LMAX, Sky, is_camb_1, sky_of
from ..models.extension import camb_lensing_range, extend_spectra

#: Asked for above the last ℓ wanted. CAMB lenses its own top multipoles with a template tail,
#: which away from Planck's cosmology is undone to only 4e-3 without this.
MARGIN = 150

#: Where classy's state keeps the spectra that CLASS lensed.
_CLASS_INPUTS = "cobaya_delens_inputs"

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


def computed_lmax(names: Collection[str], lmax: int) -> int:
    """How far the Boltzmann code must go for these spectra to be right up to ``lmax``."""
    if "bb" not in names:
        return lmax + MARGIN
    # Lensed BB at any ℓ draws on EE and pp at high ℓ. This much keeps it within 0.4%.
    return max(lmax + MARGIN, min(max(lmax, 1000) + 500, CONVERGED_LMAX))


def requirements(names: Collection[str], lmax: int) -> dict[str, dict[str, int]]:
    """What to ask of the Boltzmann code. Leaving out ``Cl`` would turn non-linear lensing off."""
    # TE is continued with the scales of TT and EE.
    spectra = CMB_SPECTRA if set(names) - {"tt"} else ("tt",)
    wanted = dict.fromkeys(spectra, computed_lmax(names, lmax))
    return {"Cl": {**wanted, "pp": wanted["tt"]}, "unlensed_Cl": wanted}


class Boltzmann:
    """The component that provides ``Cl``: camb, classy, or any with their interface."""

    def __init__(self, provider: Any) -> None:
        self._provider = provider
        self._code = provider.requirement_providers["Cl"]
        self._is_camb = hasattr(self._code, "get_CAMBdata")
        self._is_class = hasattr(self._code, "classy")

    def prepare(self, log: logging.Logger) -> None:
        """Have the code keep the spectra that it lenses, which reach well past ``unlensed_Cl``.

        That cannot be an ordinary requirement: each code needs its own, and the provider is not
        known until the requirements are settled.
        """
        if self._is_class:
            collectors = self._code.collectors
            collectors[_CLASS_INPUTS] = collectors["unlensed_Cl"]._replace(kwargs={})
        if not self._is_camb:
            return
        self._code.must_provide(CAMBdata=None)
        given = self._provider.model.info()["theory"].get(self._code.get_name(), {})
        if "lens_potential_accuracy" not in (given.get("extra_args") or {}):
            log.warning(
                "Asking for pp makes Cobaya run CAMB with lens_potential_accuracy: 1, which is "
                "below CAMB 2's default. Set it under camb's extra_args."
            )

    def accuracy(self) -> dict[str, Any]:
        """The precision settings of the run's CAMB, for fiducial spectra that match the run's."""
        if not self._is_camb:
            return {}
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

    def lenses_coarsely(self) -> bool:
        """Whether this is CAMB 1 as it comes, whose own lensed BB is over 1% off."""
        if not self._is_camb or not is_camb_1(self._code.camb):
            return False
        boosts = ("AccuracyBoost", "LensingBoost")
        return math.prod(v for k, v in self.accuracy().items() if k.split(".")[-1] in boosts) < 2

    def sky(self) -> Sky:
        """The current point's spectra."""
        if self._is_camb:
            return sky_of(self._code.get_CAMBdata())
        lensed = self._provider.get_Cl()
        names = [name for name in CMB_SPECTRA if name in lensed]
        if self._is_class:
            raw = self._code.current_state[_CLASS_INPUTS]
            unlensed = {"pp": raw["pp"], **{name: raw[name] * T_CMB_MUK**2 for name in names}}
        else:
            given = {**self._provider.get_unlensed_Cl(), "pp": lensed["pp"]}
            reach = camb_lensing_range(len(lensed["pp"]) - 1)
            unlensed = extend_spectra({name: given[name] for name in (*names, "pp")}, reach)
        return Sky({name: lensed[name] for name in names}, unlensed)

    def temperature_ratio(self) -> float:
        """(T_CMB/T_FIRAS)² at the current point, which the units muK2 and K2 need."""
        own, firas = (
            self._provider.get_Cl(units=units)["tt"][2] for units in ("muK2", "FIRASmuK2")
        )
        return float(own / firas)
