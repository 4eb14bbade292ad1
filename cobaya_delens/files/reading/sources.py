"""Opening a path: as a data set that describes itself, or as the tables that it holds."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from ...errors import InputError
from .columns.blocks import Blocks, split_blocks
from .options import options_of
from .published.fits_tables import fits_tables
from .raw.fits import is_fits
from .raw.table import Table
from .raw.text import read_text_table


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
    tables = fits_tables(path, spectrum) if is_fits(path) else [read_text_table(path)]
    if blocks is None:
        return [(table, spectrum) for table in tables]
    if len(tables) > 1:
        raise InputError("holds a table per spectrum.", "Drop $blocks.")
    return list(split_blocks(tables[0], blocks))
