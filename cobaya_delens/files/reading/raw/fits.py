"""FITS tables of numbers."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def opened_fits(path: Path, must_be_whole: bool = True) -> Iterator[Any]:
    """The parts of a FITS file, as astropy reads them."""
    fits = import_extra("astropy.io.fits", "fits", "reading FITS")
    raw = file_bytes(path, BINARY_MB)
    try:
        # astropy only warns of a truncated file, which is refused here.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(io.BytesIO(raw), lazy_load_hdus=False) as parts:
                last = parts[-1].fileinfo()
                if must_be_whole and last["datLoc"] + last["datSpan"] > len(raw):
                    raise OSError("the file is truncated")
                yield parts
    except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"is not a readable FITS table of numbers ({cause}). Write or download the file again."
        ) from None


def header_values(path: Path, keyword: str) -> list[str]:
    """The text of a keyword, numbered or not, in all headers; nothing if the file is not FITS."""
    if not is_fits(path):
        return []
    with opened_fits(path, must_be_whole=False) as parts:
        return [str(value) for part in parts for value in part.header[f"{keyword}*"].values()]


def read_extensions(path: Path) -> list[Extension]:
    if header_values(path, "ORDERING"):
        raise InputError("holds a HEALPix map. Give its power spectrum instead.")
    extensions = []
    with opened_fits(path) as parts:
        for table in (part for part in parts if hasattr(part, "columns")):
            columns = {c.name: np.array(table.data[c.name], float).ravel() for c in table.columns}
            units = tuple(column.unit for column in table.columns if column.unit)
            extensions.append(Extension(table.name, columns, units))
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
