"""The FITS tables of C_ℓ that HEALPix and healpy write."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....base.types import CMB_SPECTRA
from ....base.units import dl_factor
from ....errors import InputError
from ..columns.typical import amplitude
from ..raw.fits import header_values, read_fits_table
from ..raw.table import Table

HEALPIX_NAMES = {
    "TEMPERATURE": "cl_tt",
    "GRADIENT": "cl_ee",
    "CURL": "cl_bb",
    "G-T": "cl_te",
    "C-T": "skip",
    "C-G": "skip",
}


def recognises(path: Path) -> bool:
    return any(_renamed(name) != name for name in header_values(path, "TTYPE"))


def _renamed(name: str) -> str:
    return HEALPIX_NAMES.get(re.split("[ _]", name.upper())[0], name)


def tables(path: Path, spectrum: str | None) -> list[Table]:
    table = read_fits_table(path)
    table = replace(table, names=tuple(map(_renamed, table.names or ())), starts_at_zero=True)
    return [_lone_column(table, spectrum) if table.names == ("cl_tt",) else table]


def _lone_column(table: Table, spectrum: str | None) -> Table:
    """healpy calls a lone column TEMPERATURE whatever it holds."""
    if spectrum is not None:
        return replace(table, names=("cl",))
    ell = np.arange(len(table.values), dtype=float)
    dl = np.nan_to_num(table.values[:, 0]) * dl_factor(ell)
    shapes = [name for name in CMB_SPECTRA if amplitude(name, ell, dl) is not None]
    if shapes and "tt" not in shapes:
        raise InputError("its one column does not look like tt.", "Set $spectrum.")
    return replace(
        table, notes=("The one column is taken as tt; the option spectrum changes that.",)
    )
