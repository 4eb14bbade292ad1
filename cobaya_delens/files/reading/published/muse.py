"""SPT-3G's MUSE lensing bandpowers, as the joint ACT and SPT likelihood holds them."""

import os
import zipfile
from pathlib import Path

import numpy as np

from ....bands.bandpowers import PotentialBandpowers
from ....base.types import Array
from ....errors import InputError
from ..raw.table import BINARY_MB, ZIP_MARK, file_start
from ..raw.windows import weights_from_zero
from .common import windowed_potential

EXPERIMENT = "SPT-3G MUSE"
FILE_NAME = "muse_likelihood.npz"
#: The bandpowers of C_L^κκ, their covariance, and the weights [band, L from 1].
ENTRIES = ("d_kk", "cov_kk", "bpwf")


def recognises(path: Path) -> bool:
    file = _file(path)
    if not file_start(file).startswith(ZIP_MARK):
        return False
    try:
        with zipfile.ZipFile(file) as archive:
            if any(entry.file_size > BINARY_MB * 2**20 for entry in archive.infolist()):
                raise InputError(f"unpacks to over {BINARY_MB} MB, the limit for such a file.")
            return {f"{name}.npy" for name in ENTRIES} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        raise InputError("is a damaged .npz or zip file. Copy or download it again.") from None


def _file(path: Path) -> Path:
    return path / FILE_NAME if os.path.isdir(path) else path


def potential(path: Path) -> PotentialBandpowers:
    values, weights, covariance = arrays(path)
    note = "It is SPT-3G's MUSE C_L^κκ, whose windows start at L=1. No Hartlap factor is applied."
    experiments = np.full(len(values), EXPERIMENT)
    return windowed_potential("kk", weights, values, covariance, [note], experiments)


def arrays(path: Path) -> tuple[Array, Array, Array]:
    """The bands of C_L^κκ, their weights [band, L from 0], and their covariance."""
    if not recognises(path):
        raise InputError("is missing, or is not MUSE's. It comes with spt_act_likelihood.")
    try:
        with open(_file(path), "rb") as file, np.load(file, allow_pickle=False) as archive:
            values, covariance, weights = (archive[name].astype(float) for name in ENTRIES)
    except Exception as error:  # damage shows as many kinds of error
        raise InputError(f"is damaged ({error}). Download it again.") from None
    if weights.ndim != 2 or values.shape != weights.shape[:1] or not np.isfinite(weights).all():
        raise InputError("its bpwf does not have a row for each band of d_kk. Download it again.")
    return values, weights_from_zero(np.arange(1, weights.shape[1] + 1), weights), covariance
