"""Reading a ``get_Cl`` that may take fewer arguments, or return less, than Cobaya's own."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...base.deflection import deflection_power
from ...base.types import CMB_SPECTRA, LMIN, Array, Spectra
from ...base.units import dl_factor
from ..support.errors import SetupError

#: D_ℓ in μK² around the first peaks lies between these in any cosmology. An ℓ factor, or other
#: units, put it far outside.
_PLAUSIBLE = {"tt": (1e1, 1e6), "ee": (1e-3, 1e3)}
#: The same for the mean squared deflection, which is 5e-7 in our universe.
_PLAUSIBLE_DEFLECTION = 3e-3


class Getter:
    """One product of one component, as raw C_ℓ in FIRAS μK² from ℓ=0, without any padding."""

    def __init__(self, code: Any, product: str) -> None:
        self.code = code
        self.label = f"{code.get_name()}'s {product}"
        provider = code.get_provider()
        method: Callable[..., Any] = getattr(provider, f"get_{product}", None) or (
            lambda: provider.get_result(product)
        )
        arguments = inspect.signature(method).parameters
        takes_any = any(a.kind is a.VAR_KEYWORD for a in arguments.values())
        raw = {"ell_factor": False} if takes_any or "ell_factor" in arguments else {}
        self._method = partial(method, **raw)
        self._takes_units = takes_any or "units" in arguments
        self._forms: list[dict[str, str]] = []
        self._is_checked = False
        self._lengths: dict[str, int] = {}

    def read_spectra(self) -> Spectra:
        """The spectra that are not all zero."""
        self._forms = self._forms or self._working_forms()
        spectra = self._from_ell_zero(self._method(**self._forms[0]))
        if not self._is_checked and all(np.isfinite(c).all() for c in spectra.values()):
            self._check_units(spectra)
            self._is_checked = True
        return spectra

    def read(self) -> tuple[Spectra, float]:
        """`read_spectra`, and (T_CMB/T_FIRAS)²."""
        spectra = self.read_spectra()
        name = next((name for name in ("tt", "ee", "te") if name in spectra), None)
        if name is None or len(self._forms) == 1:
            return spectra, 1.0
        in_own_units = self._from_ell_zero(self._method(**self._forms[1]))
        return spectra, float(in_own_units[name][-1] / spectra[name][-1])

    def _working_forms(self) -> list[dict[str, str]]:
        """The arguments for FIRAS μK² and for the code's own μK², as far as it takes them."""
        forms = []
        for units in ("FIRASmuK2", "muK2") if self._takes_units else ():
            with suppress(Exception):  # each code refuses a unit with its own kind of error
                self._method(units=units)
                forms.append({"units": units})
        return forms or [{}]

    def _from_ell_zero(self, given: Any) -> Spectra:
        if not isinstance(given, Mapping):
            raise SetupError(f"{self.label} must be a mapping such as {{'tt': array}}.")
        given = {str(name).lower(): values for name, values in given.items()}
        ell = np.asarray(given.get("ell", [0]))
        if np.any(np.diff(ell) != 1) or not 0 <= ell[0] <= LMIN:
            raise SetupError(f"{self.label} must give every ℓ from 0 or {LMIN} on.")
        spectra = {}
        for name in given.keys() & {*CMB_SPECTRA, "pp"}:
            values = np.concatenate([np.zeros(int(ell[0])), np.asarray(given[name], dtype=float)])
            values[:LMIN] = 0
            kept = _without_padding(values)
            # Where other points had values, NaN is not padding but a failure.
            if np.isnan(values[: self._lengths.get(name, 0)]).any():
                kept = values[: self._lengths[name]]
            elif np.isfinite(kept).all():
                self._lengths[name] = max(len(kept), self._lengths.get(name, 0))
            if len(kept):
                spectra[name] = kept
        return spectra

    def _check_units(self, spectra: Spectra) -> None:
        for name in spectra.keys() & _PLAUSIBLE.keys():
            ell = np.arange(100, min(len(spectra[name]), 500))
            size = np.mean(spectra[name][ell] * dl_factor(ell)) if len(ell) else None
            if size is not None and not _PLAUSIBLE[name][0] < size < _PLAUSIBLE[name][1]:
                raise SetupError(
                    f"{self.label} gives D_ℓ of about {size:.2g} μK² for {name}, so it is not raw "
                    "C_ℓ in μK². Have it return that, or obey the arguments ell_factor and units."
                )
        if "pp" in spectra and deflection_power(spectra["pp"]).sum() > _PLAUSIBLE_DEFLECTION:
            raise SetupError(
                f"{self.label} gives a pp that still carries ℓ factors or units. Have it return "
                "raw, dimensionless C_L^φφ for ell_factor=False."
            )


def _without_padding(values: Array) -> Array:
    """Without zeros or NaN at the end. An array of only NaN is kept, so that it is reported."""
    filled = np.flatnonzero((values != 0) & ~np.isnan(values))
    if len(filled):
        return values[: filled[-1] + 1]
    return values if np.isnan(values).any() else values[:0]
