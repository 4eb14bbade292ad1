"""FITS tables of numbers."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....base.checks import import_extra
from ....base.types import Array
from ....errors import InputError
from .table import BINARY_MB, Table, file_bytes, file_start


@dataclass(frozen=True, eq=False)
class Extension:
    name: str
    columns: dict[str, Array]
    units: tuple[str, ...]


def is_fits(path: Path) -> bool:
    return file_start(path).startswith(b"SIMPLE  =")


def header_values(path: Path, keyword: str) -> list[str]:
    """The text of a keyword, numbered or not, in all headers. This needs no astropy."""
    if not is_fits(path):
        return []
    found = re.findall(keyword.encode() + rb"\d* *= '([^']{0,68})'", file_bytes(path, BINARY_MB))
    return [value.decode("latin-1").strip() for value in found]


def check_complete(units: Any, size: int) -> None:
    """Raise OSError if the parts of an open FITS file need more than its ``size`` in bytes."""
    if (last := units[-1].fileinfo())["datLoc"] + last["datSpan"] > size:
        raise OSError("the file is truncated")


def read_extensions(path: Path) -> list[Extension]:
    fits = import_extra("astropy.io.fits", "fits", "reading FITS")
    raw = file_bytes(path, BINARY_MB)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy only warns of a truncated file
            with fits.open(io.BytesIO(raw)) as units:
                check_complete(units, len(raw))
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
    except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"is not a readable FITS table of numbers ({cause}). Write or download it again."
        ) from None
    if is_map:
        raise InputError("holds a HEALPix map. Give its power spectrum instead.")
    return extensions


def read_fits_table(path: Path) -> Table:
    """The one table of a FITS file."""
    extensions = read_extensions(path)
    if len(extensions) != 1:
        raise InputError(f"holds {len(extensions)} FITS tables. Save the spectra as one table.")
    (extension,) = extensions
    lengths = {len(values) for values in extension.columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("its FITS columns are empty or differ in length. Give one row per ℓ.")
    values = np.column_stack(list(extension.columns.values()))
    return Table(
        path.name, values, np.arange(len(values)) + 1, extension.units, tuple(extension.columns)
    )
