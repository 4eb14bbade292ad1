"""Reading camb, classy and their subclasses, which keep exactly the spectra that they lensed."""

import logging
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.margins import THEORY_CODE_MARGIN, theory_code_lmax
from ...base.spectra import Sky, SpectrumSet
from ...base.types import CMB_SPECTRA, Array, Spectra
from ...base.units import T_CMB_MUK
from ...errors import InputError
from ...models.cosmology import is_camb_1, sky_of
from ...models.extension import extend_spectra
from ..support import cobaya_internals
from .base import Needs, Point, Source
from .getter import Getter

#: The nodes beyond lmax that CLASS's lensing on all angles needs.
_CLASS_EXTRA_NODES = 2000

#: The largest k η that each unit of lens_potential_accuracy stands for.
_ETA_K_PER_ACCURACY = 18000.0


class BoltzmannSource(Source):
    """A code whose own inputs to lensing reach well past its ``unlensed_Cl``."""

    is_boltzmann_code = True

    def requirements(self, needs: Needs) -> dict[str, Any]:
        """``Cl`` is always among them: without it, Cobaya turns non-linear lensing off."""
        # TE is continued with the scales of TT and EE.
        spectra = CMB_SPECTRA if needs.names - {"tt"} else ("tt",)
        wanted = dict.fromkeys(spectra, theory_code_lmax(needs.names, needs.lmax))
        return {"Cl": {**wanted, "pp": wanted["tt"]}, "unlensed_Cl": wanted}

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        codes = {"Cl": self._code, "unlensed_Cl": self._unlensed_code}
        self._getters = {product: Getter(code, product) for product, code in codes.items()}

    @abstractmethod
    def _computed_sky(self) -> tuple[Sky, float]:
        """What the code itself computed, and (T_CMB/T_FIRAS)²."""

    def _is_unmodified(self) -> bool:
        code = self._code
        return self._unlensed_code is code and cobaya_internals.has_cobayas_getters(code)

    def code_potential(self, ell_factor: bool) -> Array | None:
        return self._code.get_Cl(ell_factor=ell_factor)["pp"] if self._is_unmodified() else None

    def _read(self) -> Point:
        sky, ratio = self._computed_sky()
        lensed = sky.lensed
        unlensed = sky.unlensed
        if not self._is_unmodified():
            # A subclass's methods decide. The code's own spectra give only the shape above them.
            (lensed, ratio), (unlensed, _) = (getter.read() for getter in self._getters.values())
            pp = lensed.pop("pp", sky.unlensed["pp"] * 0)
            lensed, unlensed = (
                {name: given.get(name, 0 * sky.lensed[name]) for name in sky.lensed}
                for given in (lensed, unlensed)
            )
            is_lensed_changed = not _same(lensed, sky.lensed) or not _same({"pp": pp}, sky.unlensed)
            if is_lensed_changed and _same(unlensed, sky.unlensed) and self._needs.names:
                point = self._point_from_lensed(SpectrumSet.of(lensed), pp, sky, ratio)
                # The unlensed spectra are inferred only that far.
                last = min(len(lensed["tt"]) - 1, self._needs.lmax + THEORY_CODE_MARGIN)
                return replace(point, last_of_code=last)
            reach = len(sky.unlensed["pp"]) - 1
            unlensed = extend_spectra({**unlensed, "pp": pp}, reach, template=sky.unlensed)
        point = Point(SpectrumSet.of(lensed), SpectrumSet.of(unlensed), unlensed["pp"], ratio)
        return replace(point, last_of_code=len(lensed["tt"]) - 1)


def _same(given: Spectra, computed: Spectra) -> bool:
    lengths = {name: min(len(given[name]), len(computed[name])) for name in given}
    return all(
        np.allclose(given[name][2:length], computed[name][2:length], rtol=1e-9, atol=0)
        for name, length in lengths.items()
    )


