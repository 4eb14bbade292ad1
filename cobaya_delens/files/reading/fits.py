"""FITS tables of spectra: HEALPix's and healpy's, and those of Planck's 2013 and 2015 releases."""

import io
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base.types import CMB_SPECTRA, Array
from ...base.units import dl_factor
from ...errors import InputError
from .names import parse_name
from .table import Table, file_bytes
from .text import parse_table
from .typical import amplitude

HEALPIX_NAMES = {
    "TEMPERATURE": "cl_tt",
    "GRADIENT": "cl_ee",
    "CURL": "cl_bb",
    "G-T": "cl_te",
    "C-T": "skip",
    "C-G": "skip",
}

#: Planck's extensions of each spectrum: low ℓ, then high ℓ in order of preference.
PLANCK_EXTENSIONS = (
    ("tt", "LOW-ELL", ("HIGH-ELL",)),
    *(
        (name.lower(), f"{name}LOLUNB", (f"{name}HILUNB", f"{name}HILBIN"))
        for name in ("TT", "TE", "EE", "BB")
    ),
)


@dataclass(frozen=True, eq=False)
class Extension:
    name: str
    columns: dict[str, Array]
    units: tuple[str, ...]


def read_tables(path: Path, spectrum: str | None = None) -> list[Table]:
    """The table in a text or FITS file; for Planck's FITS files, one table per spectrum."""
    raw = file_bytes(path)
    if not raw.startswith(b"SIMPLE  ="):
        return [parse_table(raw, path.name)]
    extensions = _read_extensions(raw)
    if planck := _planck_tables({e.name: e for e in extensions}, path.name):
        if spectrum is not None and spectrum not in planck:
            raise InputError(f"holds {', '.join(planck)}. Set the option spectrum to one of them.")
        return [table for name, table in planck.items() if spectrum in (None, name)]
    if len(extensions) != 1:
        raise InputError(f"holds {len(extensions)} FITS tables. Save the spectra as one table.")
    return [_single_table(extensions[0], path.name, spectrum)]


def _read_extensions(raw: bytes) -> list[Extension]:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "reading FITS needs astropy. Install it with: pip install astropy"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", message=".*truncated")
            with fits.open(io.BytesIO(raw)) as units:
                tables = [u for u in units if isinstance(u, fits.BinTableHDU | fits.TableHDU)]
                is_map = any("ORDERING" in table.header for table in tables)
                extensions = [
                    Extension(
                        table.name,
                        {
                            c.name: np.array(table.data[c.name], float).ravel()
                            for c in table.columns
                        },
                        tuple(c.unit for c in table.columns if c.unit),
                    )
                    for table in tables
                    if not is_map
                ]
    except (OSError, ValueError, TypeError, KeyError, Warning, fits.VerifyError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"is not a readable FITS table of numbers ({cause}). Write or download it again."
        ) from None
    if is_map:
        raise InputError("holds a HEALPix map. Give its power spectrum instead.")
    return extensions


def _table(extension: Extension, file_name: str, names: list[str]) -> Table:
    lengths = {len(values) for values in extension.columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("its FITS columns are empty or differ in length. Give one row per ℓ.")
    values = np.column_stack(list(extension.columns.values()))
    return Table(file_name, values, np.arange(len(values)) + 1, extension.units, tuple(names))


def _single_table(extension: Extension, file_name: str, spectrum: str | None) -> Table:
    names = [HEALPIX_NAMES.get(re.split("[ _]", n.upper())[0], n) for n in extension.columns]
    table = _table(extension, file_name, names)
    if names != ["cl_tt"]:
        return table
    # healpy calls a lone column TEMPERATURE whatever it holds.
    if spectrum is not None:
        return replace(table, names=("cl",))
    ell = np.arange(len(table.values), dtype=float)
    dl = np.nan_to_num(table.values[:, 0]) * dl_factor(ell)
    shapes = [name for name in CMB_SPECTRA if amplitude(name, ell, dl) is not None]
    if shapes and "tt" not in shapes:
        raise InputError("its one column does not look like tt. Set the option spectrum.")
    return replace(
        table, notes=("The one column is taken as tt; the option spectrum changes that.",)
    )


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
