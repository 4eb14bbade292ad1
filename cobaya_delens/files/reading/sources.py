"""Whether a path is a data set that describes itself, and if not, the tables that it holds."""

from pathlib import Path
from types import ModuleType
from typing import Any

from ...errors import InputError
from .options import options_of
from .plain.blocks import Blocks, split_blocks
from .published import format_of
from .raw.fits import is_fits, read_fits_table
from .raw.table import Table
from .raw.text import read_text_table

_OTHER_PART = {
    "potential": "CMB spectra, by read_bandpowers",
    "bandpowers": "the potential, by read_potential_bandpowers or as --potential-bandpowers",
}


def data_set_format(path: Path) -> ModuleType | None:
    """The module of `published` that reads this data set whole, if there is one."""
    module = format_of(path)
    return None if hasattr(module, "tables") else module


def read_data_set(
    module: ModuleType, part: str, path: Path, options: dict[str, Any], general: tuple[str, ...]
) -> Any:
    """Its "bandpowers" or its "potential". The caller applies the ``general`` options anyway."""
    if not hasattr(module, part):
        raise InputError(f"{module.NAME} is read only for {_OTHER_PART[part]}.")
    read = getattr(module, part)
    taken = options_of(read)
    given = {name: value for name, value in options.items() if value is not None}
    if extra := [name for name in given if name not in taken and name not in general]:
        raise InputError(f"{module.NAME} describes itself. Drop the option {extra[0]}.")
    return read(path, **{name: value for name, value in given.items() if name in taken})


def read_tables(
    path: Path, spectrum: str | None, blocks: Blocks | None = None
) -> list[tuple[Table, str | None]]:
    """The tables in a text or FITS file, each with the spectrum to take from it, if only one."""
    if module := format_of(path):
        tables = module.tables(path, spectrum)
    else:
        tables = [read_fits_table(path) if is_fits(path) else read_text_table(path)]
    if blocks is None:
        return [(table, spectrum) for table in tables]
    if len(tables) > 1:
        raise InputError("holds a table per spectrum. Drop the option blocks.")
    return list(split_blocks(tables[0], blocks))
