"""The FITS files of spectra in Planck's 2013 and 2015 releases."""

from pathlib import Path

import numpy as np

from ....base.types import Array
from ....errors import InputError
from ..columns.names import parse_name
from ..raw.fits import Extension, header_values, read_extensions
from ..raw.table import Table

#: Planck's extensions of each spectrum: low ℓ, then high ℓ in order of preference.
PLANCK_EXTENSIONS = (
    ("tt", "LOW-ELL", ("HIGH-ELL",)),
    *(
        (name.lower(), f"{name}LOLUNB", (f"{name}HILUNB", f"{name}HILBIN"))
        for name in ("TT", "TE", "EE", "BB")
    ),
)


def recognises(path: Path) -> bool:
    held = {name.upper() for name in header_values(path, "EXTNAME")}
    return any(held & {low, *high} for _, low, high in PLANCK_EXTENSIONS)


def tables(path: Path, spectrum: str | None) -> list[Table]:
    """One table per spectrum."""
    found = _planck_tables({e.name: e for e in read_extensions(path)}, path.name)
    if not found or spectrum not in (None, *found):
        raise InputError(f"holds {', '.join(found)}.", "Set $spectrum to one of them.")
    return [table for name, table in found.items() if spectrum in (None, name)]


def _planck_tables(extensions: dict[str, Extension], file_name: str) -> dict[str, Table]:
    tables = {}
    for spectrum, low_name, high_names in PLANCK_EXTENSIONS:
        high_name = next((name for name in high_names if name in extensions), None)
        used = [name for name in (low_name, high_name) if name in extensions]
        if not used:
            continue
        parts = [_planck_rows(extensions[name]) for name in used]
        notes = [f"Planck's {spectrum} is read from {' and '.join(used)}."]
        if len(parts) == 2 and (overlap := parts[0][:, 2] >= parts[1][0, 1]).any():
            notes.append(f"{overlap.sum()} low-ℓ rows lie inside high-ℓ bins and are dropped.")
            parts[0] = parts[0][~overlap]
        rows = np.vstack(parts)
        names = ("ell", "lmin", "lmax", f"dl_{spectrum}", "error_minus", "error_plus")
        tables[spectrum] = Table(
            file_name, rows, np.arange(len(rows)) + 1, ("Planck, uK^2",), names, tuple(notes)
        )
    return tables


def _planck_rows(extension: Extension) -> Array:
    """Columns ℓ, lmin, lmax, D_ℓ, lower error and upper error."""
    by_role = {parse_name(name).role: values for name, values in extension.columns.items()}
    fallbacks = {"lmin": "ell", "lmax": "ell", "error_minus": "error", "error_plus": "error"}
    roles = ("ell", "lmin", "lmax", "value", "error_minus", "error_plus")
    try:
        return np.column_stack([by_role[r if r in by_role else fallbacks[r]] for r in roles])
    except KeyError:
        raise InputError(
            f"the extension {extension.name} lacks ELL, D_ELL or its errors. "
            "Save the spectrum as a text table."
        ) from None
