"""A table's rows as bandpowers, with their covariance."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....bands.bandpowers import Bandpowers
from ....base.types import LMIN, Array
from ....errors import InputError
from ..raw.matrices import (
    compare_with_errors,
    compare_with_values,
    read_covariance,
    read_window_weights,
)
from ..raw.table import PathLike
from .bands import band_windows
from .layout import Layout, length_without_padding
from .scale import cmb_scale

Rows = dict[str, NDArray[np.int_]]


class MissingErrors(InputError):
    """The file has no error bars, and no covariance was given."""


def table_bandpowers(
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
