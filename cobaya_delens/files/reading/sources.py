"""Whether a path is a data set that describes itself, and if not, the tables that it holds."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from ...errors import InputError
from .columns.blocks import Blocks, split_blocks
from .options import options_of
from .published import DataSetFormat, format_of, format_of_folder
from .raw.fits import is_fits, read_fits_table
from .raw.table import Table
from .raw.text import read_text_table


def data_set_format(path: Path, reader: str = "bandpowers") -> DataSetFormat | None:
    """The format of a data set that describes itself; None for a file of tables.

    ``reader`` is what is wanted of it: "bandpowers" or "potential".
    """
    if os.path.isdir(path):
        return format_of_folder(path, reader)
    found = format_of(path)
    return found if isinstance(found, DataSetFormat) else None


def read_data_set(
    name: str,
    read: Callable[..., Any],
    path: Path,
    options: dict[str, Any],
    general: Collection[str],
) -> Any:
    """Call a format's reader. An option that it lacks is refused, unless it is in ``general``."""
    accepted = options_of(read)
    given = {option: value for option, value in options.items() if value is not None}
    if extra := [option for option in given if option not in accepted and option not in general]:
        raise InputError(f"{name} describes itself.", f"Drop ${extra[0]}.")
    return read(path, **{option: value for option, value in given.items() if option in accepted})


def read_tables(
    path: Path, spectrum: str | None, blocks: Blocks | None = None
) -> list[tuple[Table, str | None]]:
    """The tables in a text or FITS file, each with the spectrum to take from it, if only one."""
    if (found := format_of(path)) and not isinstance(found, DataSetFormat):
        tables = found.tables(path, spectrum)
    else:
        tables = [read_fits_table(path) if is_fits(path) else read_text_table(path)]
    if blocks is None:
        return [(table, spectrum) for table in tables]
    if len(tables) > 1:
        raise InputError("holds a table per spectrum.", "Drop $blocks.")
    return list(split_blocks(tables[0], blocks))
