"""Any code other than camb and classy, which may offer only what it was trained on."""

import copy
import logging
from collections.abc import Collection
from typing import Any

import numpy as np

from ...base import checks
from ...base.types import LMIN, Array, Spectra
from ...models.completion import followed_by, sky_from_unlensed
from ..faults import SetupError
from .base import MARGIN, Job, Point, Source, computed_lmax, own_lensing
from .getter import Getter

#: Nearly every emulator reaches this far, and the fiducial tail is made for at least this range.
_USUAL_LMAX = 2500
#: A potential that ends below this leaves over a tenth of the lensing B modes to the model.
_SHORT_POTENTIAL = 900


class EmulatorSource(Source):
    """Takes what there is of ``Cl`` and ``unlensed_Cl``, and completes it with the fiducial sky."""

    def requirements(self, job: Job) -> dict[str, Any]:
        codes = self._used(job)
        if not codes:
            return {"Cl": {"tt": job.lmax}}  # Cobaya then says that nothing provides it
        wide = computed_lmax(job.names, job.lmax)
        if len(codes) == 1:
            wide = max(job.lmax, min(wide, _USUAL_LMAX))
        potential = {"pp"} if job.uses_unlensed else set()
        requirements: dict[str, Any] = {}
        for product, code in codes.items():
            names = _with_scales(job.names) | (potential if not requirements else set())
            requests = [
                dict.fromkeys(sorted(wanted), lmax)
                for lmax in (wide, job.lmax, max(job.needed.values(), default=job.lmax))
                for wanted in (names, names - {"bb"}, names & potential)
                if wanted and (wanted != potential or len(codes) > 1 or not job.names)
            ]
            requests.sort(key=lambda request: request.keys() == potential)
            accepted = (request for request in requests if _accepts(code, product, request))
            requirements[product] = next(accepted, dict.fromkeys(names - {"bb"}, job.lmax))
        return requirements

    def _used(self, job: Job) -> dict[str, Any]:
        codes = {"Cl": self._code, "unlensed_Cl": self._unlensed_code}
        if self._code and not (job.uses_unlensed and job.names):
            del codes["unlensed_Cl"]
        return {product: code for product, code in codes.items() if code}

    def fiducial_lmax(self, job: Job) -> int:
        return max(job.lmax, _USUAL_LMAX) + MARGIN

    def start(self, job: Job, log: logging.Logger) -> None:
        super().start(job, log)
        self._getters = {product: Getter(c, product) for product, c in self._used(job).items()}

    def _codes(self) -> list[Any]:
        return [getter.code for getter in self._getters.values()]

    def _read(self) -> Point:
        job = self._job
        given = {product: getter.read() for product, getter in self._getters.items()}
        lensed, unlensed = (given.get(key, ({}, 1.0))[0] for key in ("Cl", "unlensed_Cl"))
        ratio = next((r for spectra, r in given.values() if spectra.keys() - {"pp"}), 1.0)
        pp = lensed.get("pp", unlensed.get("pp"))
        names = _with_scales(job.names)
        lensed, unlensed = _all_or_none(lensed, names), _all_or_none(unlensed, names)
        self._check(lensed, unlensed, pp)
        is_whole = all(len(lensed.get(name, ())) > job.lmax for name in job.names)
        if is_whole and not job.uses_unlensed:
            return Point(lensed, {}, ratio)
        model = job.fiducial()
        pp = model.unlensed["pp"] if pp is None else pp
        if not unlensed and names:
            return self._delensed_first(lensed, pp, model, ratio)
        lacks_tensors = "bb" in lensed and "bb" not in unlensed
        unlensed = sky_from_unlensed(unlensed, pp, model)
        if job.uses_lensed and lacks_tensors:
            # Tensor B modes are hardly lensed, so they are what lensing leaves unexplained.
            last = min(len(lensed["bb"]) - 1, job.lmax + MARGIN)
            lensing = own_lensing(unlensed, ("ee", "bb"), last, job.smooth)["bb"]
            tensors = lensed["bb"][: last + 1] - lensing
            unlensed["bb"] = followed_by(tensors, np.zeros(len(unlensed["ee"])))
        if job.uses_lensed and names:
            lensed = self._filled(lensed, unlensed)
        return Point(lensed, unlensed, ratio)

    def _check(self, lensed: Spectra, unlensed: Spectra, pp: Array | None) -> None:
        job = self._job
        labels = " and ".join(getter.label for getter in self._getters.values())
        if job.names and not lensed and not unlensed:
            raise SetupError(
                f"{labels} must hold {', '.join(sorted(_with_scales(job.names) - {'bb'}))}, and "
                "not as zeros. Ask for fewer spectra, or use a code that has them."
            )
        if pp is None and (job.uses_unlensed or not lensed):
            raise SetupError(
                f"{labels} holds no pp, or only zeros, so its lensing is unknown. Have it return "
                "pp; without one, only Delens with a fixed potential works."
            )
        used = dict(lensed if job.uses_lensed and lensed else unlensed or lensed)
        used.update({} if pp is None else {"pp": pp})
        for name, values in used.items():
            checks.check_finite(values, f"The theory code's {name}")
            # Unlensed BB holds only tensors, which end early.
            is_tensor = name == "bb" and values is unlensed.get("bb")
            if len(values) <= job.needed.get(name, LMIN) and not is_tensor:
                raise SetupError(
                    f"{labels} has {name} only up to ℓ={len(values) - 1}, and {job.needed[name]} "
                    "is asked for. Lower the likelihood's lmax, or use a code that goes further."
                )
        if "bb" in job.needed and "bb" not in used:
            checks.warn(f"{labels} has no BB, so the unlensed BB is taken as zero: no tensors.")
        if pp is not None and job.names and len(pp) <= _SHORT_POTENTIAL:
            checks.warn(f"{labels} has pp only up to L={len(pp) - 1}; the rest is the fiducial's.")


def _with_scales(names: Collection[str]) -> set[str]:
    """TE is continued with the scales of TT and EE."""
    return {*names, "tt", "ee"} if "te" in names else set(names)


def _all_or_none(spectra: Spectra, names: set[str]) -> Spectra:
    """The named spectra, if none is missing but BB."""
    is_enough = names - {"bb"} <= spectra.keys()
    return {name: spectra[name] for name in names & spectra.keys()} if is_enough else {}


def _accepts(code: Any, product: str, request: dict[str, int]) -> bool:
    """Whether the code would take a request. A copy is asked, since a refusal may leave traces."""
    trial = copy.copy(code)
    for name, value in vars(code).items():
        if isinstance(value, dict | list | set):
            vars(trial)[name] = copy.copy(value)
    trial.log = logging.Logger("unheard", logging.CRITICAL + 1)
    try:
        # Through the class, since `rename_code_cl` binds the instance's method to the original.
        type(code).must_provide(trial, **{product: dict(request)})
    except Exception:  # each code refuses in its own way
        return False
    return True
