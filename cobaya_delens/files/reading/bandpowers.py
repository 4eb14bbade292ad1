"""Reading measured CMB spectra with their errors."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...bands.bandpowers import Bandpowers, join_bandpowers
from ...base.types import LMIN, Array
from ...errors import InputError
from .bands import band_windows
from .fits import read_tables
from .layout import ColumnNames, Layout, check_spectrum, length_without_padding, recognise_layout
from .matrices import compare_with_errors, compare_with_values, read_covariance, read_window_weights
from .plik_lite import is_plik_lite, read_plik_lite
from .scale import cmb_scale
from .table import PathLike, reading, report

Rows = dict[str, NDArray[np.int_]]


class MissingErrors(InputError):
    """The file has no error bars, and no covariance was given."""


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
        if is_plik_lite(file):
            options = (covariance, windows, columns, ell_factor, units, first_ell)
            if any(option is not None for option in options):
                raise InputError("plik_lite describes itself. Drop every option but spectrum.")
            data = read_plik_lite(file, spectrum)
        else:
            tables = read_tables(file, spectrum)
            if len(tables) > 1 and (covariance is not None or windows is not None):
                raise InputError("holds a table per spectrum. Choose one with the option spectrum.")
            layouts = [recognise_layout(table, columns, spectrum, first_ell) for table in tables]
            data = join_bandpowers(
                [_bandpowers(layout, covariance, windows, ell_factor, units) for layout in layouts]
            )
        return replace(data, assumptions=report(file, data.assumptions))


def _bandpowers(
    layout: Layout,
    covariance_path: PathLike | None,
    windows_path: PathLike | None,
    ell_factor: bool | None,
    units: str | None,
) -> Bandpowers:
    names = [name for name in layout.series if name != "pp"]
    if not names:
        raise InputError(
            "holds only the lensing potential. Read it with read_potential_bandpowers."
        )
    if "pp" in layout.series:
        layout.notes.append("The lensing potential is not read with the CMB bandpowers.")
    if covariance_path is None:
        rows, covariance = _from_error_bars(layout, names)
    else:
        rows, covariance = _from_covariance(layout, names, covariance_path)
    scale = cmb_scale(layout, ell_factor, units)

    weights: dict[str, Array] = {}
    if windows_path is not None:
        count = len(layout.ell)
        matrix = read_window_weights(windows_path, {count, count * len(names)})
        for name, kept in rows.items():
            weights[name] = matrix[kept + (names.index(name) * count if len(matrix) > count else 0)]
    bands = {name: band_windows(layout, rows[name], scale, weights.get(name)) for name in rows}

    ell = np.concatenate([centres for centres, _ in bands.values()])
    to_dl = scale.to_dl(ell)
    covariance *= to_dl
    covariance *= to_dl[:, None]
    return Bandpowers(
        windows={name: window for name, (_, window) in bands.items()},
        ell=ell,
        values=to_dl * np.concatenate([layout.series[name].values[rows[name]] for name in rows]),
        covariance=covariance,
        assumptions=tuple(layout.notes),
    )


def _measured_rows(layout: Layout, errors: dict[str, Array | None]) -> Rows:
    """Each spectrum's rows, without the monopole, the dipole and zero padding."""
    lmin, lmax = layout.edges or (layout.ell, layout.ell)
    layout.table.refuse_rows(
        (lmin < LMIN) & (lmax >= LMIN), f"the bin starts below ℓ={LMIN}. Correct or remove it."
    )
    first = int(np.sum(lmax < LMIN))
    if first:
        layout.notes.append(f"The rows below ℓ={LMIN} are dropped.")
    rows = {}
    for name, error in errors.items():
        end = length_without_padding(layout.series[name].values, error)
        if end < len(lmin):
            layout.notes.append(f"The last {len(lmin) - end} {name} rows are zero padding.")
        if end > first:
            rows[name] = np.arange(first, end)
    if not rows:
        raise InputError(f"holds only zeros from ℓ={LMIN} on. Check the file.")
    return rows


def _from_error_bars(layout: Layout, names: list[str]) -> tuple[Rows, Array]:
    errors = {name: layout.series[name].errors for name in names}
    remedy = "Name the error columns in the option columns, or set the option covariance."
    if all(error is None for error in errors.values()):
        raise MissingErrors(f"has no error bars. {remedy}")
    rows = _measured_rows(layout, errors)
    variances = []
    for name, kept in rows.items():
        if (error := errors[name]) is None:
            raise InputError(f"has no error bars for {name}, though it has some. {remedy}")
        unmeasured = np.isin(np.arange(len(error)), kept) & (error == 0)
        layout.table.refuse_rows(unmeasured, f"the {name} error is 0. Correct or remove the row.")
        variances.append(error[kept] ** 2)
    layout.notes.append("The errors are taken as uncorrelated.")
    return rows, np.diag(np.concatenate(variances))


def _from_covariance(layout: Layout, names: list[str], path: PathLike) -> tuple[Rows, Array]:
    """The covariance may cover every row of the table, or only the rows that are kept."""
    count = len(layout.ell)
    errors = {name: layout.series[name].errors for name in names}
    rows = _measured_rows(replace(layout, notes=[]), errors)
    covariance = read_covariance(path, {count * len(names), sum(map(len, rows.values()))})
    if len(covariance) == count * len(names):
        variances = np.diagonal(covariance).reshape(len(names), count)
        rows = _measured_rows(layout, dict(zip(names, variances, strict=True)))
        kept = np.concatenate([rows[name] + names.index(name) * count for name in rows])
        covariance = covariance[np.ix_(kept, kept)]
    else:
        rows = _measured_rows(layout, errors)
    bars = {name: np.zeros(count) if error is None else error for name, error in errors.items()}
    layout.notes.append(f"The covariance is on the table's scale, in the order {', '.join(rows)}.")
    compare_with_errors(covariance, np.concatenate([bars[n][rows[n]] for n in rows]), layout.notes)
    if all(error is None for error in errors.values()):
        values = np.concatenate([layout.series[name].values[rows[name]] for name in rows])
        compare_with_values(covariance, values)
    return rows, covariance
