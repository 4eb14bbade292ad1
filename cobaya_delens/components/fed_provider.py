"""What a likelihood behind `Feed` is given in place of Cobaya's provider."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError, get_logger
from cobaya.model import as_requirement_list

from ..base.types import CMB_SPECTRA, Spectra
from .faults import warn_once

log = get_logger("cobaya_delens.Feed")

_CMB = (*CMB_SPECTRA, "et")
#: The products that hold lensed spectra or the potential, and that cannot be rerouted.
_NOT_REROUTED = {
    "CAMBdata": "its lensed spectra and its potential are",
    "source_Cl": "its CMB lensing potential is",
}


class FedProvider:
    """Cobaya's provider, except that the lensed spectra are those of our ``product``.

    With partially_lensed_Cl the potential is ours too. ``extra`` spectra are always asked for.
    """

    def __init__(self, name: str, product: str, extra: tuple[str, ...]) -> None:
        self._name, self._product, self._extra = name, product, extra
        self._ours = (*_CMB, "pp") if product == "partially_lensed_Cl" else _CMB
        self._ordinary: set[str] = set()
        self._said: set[str] = set()
        self.is_used = False
        self.original: Any = None

    def translate(self, requirements: Any) -> list[tuple[str, Any]]:
        """The requirements with our part of ``Cl`` and ``lensed_scal_Cl`` moved to our product."""
        translated = []
        for product, options in as_requirement_list(requirements or {}):
            self._note(product)
            if product in ("Cl", "lensed_scal_Cl"):
                translated += self._split(product, options)
            else:
                translated.append((product, options))
        return translated

    def _split(self, product: str, options: Any) -> list[tuple[str, Any]]:
        if not isinstance(options, Mapping) or not options:
            raise LoggedError(log, f"{self._name} must ask for {product} with spectra and an lmax.")
        lmax = int(max(options.values()))
        wanted = {**dict.fromkeys(self._extra, lmax), **{k.lower(): v for k, v in options.items()}}
        if "pp" in self._ours and any("p" in key for key in wanted):
            wanted.setdefault("pp", lmax)  # the cross spectra are scaled with it
        parts = []
        if ours := {key: int(last) for key, last in wanted.items() if key in self._ours}:
            # Likelihoods expect get_Cl's arrays to be equally long.
            ours[max(ours, key=ours.__getitem__)] = lmax
            parts.append((self._product, ours))
            self.is_used = True
        if rest := {key: lmax for key in wanted if "p" in key and key not in ours}:
            parts.append(("Cl", rest))
            self._ordinary.update(rest)
        if product == "lensed_scal_Cl":
            parts += [(each, {"tt": lmax}) for each in ("Cl", product)]
        return parts

    def _note(self, product: str) -> None:
        if product in _NOT_REROUTED:
            message = (
                f"{self._name} takes {product}, which Feed does not reroute: "
                f"{_NOT_REROUTED[product]} the Boltzmann code's own. Only Cl and lensed_scal_Cl "
                f"hold {self._product}."
            )
            warn_once(log, message, self._said)

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """Our spectra. Those of the potential that are not ours come from the theory code."""
        spectra = getattr(self.original, f"get_{self._product}")(ell_factor=ell_factor, units=units)
        if self._ordinary:
            length = len(spectra["ell"])
            given = self.original.get_Cl(ell_factor=ell_factor, units=units)
            ordinary = {key: values[:length] for key, values in given.items() if "p" in key}
            if "pp" in self._ours:
                ordinary = self._rescaled(ordinary, spectra)
            spectra.update(ordinary)
        return spectra

    @staticmethod
    def _rescaled(ordinary: Spectra, ours: Spectra) -> Spectra:
        """The cross spectra of a potential that keeps its correlation, as with CAMB's Alens."""
        own = ordinary.pop("pp")
        ratio = np.divide(ours["pp"][: len(own)], own, out=np.ones(len(own)), where=own > 0)
        return {key: values * np.sqrt(ratio) for key, values in ordinary.items()}

    def get_lensed_scal_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """`get_Cl` less the Boltzmann code's tensors."""
        spectra = self.get_Cl(ell_factor, units)
        total = self.original.get_Cl(ell_factor=ell_factor, units=units)
        scalar = self.original.get_lensed_scal_Cl(ell_factor=ell_factor, units=units)
        for name in spectra.keys() & set(_CMB):
            spectra[name] -= (total[name] - scalar[name])[: len(spectra[name])]
        return spectra

    def __getattr__(self, name: str) -> Any:
        if "original" in vars(self):
            self._note(name.removeprefix("get_"))
        return getattr(vars(self).get("original"), name)
