"""Whether a path is a data set that describes itself, and if not, the tables that it holds."""

from pathlib import Path
from types import ModuleType

from .published import format_of
from .raw.fits import is_fits, read_fits_table
from .raw.table import Table
from .raw.text import read_text_table


def data_set_format(path: Path) -> ModuleType | None:
    """The module of `published` that reads this data set whole, if there is one."""
    module = format_of(path)
    return None if hasattr(module, "tables") else module


def read_tables(path: Path, spectrum: str | None) -> list[Table]:
    """The table in a text or FITS file; some formats hold one per spectrum."""
    if module := format_of(path):
        return module.tables(path, spectrum)
    return [read_fits_table(path) if is_fits(path) else read_text_table(path)]
