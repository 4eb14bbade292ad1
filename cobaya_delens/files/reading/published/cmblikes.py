"""The .dataset files of CosmoMC's and Cobaya's CMBlikes, such as Planck's lensing and SPT-SZ.

getdist reads the settings. Spectra are tabulated as D_ℓ in μK², and PP as [L(L+1)]² C_L^φφ/2π.
"""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ....bands.bandpowers import Bandpowers, LinearResponse, PotentialBandpowers
from ....bands.windows import trimmed
from ....base.limits import LARGEST_ELL, check_memory
from ....base.types import CMB_SPECTRA, LMIN, Array
from ....errors import InputError
from ..plain.aberration import with_aberration
from ..raw.matrices import read_covariance
from ..raw.table import file_bytes, reading
from ..raw.text import decode, parse_number, read_text_table, split_lines
from .common import (
    USE_CMB_ONLY,
    USE_POTENTIAL_READER,
    multi_frequency,
    tabulated_factor,
    windowed_bandpowers,
    windowed_potential,
)

_LARGEST_MB = 1


def recognises(path: Path) -> bool:
    return bool(_candidates(path))


def _candidates(path: Path) -> list[Path]:
    """The path or a folder's files, if they end in .dataset and are not plik_lite's."""
    files = sorted(path.glob("*.dataset")) if os.path.isdir(path) else [path]
    return [f for f in files if f.suffix == ".dataset" and "nbintt" not in _settings(f).params]


def _settings(path: Path) -> Any:
    from getdist import IniFile  # it takes a second to import

    file_bytes(path, _LARGEST_MB)
    try:
        return IniFile(os.fspath(path))
    except Exception as error:  # getdist has no error of its own
        raise InputError(f"is not a readable .dataset file ({error}). Download it again.") from None


class _DataSet:
    """The bands that a .dataset file uses. Spectra have our names, such as tt and pp."""

    def __init__(self, path: Path) -> None:
        path, *others = _candidates(path)
        if others:
            names = ", ".join(file.name for file in (path, *others))
            raise InputError(f"holds several data sets ({names}). Give the path of one.")
        self._folder, self._given = path.parent, _settings(path).params
        maps = self.setting("map_names", "T E B P").split()
        self._fields = dict(zip(maps, self.setting("map_fields", "T E B P").split(), strict=False))
        fields = self.setting("fields_use", "T E B P").split()
        used = self.setting("maps_use", "").split() or [
            m for m in maps if self._fields.get(m) in fields
        ]
        self._refuse_other_kinds([self._fields.get(name) for name in used])
        first = self.number("use_min", 1)
        #: The numbers of the bands, from 1.
        self.bands = range(int(first), int(self.number("use_max", self.number("nbins"))) + 1)
        self._lmin, self._lmax = int(self.number("cl_lmin")), int(self.number("cl_lmax"))
        self._used = used
        #: The spectra of the covariance, with None for one that the data set does not use.
        self.spectra = self.spectra_in(self.setting("covmat_cl"), used)
        self.notes = [f"It is read as CMBlikes, with the bands {first:g} to {self.bands.stop - 1}."]
        if self.setting("calibration_param", "") or self.setting("calibration_paramname", ""):
            self.notes.append(
                "Its calibration, whose square divides the CMB spectra, is taken as 1."
            )

    def _refuse_other_kinds(self, fields: list[str | None]) -> None:
        if len(set(fields)) < len(fields):
            raise multi_frequency("CMBlikes data set", self.setting("map_names").split())
        if (form := self.setting("like_approx", "gaussian")) != "gaussian":
            raise InputError(f"its likelihood is {form!r}, and we delens only Gaussian bandpowers.")
        if self.setting("binned", "T").upper().startswith("F"):
            raise InputError("is unbinned. Give its table of spectra, with errors, instead.")
        if self.setting("nuisance_params", ""):
            lines = split_lines(decode(file_bytes(self._folder / self.setting("nuisance_params"))))
            names = {line.split()[0] for line in lines if line.split()}
            if others := sorted(names - {self.setting("calibration_paramname", "")}):
                raise InputError(
                    f"is a CMBlikes data set with nuisance parameters ({', '.join(others[:4])}), "
                    f"so its bandpowers are not those of the CMB alone. {USE_CMB_ONLY}"
                )

    def setting(self, key: str, default: str | None = None) -> str:
        if not (value := self._given.get(key) or default) and default is None:
            raise InputError(f"is no CMBlikes or plik_lite data set: it lacks the setting {key}.")
        return str(value)

    def number(self, key: str, default: float | None = None) -> float:
        text = self.setting(key, None if default is None else str(default))
        if (value := parse_number(text)) is None or not abs(value) <= LARGEST_ELL:
            raise InputError(f"its {key} is {text!r}. Correct it to a number up to {LARGEST_ELL}.")
        return value

    def spectra_in(self, order: str, maps: Collection[str]) -> list[str | None]:
        """Our name for each word such as TE or AxB; None unless it is a pair of these ``maps``."""
        pairs = [word.split("x") if "x" in word else list(word) for word in order.split()]
        return [
            "".join(sorted((self._fields[m].lower() for m in pair), key="tebp".find))
            if len(pair) == 2 and set(pair) <= self._fields.keys() & set(maps)
            else None
            for pair in pairs
        ]

    def column(self, stem: str, name: str) -> Array:
        """One spectrum's bands from the table ``stem``_file, whose first column numbers them."""
        with reading(self._folder / self.setting(f"{stem}_file"), stem) as path:
            table = read_text_table(path)
            header = "".join(table.header[-1:]).lstrip("#")
            order = self.setting(f"{stem}_order", "") or " ".join(header.split()[1:])
            names, numbers = self.spectra_in(order, self._used), table.column(0).tolist()
            if name not in names[: table.width - 1] or not set(self.bands) <= set(numbers):
                raise InputError(f"lacks {name.upper()} or some of its bands. Download it again.")
            return table.column(1 + names.index(name))[[numbers.index(band) for band in self.bands]]

    def values(self, name: str) -> Array:
        has_noise = self.setting("cl_hat_includes_noise", "F").upper().startswith("T")
        return self.column("cl_hat", name) - (self.column("cl_noise", name) if has_noise else 0)

    def covariance(self, names: list[str]) -> Array:
        """Spectrum after spectrum. The file goes band by band, with all spectra for each."""
        count, path = len(self.spectra), self._folder / self.setting("covmat_fiducial")
        matrix = read_covariance(
            path, {count * n for n in range(self.bands.stop - 1, int(self.number("nbins")) + 1)}
        )
        rows = [count * (band - 1) + self.spectra.index(n) for n in names for band in self.bands]
        return self.number("covmat_scale", 1) * matrix[np.ix_(rows, rows)]

    def weights(self, stem: str, name: str) -> dict[str, Array]:
        """The weights [band, ℓ from 0] of one spectrum's bands on each spectrum of the theory."""
        inputs = self.setting(f"{stem}_in_order")
        sources = self.spectra_in(inputs, self._fields)
        targets = self.spectra_in(self.setting(f"{stem}_out_order", inputs), self._used)
        if len(sources) != len(targets):
            raise InputError(f"its {stem}_in_order and {stem}_out_order differ in length.")
        files = (re.sub("%[udi]", str(band), self.setting(f"{stem}_files")) for band in self.bands)
        stack = np.stack(
            [self._window(self._folder / file, len(sources)) for file in files], axis=1
        )
        found: dict[str, Array] = {}
        for source, target, block in zip(sources, targets, stack, strict=True):
            # ΛCDM has no TB or EB.
            if target == name and source not in (None, "tb", "eb") and block.any():
                found[str(source)] = found.get(str(source), 0) + block
        return {source: trimmed(block) for source, block in found.items()}

    def _window(self, path: Path, count: int) -> Array:
        """One band's weights [spectrum, ℓ from 0]. An ℓ that the file skips has none."""
        with reading(path, "windows") as file:
            table = read_text_table(file)
            ell = table.multipoles(0).astype(int)
            if table.width != count + 1:
                raise InputError(f"must have {count + 1} columns: ℓ, and the data set's spectra.")
            weights = np.array([table.column(index + 1) for index in range(count)])
        check_memory(2 * count * len(self.bands) * self._lmax, f"Reading {len(self.bands)} windows")
        used, result = (
            (ell >= max(self._lmin, LMIN)) & (ell <= self._lmax),
            np.zeros((count, self._lmax + 1)),
        )
        result[:, ell[used]] = weights[:, used]
        return result

    def own_weights(self, name: str) -> Array:
        if (weights := self.weights("bin_window", name)).keys() != {name}:
            raise InputError(f"its windows of {name.upper()} mix spectra, which we do not apply.")
        return weights[name]

    def choose(self, wanted: Collection[str], remedy: str) -> list[str]:
        """Those of the ``wanted`` spectra that it holds. The others are noted as left out."""
        held = [name for name in self.spectra if name]
        if not (names := [name for name in held if name in wanted]):
            raise InputError(f"holds {', '.join(held).upper() or 'no spectrum'} alone. {remedy}")
        if others := [name for name in held if name not in wanted]:
            self.notes.append(f"{', '.join(others).upper()} are left out.")
        return names


