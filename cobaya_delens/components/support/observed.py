"""Observed spectra that `Delens` takes in place of the Boltzmann code's."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...base.checks import DELENSED_ALREADY
from ...base.spectra import SpectrumSet
from ...base.types import CMB_SPECTRA, Spectra
from ...errors import InputError
from ...files.reading import checked_options, read_spectra


class ObservedSpectra:
    """Unbinned lensed spectra from one or more files."""

    def __init__(self, paths: str | list[str], options: Mapping[str, Any] | None) -> None:
        options = checked_options(options, read_spectra, "observed_options")
        self._spectra: Spectra = {}
        self._first: dict[str, int] = {}
        for path in paths if isinstance(paths, list) else [paths]:
            table = read_spectra(path, **options)
            if table.is_delensed:
                raise InputError(f"The observed spectra in {path} are {DELENSED_ALREADY}")
            for name in table.keys() & set(CMB_SPECTRA):
                if name in self._spectra:
                    raise InputError(f"observed gives {name} twice. Give each spectrum once.")
                self._spectra[name] = table[name]
                self._first[name] = table.lmin

    def check_request(self, names: Iterable[str]) -> None:
        """Raise `InputError` if a spectrum is asked for that the files cannot give."""
        for name in (str(name).lower().replace("et", "te") for name in names):
            for needed in ("ee", "bb") if name == "bb" else (name,):
                if needed not in self._spectra:
                    raise InputError(
                        f"Delensed {name} is asked for, but the observed files have no {needed}. "
                        "Add a file with it."
                    )

    def available(self, names: set[str], lmax: int) -> set[str]:
        """Those of ``names`` that were observed, each of which must reach ``lmax``."""
        for name in sorted(names & self._spectra.keys()):
            if (last := len(self._spectra[name]) - 1) < lmax:
                raise InputError(
                    f"The observed {name} ends at ℓ={last}, but all spectra are delensed to the "
                    f"highest lmax asked for, {lmax}. Ask for no more than {last}."
                )
        return names & self._spectra.keys()

    def in_place_of(self, theory: SpectrumSet) -> SpectrumSet:
        """The observed spectra, with the lensed theory below each file's first ℓ."""
        spectra = {name: self._spectra[name].copy() for name in theory}
        for name, values in spectra.items():
            values[: self._first[name]] = theory[name][: self._first[name]]
        return SpectrumSet.of(spectra).resized(theory.lmax)
