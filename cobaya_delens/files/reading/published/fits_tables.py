"""FITS tables of spectra: Planck's of 2013 and 2015, and those that HEALPix and healpy write."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....base.types import CMB_SPECTRA, Array
from ....base.units import dl_factor
from ....errors import InputError
from ..columns.names import parse_name
from ..columns.typical import amplitude
from ..raw.fits import read_extensions, sole_table
from ..raw.table import Table

HEALPIX_NAMES = {"TEMPERATURE": "cl_tt", "GRADIENT": "cl_ee", "CURL": "cl_bb", "G-T": "cl_te"}
HEALPIX_NAMES |= {"C-T": "skip", "C-G": "skip"}

#: Planck's extensions of each spectrum: low ℓ, then high ℓ in order of preference.
PLANCK_EXTENSIONS = [("tt", "LOW-ELL", ("HIGH-ELL",))] + [
    (name.lower(), f"{name}LOLUNB", (f"{name}HILUNB", f"{name}HILBIN"))
    for name in ("TT", "TE", "EE", "BB")
]


def fits_tables(path: Path, spectrum: str | None) -> list[Table]:
    """The file's one table, or Planck's table of each spectrum, or only that of ``spectrum``."""
    extensions = read_extensions(path)
    if found := _planck_tables(dict(extensions)):
        if spectrum not in (None, *found):
            raise InputError(f"holds {', '.join(found)}.", "Set $spectrum to one of them.")
        return [table for name, table in found.items() if spectrum in (None, name)]
    table = sole_table(extensions)
    names = tuple(HEALPIX_NAMES.get(re.split("[ _]", n.upper())[0], n) for n in table.names or ())
    if names == table.names:
        return [table]
    table = replace(table, names=names, starts_at_zero=True)
    return [_lone_column(table, spectrum) if names == ("cl_tt",) else table]


def _lone_column(table: Table, spectrum: str | None) -> Table:
    """healpy calls a lone column TEMPERATURE whatever it holds."""
    if spectrum is not None:
        return replace(table, names=("cl",))
    ell = np.arange(len(table.values), dtype=float)
    dl = np.nan_to_num(table.values[:, 0]) * dl_factor(ell)
    shapes = [name for name in CMB_SPECTRA if amplitude(name, ell, dl) is not None]
    if shapes and "tt" not in shapes:
        raise InputError("its one column does not look like tt.", "Set $spectrum.")
    note = "The one column is taken as tt; the option spectrum changes that."
    return replace(table, notes=(note,))


def _planck_tables(extensions: dict[str, Table]) -> dict[str, Table]:
    tables = {}
    for spectrum, low_name, high_names in PLANCK_EXTENSIONS:
        high_name = next((name for name in high_names if name in extensions), None)
        if not (used := [name for name in (low_name, high_name) if name in extensions]):
            continue
        parts = [_planck_rows(name, extensions[name]) for name in used]
        notes = [f"Planck's {spectrum} is read from {' and '.join(used)}."]
        if len(parts) == 2 and (overlap := parts[0][:, 2] >= parts[1][0, 1]).any():
            notes.append(f"{overlap.sum()} low-ℓ rows lie inside high-ℓ bins and are dropped.")
            parts[0] = parts[0][~overlap]
        names = ("ell", "lmin", "lmax", f"dl_{spectrum}", "error_minus", "error_plus")
        table = Table.named(extensions[used[0]].file_name, names, np.vstack(parts))
        tables[spectrum] = replace(table, header=("Planck, uK^2",), notes=tuple(notes))
    return tables


def _planck_rows(name: str, table: Table) -> Array:
    """Columns ℓ, lmin, lmax, D_ℓ, lower error and upper error."""
    places = {parse_name(each).role: index for index, each in enumerate(table.names or ())}
    fallbacks = {"lmin": "ell", "lmax": "ell", "error_minus": "error", "error_plus": "error"}
    roles = ("ell", "lmin", "lmax", "value", "error_minus", "error_plus")
    try:
        return table.values[:, [places[r if r in places else fallbacks[r]] for r in roles]]
    except KeyError:
        raise InputError(f"{name} lacks ELL, D_ELL or its errors. Save it as text.") from None
