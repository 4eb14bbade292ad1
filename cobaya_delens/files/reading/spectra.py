"""Reading spectra that have a value at every ℓ, or can be interpolated to have one."""

from typing import Any

import numpy as np

from ...errors import InputError
from .columns.blocks import BLOCKS_HELP, Blocks
from .columns.layout import ColumnNames, check_spectrum, recognise_layout
from .columns.multipoles import Placement
from .plain.spectra import USE_BANDPOWERS, first_multipole, table_spectra
from .published import data_set_format
from .raw.table import PathLike, reading, report
from .sources import read_tables

_ASK_FIRST_ELL = (
    "If each row is one multipole, set $first_ell to the first. Bands are read by read_bandpowers."
)


class FileSpectra(dict[str, Any]):
    """Spectra by name. ``lmin`` is the file's first ℓ; ``assumptions`` says what was assumed.

    ``is_delensed`` marks spectra that this package has delensed.
    """

    lmin: int
    assumptions: tuple[str, ...]
    is_delensed = False


def read_spectra(
    path: PathLike,
    *,
    columns: ColumnNames | None = None,
    spectrum: str | None = None,
    ell_factor: bool | None = None,
    units: str | None = None,
    potential_convention: str | None = None,
    first_ell: int | None = None,
    blocks: Blocks | None = None,
) -> FileSpectra:
    """Read raw C_ℓ in μK², and raw dimensionless ``pp``, indexed by ℓ from 0.

    Arrays are 0 below the file's first ℓ and end at their last value before any zero padding.
    The options are needed only where the file leaves something open.

    :param path: A text or FITS table.
    :param columns: A word per column, from ell, lmin, lmax, tt, te, ee, bb, pp, value, error,
        error_minus, error_plus and skip. A value is the ``spectrum``, or that of the file's name.
    :param spectrum: What a one-spectrum file holds, or which of several to read.
    :param ell_factor: True for ℓ(ℓ+1)C_ℓ/2π, False for C_ℓ.
    :param units: The file's own: "muK2", "mK2", "K2" or "1".
    :param potential_convention: phi, phi_dl, kappa, kappa_dl, deflection, deflection_dl or l4_t2.
    :param first_ell: The first row's ℓ, for a table with no ℓ column.
    :param blocks: The spectra of a table that lists them one after another, as in "tt,te".
    """
    spectra = FileSpectra()
    notes: list[str] = []
    starts = []
    with reading(path) as file:
        if published := data_set_format(file):
            raise InputError(f"{published.name} is binned. {USE_BANDPOWERS}")
        spectrum = check_spectrum(spectrum)
        placement = Placement(_ASK_FIRST_ELL, BLOCKS_HELP, first_ell)
        for table, name in read_tables(file, spectrum, blocks):
            if spectrum not in (None, name):
                continue
            layout = recognise_layout(table, columns, name, placement)
            starts.append(first_multipole(layout))
            spectra.update(table_spectra(layout, ell_factor, units, potential_convention))
            notes += layout.notes
            spectra.is_delensed |= layout.is_delensed
    spectra["ell"] = np.arange(max(len(cl) for cl in spectra.values()))
    spectra.lmin = min(starts)
    spectra.assumptions = report(file, notes)
    return spectra
