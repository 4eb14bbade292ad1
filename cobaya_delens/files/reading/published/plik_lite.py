"""Planck's foreground-marginalised bandpowers, plik_lite."""

import os
from pathlib import Path

import numpy as np
from scipy.io import FortranFile

from ....bands.bandpowers import Bandpowers, in_range
from ....base.types import Array
from ....base.units import dl_factor
from ....errors import InputError
from ..raw.matrices import read_part
from ..raw.windows import weights_from_zero
from .common import check_keys, windowed_bandpowers
from .ini import Settings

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
#: The keys that Cobaya's and CosmoMC's plik_lite read. The last three change no band.
KEYS = (*RELEASE_SETTINGS, "cov_file", "use_cl", "use_bins", "bins_for_L_range")
KEYS += ("lmax", "calibration_param", "name")


def recognises(path: Path) -> bool:
    if os.path.isdir(path):
        return _find_folder(path) is not None
    return path.suffix.lower() == ".dataset" or path.name == RELEASE_SETTINGS["data"]


def bandpowers(path: Path, *, spectrum: str | None = None) -> Bandpowers:
    """The bands on the D_ℓ scale: each is scaled so that a constant D_ℓ gives that constant."""
    settings = _settings(path)
    check_keys(settings.given, KEYS)
    offset = int(settings.number("bin_lmin_offset"))
    counts = [int(settings.number(f"nbin{name}")) for name in SPECTRA]
    used = settings.text("use_cl", "tt te ee").lower().split()
    if not set(used) <= set(SPECTRA):
        raise InputError("its use_cl must list some of tt, te and ee, with spaces. Correct it.")
    if spectrum not in (None, *used):
        raise InputError(f"plik_lite holds {', '.join(used)}.", "Set $spectrum to one of them.")
    files = [settings.file(key) for key in ("data", "blmin", "blmax", "weights")]
    data, first, last, weights = (read_part(file, "plik_lite file") for file in files)
    covariance = _read_covariance(settings, sum(counts))
    has_bins = min(counts) > 0 and min(len(first), len(last)) >= max(counts)
    if data.shape != (sum(counts), 3) or not has_bins or last[: max(counts)].max() >= len(weights):
        raise InputError("the plik_lite files do not fit one another. Install them again.")

    # All three spectra use the bins at the start of the lists.
    first, last = first[: max(counts), 0], last[: max(counts), 0]
    selected = _selected_bins(settings, offset + (first + last) / 2)
    # The weights act on C_ℓ, and are listed from ℓ = offset.
    places = np.arange(len(weights))
    on_dl = weights[:, 0] / dl_factor(np.maximum(offset + places, 1))
    on_dl = np.where((places >= first[:, None]) & (places <= last[:, None]), on_dl, 0)
    to_dl = 1 / on_dl.sum(axis=1)
    on_dl = weights_from_zero(offset + places, to_dl[:, None] * on_dl)
    parts, rows, factors = [], [], []
    for name, count, start in zip(SPECTRA, counts, np.cumsum([0, *counts]), strict=False):
        bins = selected[selected < count]
        if name in used and spectrum in (None, name) and len(bins):
            parts.append((name, "", on_dl[bins]))
            rows += list(start + bins)
            factors += list(to_dl[bins])
    if not rows:
        raise InputError("its selection leaves no band. Widen use_bins or bins_for_L_range.")
    notes = [
        f"{len(rows)} of plik_lite's {len(data)} bands are read, with their full covariance.",
        "Each band of C_ℓ is scaled by one factor to D_ℓ in μK².",
        "The calibration A_planck is taken as 1; its uncertainty is not in the covariance.",
    ]
    covariance = covariance[np.ix_(rows, rows)] * np.outer(factors, factors)
    return windowed_bandpowers(parts, data[rows, 1] * factors, covariance, notes, data[rows, 0])


def _find_folder(path: Path) -> Path | None:
    folders = path, path / PACKAGES_FOLDER, path / PACKAGES_FOLDER.name
    return next((each for each in folders if os.path.isfile(each / RELEASE_SETTINGS["data"])), None)


def _settings(path: Path) -> Settings:
    if path.suffix.lower() == ".dataset":
        return Settings(path)
    path = (_find_folder(path) or path.parent) / "plik_lite_v22.dataset"
    return Settings(path, None if os.path.isfile(path) else RELEASE_SETTINGS)


def _selected_bins(settings: Settings, centres: Array) -> np.ndarray:
    """The numbers, from 0, of the bins that use_bins or bins_for_L_range keep."""
    listed, limits = settings.integers("use_bins"), settings.integers("bins_for_L_range")
    if len(limits) not in (0, 2) or (listed and limits) or max(listed, default=0) >= len(centres):
        raise InputError(
            f"its selection is not valid. Give either use_bins, from 0 to {len(centres) - 1}, or "
            "bins_for_L_range, as the lowest and the highest ℓ."
        )
    return np.unique(listed) if listed else np.flatnonzero(in_range(centres, *limits or (0, None)))


def _read_covariance(settings: Settings, count: int) -> Array:
    path = settings.file("cov_file_binary", RELEASE_SETTINGS["cov_file_binary"])
    has_binary = "cov_file_binary" in settings.given and os.path.isfile(path)
    if not has_binary and "cov_file" in settings.given:
        matrix = read_part(settings.file("cov_file"), "plik_lite file").ravel()
    else:
        try:
            with FortranFile(path) as file:
                matrix = file.read_reals(float)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{path.name} cannot be read ({error}). Install it again.") from None
    if matrix.size != count**2:
        raise InputError(f"the plik_lite covariance is not {count} by {count}. Install it again.")
    # Only one triangle of the binary file is filled.
    lower = np.tril(matrix.reshape(count, count))
    return lower + np.tril(lower, -1).T
