"""Reading measured CMB spectra with their errors."""

from dataclasses import replace

from ...bands.bandpowers import Bandpowers, join_bandpowers
from ...errors import InputError
from .plain.bandpowers import table_bandpowers
from .plain.layout import ColumnNames, check_spectrum, recognise_layout
from .raw.table import PathLike, reading, report
from .sources import data_set_format, read_tables


def read_bandpowers(
    path: PathLike,
    *,
    covariance: PathLike | None = None,
    windows: PathLike | None = None,
    columns: ColumnNames | None = None,
    spectrum: str | None = None,
    ell_factor: bool | None = None,
    units: str | None = None,
    first_ell: int | None = None,
) -> Bandpowers:
    """Read binned or unbinned data, or plik_lite, on the D_ℓ scale in μK².

    ``covariance`` is a text or .npy matrix in the table's own units and ℓ factor, with the
    spectra in column order. ``windows`` is a text or .npy table with one row per ℓ: ℓ, then each
    band's weight on the quantity that the data tabulate. The other options are those of
    `read_spectra`. Raises `MissingErrors` if there are neither error bars nor a covariance.
    """
    with reading(path) as file:
        spectrum = check_spectrum(spectrum)
        if published := data_set_format(file):
            options = (covariance, windows, columns, ell_factor, units, first_ell)
            if any(option is not None for option in options):
                raise InputError(
                    f"{published.NAME} describes itself. Drop every option but spectrum."
                )
            data = published.bandpowers(file, spectrum)
        else:
            tables = read_tables(file, spectrum)
            if len(tables) > 1 and (covariance is not None or windows is not None):
                raise InputError("holds a table per spectrum. Choose one with the option spectrum.")
            layouts = [recognise_layout(table, columns, spectrum, first_ell) for table in tables]
            data = join_bandpowers(
                [
                    table_bandpowers(layout, covariance, windows, ell_factor, units)
                    for layout in layouts
                ]
            )
        return replace(data, assumptions=report(file, data.assumptions))
