"""The tables that a text or FITS file holds."""

from pathlib import Path

from ...errors import InputError
from .columns.blocks import Blocks, split_blocks
from .published.fits_tables import fits_tables
from .raw.fits import is_fits
from .raw.table import Table
from .raw.text import read_text_table


def read_tables(
    path: Path, spectrum: str | None, blocks: Blocks | None = None
) -> list[tuple[Table, str | None]]:
    """Each table, with the spectrum to take from it, if only one."""
    tables = fits_tables(path, spectrum) if is_fits(path) else [read_text_table(path)]
    if blocks is None:
        return [(table, spectrum) for table in tables]
    if len(tables) > 1:
        raise InputError("holds a table per spectrum.", "Drop $blocks.")
    found = split_blocks(tables[0], blocks)
    if spectrum not in (None, *(name for _, name in found)):
        raise InputError(f"has no block of {spectrum}.", "Drop $spectrum.")
    return list(found)
