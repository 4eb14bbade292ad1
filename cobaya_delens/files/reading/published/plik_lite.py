"""Planck's foreground-marginalised bandpowers, plik_lite."""

import os
from pathlib import Path

import numpy as np
from scipy import sparse

from ....bands.bandpowers import Bandpowers
from ....bands.windows import scale_rows
from ....base.types import Array
from ....base.units import dl_factor
from ....errors import InputError
from ..raw.matrices import read_part
from ..raw.table import file_bytes, reading
from ..raw.text import decode, split_lines

PACKAGES_FOLDER = Path("data", "planck_2018_pliklite_native")
SPECTRA = ("tt", "te", "ee")

#: The 2018 release, for a folder with no .dataset file.
RELEASE_SETTINGS = {
    "data": "cl_cmb_plik_v22.dat",
    "blmin": "blmin.dat",
    "blmax": "blmax.dat",
    "weights": "bweight.dat",
    "cov_file_binary": "c_matrix_plik_v22.dat",
    "bin_lmin_offset": "30",
    "nbintt": "215",
    "nbinte": "199",
    "nbinee": "199",
}


def recognises(path: Path) -> bool:
    if os.path.isdir(path):
        return _find_folder(path) is not None
    return path.suffix == ".dataset" or path.name == RELEASE_SETTINGS["data"]


def bandpowers(path: Path, *, spectrum: str | None = None) -> Bandpowers:
    """The bands on the D_ℓ scale: each is scaled so that a constant D_ℓ gives that constant."""
    folder, settings = _settings(path)
    try:
        offset = int(settings["bin_lmin_offset"])
        counts = [int(settings[f"nbin{name}"]) for name in SPECTRA]
        files = [folder / settings[key] for key in ("data", "blmin", "blmax", "weights")]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"a plik_lite setting is missing or not a number ({error}). "
            "Give the .dataset file of plik_lite."
        ) from None
    if spectrum not in (None, *SPECTRA):
        raise InputError("plik_lite holds tt, te and ee.", "Set $spectrum to one of them.")
    data, first, last, weights = (read_part(file, "plik_lite file") for file in files)
    covariance = _read_covariance(folder, settings, sum(counts))
    if (
        data.shape != (sum(counts), 3)
        or min(counts) < 1
        or min(len(first), len(last)) < max(counts)
        or last[: max(counts)].max() >= len(weights)
    ):
        raise InputError("the plik_lite files do not fit one another. Install them again.")

    windows, rows, factors = {}, [], []
    for name, count, start in zip(SPECTRA, counts, np.cumsum([0, *counts]), strict=False):
        if spectrum in (None, name):
            # All three spectra use the bins at the start of the lists.
            window = _cl_windows(first[:count, 0], last[:count, 0], weights[:, 0], offset)
            every_ell = np.maximum(np.arange(window.shape[1]), 1)
            factors.append(1 / (window @ (1 / dl_factor(every_ell))))
            windows[name] = scale_rows(window, factors[-1])
            rows.append(np.arange(start, start + count))
    kept, to_dl = np.concatenate(rows), np.concatenate(factors)
    notes = [
        f"plik_lite {', '.join(windows)} is read with its windows and full covariance.",
        "Each band of C_ℓ is scaled by one factor to D_ℓ in μK².",
        "The calibration A_planck is taken as 1; its uncertainty is not in the covariance.",
    ]
    selects_bins = settings.get("use_bins") or settings.get("bins_for_L_range")
    if selects_bins or len(settings.get("use_cl", "tt te ee").split()) < len(SPECTRA):
        notes.append("The .dataset file's selection of spectra or bins is not applied.")
    return Bandpowers(
        windows=windows,
        ell=data[kept, 0],
        values=data[kept, 1] * to_dl,
        covariance=covariance[np.ix_(kept, kept)] * np.outer(to_dl, to_dl),
        assumptions=tuple(notes),
    )


def _find_folder(path: Path) -> Path | None:
    for folder in (path, path / PACKAGES_FOLDER, path / PACKAGES_FOLDER.name):
        if os.path.isfile(folder / RELEASE_SETTINGS["data"]):
            return folder
    return None


def _settings(path: Path) -> tuple[Path, dict[str, str]]:
    if path.suffix != ".dataset":
        folder = _find_folder(path) or path.parent
        path = folder / "plik_lite_v22.dataset"
        if not os.path.isfile(path):
            return folder, RELEASE_SETTINGS
    lines = split_lines(decode(file_bytes(path)))
    pairs = (line.partition("#")[0].partition("=") for line in lines)
    return path.parent, {key.strip(): value.strip() for key, _, value in pairs}


def _read_covariance(folder: Path, settings: dict[str, str], count: int) -> Array:
    path = folder / settings.get("cov_file_binary", RELEASE_SETTINGS["cov_file_binary"])
    if not os.path.isfile(path) and "cov_file" in settings:
        matrix = read_part(folder / settings["cov_file"], "plik_lite file").ravel()
    else:
        with reading(path, "plik_lite file"):
            # One Fortran record: its length in 4 bytes, the doubles, and its length again.
            record = file_bytes(path)[4:-4]
        matrix = np.frombuffer(record, dtype="<f8", count=len(record) // 8)
    if matrix.size != count**2:
        raise InputError(f"the plik_lite covariance is not {count} by {count}. Install it again.")
    # Only one triangle of the binary file is filled.
    lower = np.tril(matrix.reshape(count, count))
    return lower + np.tril(lower, -1).T


def _cl_windows(first: Array, last: Array, weights: Array, offset: int) -> sparse.csr_array:
    """Windows on raw C_ℓ. ``first``, ``last`` and ``weights`` count from ℓ = ``offset``."""
    windows = np.zeros((len(first), int(last.max()) + offset + 1))
    for band, (start, stop) in enumerate(zip(first.astype(int), last.astype(int) + 1, strict=True)):
        windows[band, start + offset : stop + offset] = weights[start:stop]
    return sparse.csr_array(windows)
