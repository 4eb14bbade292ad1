"""FITS tables of numbers."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ....base.checks import import_extra
from ....base.mappings import one_line
from ....errors import InputError
from .table import BINARY_MB, Table, file_bytes, file_start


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
        cause = f"is not a readable FITS table of numbers ({one_line(error)})."
        raise InputError(f"{cause} Write or download the file again.") from None


def has_keyword(path: Path, keyword: str) -> bool:
    """Whether the file is FITS, and has the keyword in any of its headers."""
    if not is_fits(path):
        return False
    with opened_fits(path, must_be_whole=False) as parts:
        return any(keyword in part.header for part in parts)


def read_extensions(path: Path) -> list[tuple[str, Table]]:
    """Each table of the file with its name. A table's header is its columns' units."""
    if has_keyword(path, "ORDERING"):
        raise InputError("holds a HEALPix map. Give its power spectrum instead.")
    extensions = []
    with opened_fits(path) as parts:
        for part in (part for part in parts if hasattr(part, "columns")):
            names = part.columns.names
            values = np.column_stack([np.array(part.data[name], float).ravel() for name in names])
            units = tuple(unit for unit in part.columns.units if unit)
            extensions.append((part.name, Table.named(path.name, names, values, units)))
    return extensions


def sole_table(extensions: list[tuple[str, Table]]) -> Table:
    if len(extensions) != 1 or not extensions[0][1].values.size:
        raise InputError(f"holds {len(extensions)} FITS tables. Save one, with a row per ℓ.")
    return extensions[0][1]
