"""The .dataset files of CosmoMC's and Cobaya's CMBlikes, such as Planck's lensing and SPT-SZ.

Spectra are tabulated as D_ℓ in μK², and PP as [L(L+1)]² C_L^φφ/2π.
"""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from ....bands.bandpowers import Bandpowers, LinearResponse, PotentialBandpowers
from ....bands.windows import aberrated, trimmed
from ....base.limits import check_memory
from ....base.types import CMB_SPECTRA, LMIN, Array
from ....errors import InputError
from ..plain.windows import with_aberration
from ..raw.matrices import read_covariance
from ..raw.table import file_bytes, reading
from ..raw.text import decode, read_text_table
from . import common
from .ini import Settings

#: The keys that Cobaya's and CosmoMC's CMBlikes read are these, and those that we refuse: the
#: windows' fix_cl keys, point_source_cl, beam_modes_file and lowl_exact.
OBEYED = """map_names map_fields fields_use maps_use fields_required maps_required like_approx
    binned nbins use_min use_max cl_lmin cl_lmax aberration_coeff dataset_format
    cl_hat_file cl_hat_order cl_hat_includes_noise cl_noise_file cl_noise_order
    covmat_cl covmat_fiducial covmat_scale bin_window_files bin_window_in_order bin_window_out_order
    linear_correction_fiducial_file linear_correction_fiducial_order
    linear_correction_bin_window_files linear_correction_bin_window_in_order
    linear_correction_bin_window_out_order nuisance_params calibration_param calibration_paramname
"""
#: A title, a prior, a count that no code uses, and what only other kinds of likelihood use.
HARMLESS = """name log_calibration_prior ncl_hat bin_width covmat_format fullsky_exact_fksy
    cl_fiducial_file cl_fiducial_order cl_fiducial_includes_noise
"""


def recognises(path: Path) -> bool:
    return bool(_candidates(path))


def _candidates(path: Path) -> list[Path]:
    """The path or a folder's files, if they end in .dataset and are not plik_lite's."""
    files = sorted(path.glob("*.dataset")) if os.path.isdir(path) else [path]
    files = [file for file in files if file.suffix.lower() == ".dataset"]
    return [file for file in files if "nbintt" not in Settings(file).given]