class CambSource(BoltzmannSource):
    """Cobaya's camb."""

    def __init__(self, lensed: Any, unlensed: Any) -> None:
        super().__init__(lensed, unlensed)
        self._is_accuracy_set = lensed.extra_args.get("lens_potential_accuracy") is not None

    def requirements(self, needs: Needs) -> dict[str, Any]:
        if not self._code.extra_args.get("DoLensing", True):
            raise InputError(
                "camb has DoLensing: False, so it gives neither lensed spectra nor a potential. "
                "Remove that from its extra_args; A_lens: 0 turns lensing off."
            )
        return {**super().requirements(needs), "CAMBdata": None}

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        settings = self.accuracy()
        is_coarse = warn_if_lensing_is_coarse(self._code, needs.lmax, log)
        # Cobaya does that up to its release 3.6.
        is_lowered = not self._is_accuracy_set and settings.get("lens_potential_accuracy") == 1
        if is_lowered and not is_coarse:
            log.warning(
                "Asking for pp makes Cobaya run CAMB with lens_potential_accuracy: 1, which is "
                "below CAMB 2's default. Set it under camb's extra_args."
            )
        boosts = ("AccuracyBoost", "LensingBoost")
        boost = math.prod(v for key, v in settings.items() if key.split(".")[-1] in boosts)
        if is_camb_1(self._code.camb) and boost < 2 and needs.uses_lensed and needs.uses_unlensed:
            log.warning(
                "CAMB 1's own lensing is coarse, which leaves 2%% of lensed BB and an error of "
                "1e-3 in delensed TT. Set Accuracy.LensingBoost: 2 under camb's extra_args."
            )

    def accuracy(self) -> dict[str, Any]:
        settings = sorted(cobaya_internals.camb_settings(self._code).items())
        return {k: v for k, v in settings if cobaya_internals.is_precision_of_camb(k)}

    def _computed_sky(self) -> tuple[Sky, float]:
        results = self._code.get_CAMBdata()
        return sky_of(results), (results.Params.TCMB * 1e6 / T_CMB_MUK) ** 2


def warn_if_lensing_is_coarse(code: Any, lmax: int, log: logging.Logger) -> bool:
    """Warn, and return True, if camb's k ends too soon for lensed spectra up to ``lmax``."""
    settings = cobaya_internals.camb_settings(code)
    if (accuracy := settings.get("lens_potential_accuracy")) is None:
        if not is_camb_1(code.camb):
            return False  # CAMB 2 chooses enough for itself
        accuracy = 1
    reach = accuracy * settings.get("lens_k_eta_reference", _ETA_K_PER_ACCURACY)
    if accuracy:
        reach = max(reach, settings.get("max_eta_k") or 0)
    least = least_lens_accuracy(lmax)
    if is_coarse := reach < least * _ETA_K_PER_ACCURACY:
        log.warning(
            "CAMB's lens_potential_accuracy is %g, too low for lmax=%d: it leaves out "
            "small-scale lensing, which moves the top of the lensed spectra by 0.2%% to 10%%. "
            "Set it to %d or more under camb's extra_args.",
            accuracy,
            lmax,
            least,
        )
    return is_coarse


def least_lens_accuracy(lmax: int) -> int:
    """The lens_potential_accuracy for lmax: 1 for Planck, 2 for SPT-3G 2018, 8 for ACT DR6."""
    return 0 if lmax < 1500 else min(max(1, math.ceil((lmax - 2000) / 800)), 8)


class ClassSource(BoltzmannSource):
    """Cobaya's classy."""

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        cobaya_internals.collect_class_inputs(self._code)
        settings = self._code.extra_args
        is_accurate = str(settings.get("accurate_lensing", 0)).lower() in ("1", "yes", "y", "true")
        if not (needs.uses_lensed and needs.names):
            return
        if is_accurate and float(settings.get("num_mu_minus_lmax", 0)) < _CLASS_EXTRA_NODES:
            log.warning(
                "CLASS's accurate_lensing has too few nodes by default, which leaves up to 5%% of "
                "lensed BB and 1e-3 in delensed TT. Set num_mu_minus_lmax: %d under extra_args.",
                _CLASS_EXTRA_NODES,
            )
        elif not is_accurate and "bb" in needs.required_lmax:
            log.warning(
                "CLASS's own lensed BB may be 2%% off near ℓ=40, and more below, which stays in "
                "delensed BB. Set accurate_lensing: 1 and num_mu_minus_lmax: %d under extra_args.",
                _CLASS_EXTRA_NODES,
            )

    def _computed_sky(self) -> tuple[Sky, float]:
        lensed, unlensed, temperature = cobaya_internals.class_results(self._code)
        names = [name for name in CMB_SPECTRA if name in lensed]
        pp = unlensed["pp"]
        lensed, unlensed = ({n: c[n] * T_CMB_MUK**2 for n in names} for c in (lensed, unlensed))
        return Sky(lensed, {**unlensed, "pp": pp}), (temperature * 1e6 / T_CMB_MUK) ** 2
