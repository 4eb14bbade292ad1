"""Reading measured bandpowers of the lensing potential."""

from dataclasses import replace
from typing import Any

from ...bands.bandpowers import PotentialBandpowers
from ...bands.measured_potential import select_bins
from ...errors import InputError
from .columns.layout import ColumnNames, recognise_layout
from .columns.multipoles import Placement
from .plain.potential import ASK_BINS, table_potential
from .raw.matrices import read_covariance
from .raw.table import PathLike, checked_range, reading, report
from .raw.windows import WindowFiles, read_weights
from .sources import data_set_format, read_data_set, read_tables


def read_potential_bandpowers(
    path: PathLike,
    *,
    covariance: PathLike | None = None,
    columns: ColumnNames | None = None,
    potential_convention: str | None = None,
    windows: WindowFiles | None = None,
    edges: Any = None,
    lmin: int | None = None,
    lmax: int | None = None,
) -> PotentialBandpowers:
    """Read bins of the lensing potential as [L(L+1)]² C_L^φφ/2π, dimensionless.

    ``path`` is ACT's lensing bandpowers or their folder, a candl data set, or a table. A table's
    bins are its columns lmin and lmax, or ``windows`` or ``edges``; a column ell is the L at
    which a value is quoted. ``covariance`` is a text or .npy matrix in the table's own
    convention. Without it, the error column is used. The options are otherwise those of
    `read_bandpowers` and `read_spectra`.
    """
    with reading(path) as file:
        lmin, lmax = checked_range(lmin, lmax)
        if published := data_set_format(file):
            if published.potential is None:
                raise InputError(
                    f"{published.name} is read only for CMB spectra, by read_bandpowers."
                )
            options = {
                "covariance": covariance,
                "columns": columns,
                "windows": windows,
                "edges": edges,
                "lmin": lmin,
                "lmax": lmax,
            }
            data = read_data_set(
                published.name, published.potential, file, options, ("lmin", "lmax")
            )
        else:
            (table, _), *others = read_tables(file, None)
            if others:
                raise InputError("holds CMB spectra. Give bandpowers of the lensing potential.")
            weights = None if windows is None else read_weights(windows, rows_may_be_bands=True)
            placement = Placement(ASK_BINS, edges=edges, weights=weights)
            layout = recognise_layout(table, columns, "pp", placement)
            if "counted" in layout.guesses:
                raise InputError("has no L column.", ASK_BINS)
            matrix = None if covariance is None else read_covariance(covariance, {len(layout.ell)})
            data = table_potential(layout, matrix, potential_convention)
        return replace(select_bins(data, lmin, lmax), assumptions=report(file, data.assumptions))