class _DataSet(Settings):
    """The bands that a .dataset file uses. Spectra have our names, such as tt and pp."""

    def __init__(self, path: Path) -> None:
        super().__init__(common.only_one(_candidates(path)))
        maps = self.text("map_names", "T E B P").split()
        self._fields = dict(zip(maps, self.text("map_fields", "T E B P").split(), strict=False))
        wanted = self.text("fields_use", "T E B P").split()
        used = self.text("maps_use", "").split()
        used = used or [name for name in maps if self._fields.get(name) in wanted]
        self._refuse_other_kinds([self._fields.get(name) for name in used])
        common.check_keys(self.given, (OBEYED + HARMLESS).split())
        self._required = used + self.text("maps_required", self.text("fields_required", "")).split()
        first = self.number("use_min", 1)
        #: The numbers of the bands, from 1.
        self.bands = range(int(first), int(self.number("use_max", self.number("nbins"))) + 1)
        self._lmin, self._lmax = int(self.number("cl_lmin")), int(self.number("cl_lmax"))
        self._used = used
        #: The spectra of the covariance, with None for one that the data set does not use.
        self.spectra = self.spectra_in(self.text("covmat_cl"), used)
        self.notes = [f"It is read as CMBlikes, with the bands {first:g} to {self.bands.stop - 1}."]
        if self.text("calibration_param", "") or self.text("calibration_paramname", ""):
            self.notes.append("Its calibration, whose square divides CMB spectra, is taken as 1.")

    def _refuse_other_kinds(self, fields: list[str | None]) -> None:
        if len(set(fields)) < len(fields):
            raise common.multi_frequency("CMBlikes data set", self.text("map_names").split())
        if (form := self.text("like_approx", "gaussian")) != "gaussian":
            raise InputError(f"its likelihood is {form!r}, and we delens only Gaussian bandpowers.")
        if self.text("dataset_format", "CMBLike2") != "CMBLike2":
            raise InputError("its dataset_format is not CMBLike2. Use a later release of it.")
        if not self.flag("binned", "T"):
            raise InputError("is unbinned. Give its table of spectra, with errors, instead.")
        if self.text("nuisance_params", ""):
            lines = decode(file_bytes(self.file("nuisance_params"))).splitlines()
            names = {line.split()[0] for line in lines if line.split()}
            if others := sorted(names - {self.text("calibration_paramname", "")}):
                raise InputError(
                    f"is a CMBlikes data set with nuisance parameters ({', '.join(others[:4])}), "
                    f"so its bandpowers are not those of the CMB alone. {common.USE_CMB_ONLY}"
                )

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
        with reading(self.file(f"{stem}_file"), stem) as path:
            table = read_text_table(path)
            header = "".join(table.header[-1:]).lstrip("#")
            order = self.text(f"{stem}_order", "") or " ".join(header.split()[1:])
            names = self.spectra_in(order, self._used)
            numbers = table.column(0).tolist()
            if name not in names[: table.width - 1] or not set(self.bands) <= set(numbers):
                raise InputError(f"lacks {name.upper()} or some of its bands. Download it again.")
            return table.column(1 + names.index(name))[[numbers.index(band) for band in self.bands]]

    def values(self, name: str) -> Array:
        has_noise = self.flag("cl_hat_includes_noise", "F")
        return self.column("cl_hat", name) - (self.column("cl_noise", name) if has_noise else 0)

    def covariance(self, names: list[str]) -> Array:
        """The covariance, spectrum after spectrum. The file lists all spectra for each band."""
        count = len(self.spectra)
        counts = range(self.bands.stop - 1, int(self.number("nbins")) + 1)
        matrix = read_covariance(self.file("covmat_fiducial"), {count * n for n in counts})
        rows = [count * (band - 1) + self.spectra.index(n) for n in names for band in self.bands]
        return self.number("covmat_scale", 1) * matrix[np.ix_(rows, rows)]

    def weights(self, stem: str, name: str) -> dict[str, Array]:
        """The weights [band, ℓ from 0] of one spectrum's bands on each spectrum of the theory."""
        inputs = self.text(f"{stem}_in_order")
        sources = self.spectra_in(inputs, self._fields)
        targets = self.spectra_in(self.text(f"{stem}_out_order", inputs), self._used)
        if len(sources) != len(targets):
            raise InputError(f"its {stem}_in_order and {stem}_out_order differ in length.")
        files = [self.file(f"{stem}_files", band=band) for band in self.bands]
        stack = np.stack([self._window(file, len(sources)) for file in files], axis=1)
        found: dict[str, Array] = {}
        for source, target, block in zip(sources, targets, stack, strict=True):
            # ΛCDM has no TB or EB.
            if target == name and source not in (None, "tb", "eb") and block.any():
                found[str(source)] = found.get(str(source), 0) + block
        if lacking := sorted(found.keys() - set(self.spectra_in(inputs, self._required))):
            raise InputError(
                f"its {stem} needs {lacking[0].upper()}, for which CMBlikes computes no theory. "
                "Add its fields to fields_required, or its maps to maps_required."
            )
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
        used = (ell >= max(self._lmin, LMIN)) & (ell <= self._lmax)
        result = np.zeros((count, self._lmax + 1))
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
    names = data_set.choose(CMB_SPECTRA, common.USE_POTENTIAL_READER)
    if data_set.text("linear_correction_fiducial_file", "") and any(
        data_set.weights("linear_correction_bin_window", name) for name in names
    ):
        raise InputError("has a linear correction to its CMB spectra, which we do not apply.")
    values = np.concatenate([data_set.values(name) for name in names])
    weights = [(name, "", data_set.own_weights(name)) for name in names]
    data = common.windowed_bandpowers(weights, values, data_set.covariance(names), data_set.notes)
    # Its coefficient has the opposite sign to ours and candl's.
    return with_aberration(data, aberration, -data_set.number("aberration_coeff", 0))


def potential(path: Path) -> PotentialBandpowers:
    data_set = _DataSet(path)
    data_set.choose(["pp"], "Read CMB spectra with read_bandpowers.")
    values = data_set.values("pp")
    response = None
    if data_set.text("linear_correction_fiducial_file", ""):
        weights = data_set.weights("linear_correction_bin_window", "pp")
        if others := sorted(weights.keys() - {*CMB_SPECTRA, "pp"}):
            raise InputError(f"its correction needs {others[0].upper()}, which we do not apply.")
        matrices = {
            name: w * common.tabulated_factor(name, w.shape[1]) for name, w in weights.items()
        }
        if coefficient := -data_set.number("aberration_coeff", 0):
            for name in matrices.keys() - {"pp"}:
                matrices[name] = aberrated(sparse.csr_array(matrices[name]), coefficient).toarray()
        response = LinearResponse(matrices, data_set.column("linear_correction_fiducial", "pp"))
        data_set.notes.append(f"Its linear response to {', '.join(matrices)} is applied.")
    covariance = data_set.covariance(["pp"])
    weights_of_pp = data_set.own_weights("pp")
    data = common.windowed_potential("pp", weights_of_pp, values, covariance, data_set.notes)
    return replace(data, response=response)
