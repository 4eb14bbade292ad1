"""Reading any other code, such as an emulator, which may offer only some spectra to some ℓ."""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ...base import checks
from ...base.margins import THEORY_CODE_MARGIN, theory_code_lmax
from ...base.spectra import SpectrumSet, resized
from ...base.types import LMIN, Array, Spectra
from ...errors import warn
from ...models.completion import continued_potential, continued_unlensed
from ..support.cobaya_internals import accepts_request
from ..support.errors import SetupError
from .base import Needs, Point, Source
from .getter import Getter

#: Nearly every emulator reaches this far, and the fiducial tail is made for at least this range.
_USUAL_LMAX = 2500
#: If pp ends below this, over a tenth of the lensing B modes come from the fiducial potential.
_SHORT_POTENTIAL = 900


class EmulatorSource(Source):
    """Takes whichever of ``Cl`` and ``unlensed_Cl`` exist, and completes them with the fiducial."""

    def requirements(self, needs: Needs) -> dict[str, Any]:
        """For each product, the widest request that the code accepts."""
        codes = self._used(needs)
        if not codes:
            return {"Cl": {"tt": needs.lmax}}  # Cobaya then says that nothing provides it
        wide = theory_code_lmax(needs.names, needs.lmax)
        if len(codes) == 1:
            wide = max(needs.lmax, min(wide, _USUAL_LMAX))
        potential = {"pp"} if needs.uses_unlensed else set()
        requirements: dict[str, Any] = {}
        for product, code in codes.items():
            names = _with_scales(needs.names) | (potential if not requirements else set())
            requests = [
                dict.fromkeys(sorted(wanted), lmax)
                for lmax in (
                    wide,
                    needs.lmax,
                    max(needs.required_lmax.values(), default=needs.lmax),
                )
                for wanted in (names, names - {"bb"}, names & potential)
                if wanted and (wanted != potential or len(codes) > 1 or not needs.names)
            ]
            requests.sort(key=lambda request: request.keys() == potential)
            accepted = (request for request in requests if accepts_request(code, product, request))
            requirements[product] = next(accepted, dict.fromkeys(names - {"bb"}, needs.lmax))
        return requirements

    def _used(self, needs: Needs) -> dict[str, Any]:
        codes = {"Cl": self._code, "unlensed_Cl": self._unlensed_code}
        if self._code and not (needs.uses_unlensed and needs.names):
            del codes["unlensed_Cl"]
        return {product: code for product, code in codes.items() if code}

    def fiducial_lmax(self, needs: Needs) -> int:
        return max(needs.lmax, _USUAL_LMAX) + THEORY_CODE_MARGIN

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        self._getters = {product: Getter(c, product) for product, c in self._used(needs).items()}

    def _read(self) -> Point:
        needs = self._needs
        names = _with_scales(self._needs.names)
        given = {product: getter.read() for product, getter in self._getters.items()}
        arrays = [given.get(product, ({}, 1.0))[0] for product in ("Cl", "unlensed_Cl")]
        ratio = next((r for spectra, r in given.values() if spectra.keys() - {"pp"}), 1.0)
        pp = arrays[0].get("pp", arrays[1].get("pp"))
        lensed, unlensed = (_all_or_none(spectra, names) for spectra in arrays)
        self._check(lensed, unlensed, pp)
        is_complete = all(len(lensed.get(name, ())) > needs.lmax for name in needs.names)
        if is_complete and not needs.uses_unlensed:
            return Point(lensed, SpectrumSet.of({}), np.zeros(0), ratio)
        model = needs.fiducial()
        pp = model.unlensed["pp"] if pp is None else pp
        if not unlensed and names:
            return self._point_from_lensed(lensed, pp, model, ratio)
        point = Point(
            lensed, continued_unlensed(unlensed, model), continued_potential(pp, model), ratio
        )
        if needs.uses_lensed and "bb" in lensed and "bb" not in unlensed:
            # Tensor B modes are hardly lensed, so they are the lensed BB minus that of lensing.
            last = min(len(lensed["bb"]) - 1, needs.lmax + THEORY_CODE_MARGIN)
            of_lensing = point.lensed_by_us(("ee", "bb"), last, needs.smooth)["bb"]
            tensors = resized(lensed["bb"][: last + 1] - of_lensing, point.unlensed.lmax, 0)
            point = replace(point, unlensed=SpectrumSet.of({**point.unlensed, "bb": tensors}))
        return self._with_lensed_filled(point) if needs.uses_lensed else point

    def _check(self, lensed: SpectrumSet, unlensed: SpectrumSet, pp: Array | None) -> None:
        needs = self._needs
        labels = " and ".join(getter.label for getter in self._getters.values())
        if needs.names and not lensed and not unlensed:
            raise SetupError(
                f"{labels} must hold {', '.join(sorted(_with_scales(needs.names) - {'bb'}))}, and "
                "not as zeros. Ask for fewer spectra, or use a code that has them."
            )
        if pp is None and (needs.uses_unlensed or not lensed):
            raise SetupError(
                f"{labels} holds no pp, or only zeros, so its lensing is unknown. Have it return "
                "pp; without one, only Delens with a fixed potential works."
            )
        spectra = lensed if needs.uses_lensed and lensed else unlensed or lensed
        used = {**spectra, **({} if pp is None else {"pp": pp})}
        for name, values in used.items():
            checks.check_finite(values, f"The theory code's {name}")
            # Unlensed BB holds only tensors, which end early.
            is_tensor = name == "bb" and spectra is unlensed
            if len(values) <= (required := needs.required_lmax.get(name, LMIN)) and not is_tensor:
                raise SetupError(
                    f"{labels} has {name} only up to ℓ={len(values) - 1}, and {required} "
                    "is asked for. Lower the likelihood's lmax, or use a code that goes further."
                )
        if "bb" in needs.required_lmax and "bb" not in used:
            warn("no BB", f"{labels} has no BB, so the unlensed BB is taken as zero: no tensors.")
        if pp is not None and needs.names and len(pp) <= _SHORT_POTENTIAL:
            warn(
                "short pp", f"{labels} has pp only to L={len(pp) - 1}; the rest is the fiducial's."
            )


def _with_scales(names: Collection[str]) -> set[str]:
    """The names, and with TE also TT and EE, whose scales are used to continue it."""
    return {*names, "tt", "ee"} if "te" in names else set(names)


def _all_or_none(spectra: Spectra, names: set[str]) -> SpectrumSet:
    """The named spectra, or an empty set if any but BB is missing."""
    is_enough = names - {"bb"} <= spectra.keys()
    return SpectrumSet.of({n: spectra[n] for n in sorted(names & spectra.keys()) if is_enough})
