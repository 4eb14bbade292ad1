"""What a likelihood behind `Feed` is given in place of Cobaya's provider."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from cobaya.log import LoggedError, get_logger
from cobaya.model import as_requirement_list

from ..base.types import CMB_SPECTRA, Spectra
from .faults import warn_once
from .serving import with_passed_on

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
        self._lent: list[str] = []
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
        if rest := {key: lmax for key in wanted if key not in ours}:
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
        """Our spectra. Those that are not ours, such as tp or eb, come from the theory code."""
        spectra = getattr(self.original, f"get_{self._product}")(ell_factor=ell_factor, units=units)
        if self._ordinary:
            code = self.original.get_Cl(ell_factor=ell_factor, units=units)
            spectra = with_passed_on(spectra, code, code.keys() - {"ell", *self._ours})
        if self._lent:
            code = self.original.get_Cl(ell_factor=ell_factor, units=units)
            spectra.update({key: np.array(code[key][: len(spectra["ell"])]) for key in self._lent})
        return spectra

    def withheld_spectra(self) -> list[str]:
        """Those that the theory code would hand out unasked at this point, and we do not."""
        if not hasattr(self.original, "get_Cl"):
            return []
        # A Boltzmann code has the potential only because our theory asked for it.
        return [
            key for key in self.original.get_Cl() if "p" not in key and key not in self.get_Cl()
        ]

    @contextmanager
    def lending(self, names: list[str]) -> Iterator[None]:
        """Inside the block, `get_Cl` also holds the theory code's own spectra of these names."""
        self._lent = names
        try:
            yield
        finally:
            self._lent = []

    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """The other way to a product, which must not lead past our spectra."""
        if result_name in ("Cl", "lensed_scal_Cl"):
            return getattr(self, f"get_{result_name}")(**kwargs)
        self._note(result_name)
        return self.original.get_result(result_name, **kwargs)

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
