"""Reading `Surrogate`, which holds what our theories read from the code that it stands in for."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.margins import lensing_range, theory_code_lmax
from ...base.spectra import SpectrumSet
from ...base.types import CMB_SPECTRA, Array, Arrays, Spectra
from ...errors import InputError
from ...models.extension import extend_spectra
from ...models.surrogate import StoredSurrogate
from .base import Needs, Point, Source
from .getter import Getter


class StandsInForCode:
    """Marks `Surrogate`."""

    file: str | None
    stored: StoredSurrogate


def outputs_of(point: Point) -> Arrays:
    """A point as outputs of a surrogate."""
    outputs = {"code/temperature_ratio": np.array([point.temperature_ratio])}
    parts = {"Cl": point.lensed, "unlensed_Cl": point.unlensed, "offset": point.offset}
    for product, spectra in parts.items():
        outputs.update({f"{product}/{name}": values for name, values in spectra.items()})
    return {**outputs, "Cl/pp": point.pp} if len(point.pp) else outputs


def point_of(outputs: Mapping[str, Array], last: int) -> Point:
    """The inverse of that, for a surrogate whose lensed spectra end at ``last``."""

    def spectra_of(product: str) -> Spectra:
        names = {name: f"{product}/{name}" for name in CMB_SPECTRA}
        return {name: outputs[key] for name, key in names.items() if key in outputs}

    unlensed = spectra_of("unlensed_Cl")
    pp = outputs.get("Cl/pp", np.zeros(0))
    # What was read through a code's getters ends with its lensed spectra.
    if unlensed and 0 < len(pp) <= last + 1:
        unlensed.setdefault("bb", np.zeros(last + 1))
        unlensed = extend_spectra({**unlensed, "pp": pp}, lensing_range(last))
        pp = unlensed["pp"]
    lensed = SpectrumSet.of(spectra_of("Cl"))
    ratio = float(outputs["code/temperature_ratio"][0])
    return Point(lensed, SpectrumSet.of(unlensed), pp, ratio, spectra_of("offset"), last)


class SurrogateSource(Source):
    """A surrogate that has the unlensed spectra and the potential."""

    is_boltzmann_code = True

    @property
    def is_slow(self) -> bool:
        return False

    @staticmethod
    def can_read(code: Any) -> bool:
        """Whether the code is such a one. Any other surrogate is read as an emulator."""
        if not isinstance(code, StandsInForCode):
            return False
        has_all = {f"unlensed_Cl/{name}" for name in ("tt", "te", "ee")} | {"Cl/pp"}
        return has_all <= code.stored.layout.keys() and "Cl" in code.stored.code.lmax

    def requirements(self, needs: Needs) -> dict[str, Any]:
        last = self._code.stored.code.lmax["Cl"]
        if (wanted := max(needs.required_lmax.values(), default=needs.lmax)) > last:
            raise InputError(
                f"Spectra are asked for up to ℓ={wanted}, and {self._code.file} ends at {last}. "
                "Run `cobaya-delens fit` on this input, with the theory code."
            )
        return {"Cl": {"tt": wanted}}

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        self._getters = {"Cl": Getter(self._code, "Cl")}
        stored = self._code.stored
        last = stored.code.lmax["Cl"]
        wanted = theory_code_lmax(needs.names, needs.lmax)
        if last < wanted and stored.layout["Cl/pp"] <= last + 1:
            log.warning(
                "%s ends at ℓ=%d, and lensing draws on spectra up to %d. So they are continued "
                "with a template, which the fit has not checked. Before you publish, run "
                "`cobaya-delens fit` on this input, with the theory code.",
                self._code.file,
                last,
                wanted,
            )

    def _read(self) -> Point:
        point = point_of(self._code.current_state["outputs"], self._code.stored.code.lmax["Cl"])
        if not self._needs.uses_lensed:
            # Then nothing compares them with our own lensing, which the fit has checked.
            return replace(point, lensed=SpectrumSet.of({}))
        return self._with_lensed_filled(point)