def bandpowers(path: Path, *, aberration: bool | float | None = None) -> Bandpowers:
    data_set = _DataSet(path)
    names = data_set.choose(CMB_SPECTRA, USE_POTENTIAL_READER)
    if data_set.setting("linear_correction_fiducial_file", "") and any(
        data_set.weights("linear_correction_bin_window", name) for name in names
    ):
        raise InputError("has a linear correction to its CMB spectra, which we do not apply.")
    values = np.concatenate([data_set.values(name) for name in names])
    weights = [(name, "", data_set.own_weights(name)) for name in names]
    data = windowed_bandpowers(weights, values, data_set.covariance(names), data_set.notes)
    # Its coefficient has the opposite sign to ours and candl's.
    return with_aberration(data, aberration, -data_set.number("aberration_coeff", 0))


def potential(path: Path) -> PotentialBandpowers:
    data_set = _DataSet(path)
    data_set.choose(["pp"], "Read CMB spectra with read_bandpowers.")
    values, response = data_set.values("pp"), None
    if data_set.setting("linear_correction_fiducial_file", ""):
        weights = data_set.weights("linear_correction_bin_window", "pp")
        if others := sorted(weights.keys() - {*CMB_SPECTRA, "pp"}):
            raise InputError(
                f"its correction depends on {others[0].upper()}, which we do not apply."
            )
        matrices = {name: w * tabulated_factor(name, w.shape[1]) for name, w in weights.items()}
        response = LinearResponse(matrices, data_set.column("linear_correction_fiducial", "pp"))
        data_set.notes.append(f"Its linear response to {', '.join(matrices)} is applied.")
    covariance, weights_of_pp = data_set.covariance(["pp"]), data_set.own_weights("pp")
    data = windowed_potential("pp", weights_of_pp, values, covariance, data_set.notes)
    return replace(data, response=response)
