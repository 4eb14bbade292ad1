"""The rows of one or more tables as bandpowers, with their covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....bands.bandpowers import Bandpowers, check_each_once, in_range
from ....bands.windows import centres_of
from ....base.limits import check_memory
from ....base.types import LMIN, Array
from ....errors import InputError
from ..columns.confirm import check_covariance_size, confirm_layout
from ..columns.layout import Layout, length_without_padding
from ..columns.scale import Scale
from .windows import band_windows

#: The least and the greatest band centre that is wanted; None sets no condition.
Range = tuple[int | None, int | None]


class MissingErrors(InputError):
    """The file has no error bars, and no covariance was given."""


@dataclass(frozen=True, eq=False)
class Bands:
    """One spectrum as tabulated. ``is_kept`` marks the rows that the other entries are of."""

    name: str
    is_kept: np.ndarray
    windows: sparse.csr_array | None
    ell: Array
    values: Array
    errors: Array
    to_dl: Array


def cmb_names(layout: Layout) -> list[str]:
    """The table's CMB spectra, in column order."""
    if not (names := [name for name in layout.series if name != "pp"]):
        raise InputError("holds only the potential. Read it with read_potential_bandpowers.")
    return names


def error_bars(layout: Layout) -> Array:
    """The table's error bars, as [spectrum, row], with 0 where it has none."""
    bars = [layout.series[name].errors for name in cmb_names(layout)]
    return np.array([np.zeros_like(layout.ell) if each is None else each for each in bars])


def measured_rows(layout: Layout, errors: Array) -> np.ndarray:
    """Whether each [spectrum, row] is a measurement: no monopole, dipole or zero padding."""
    lmin, lmax = layout.edges or (layout.ell, layout.ell)
    cause = f"the bin starts below ℓ={LMIN}. Correct or remove it."
    layout.table.refuse_rows((lmin < LMIN) & (lmax >= LMIN), cause)
    if lmax[0] < LMIN:
        layout.notes.append(f"The rows below ℓ={LMIN} are dropped.")
    is_measured = np.tile(lmax >= LMIN, (len(errors), 1))
    for index, name in enumerate(cmb_names(layout)):
        end = length_without_padding(layout.series[name].values, errors[index])
        if end < len(lmin):
            layout.notes.append(f"The last {len(lmin) - end} {name} rows are zero padding.")
            is_measured[index, end:] = False
    if not is_measured.any():
        raise InputError(f"holds only zeros from ℓ={LMIN} on. Check the file.")
    return is_measured


def table_bands(
    layout: Layout, scale: Scale, variances: Array | None, wanted: Range, is_stated: bool = False
) -> list[Bands]:
    """Each spectrum's bands in a range. ``variances``, of every row, replace the error bars."""
    names = cmb_names(layout)
    bars = error_bars(layout)
    count = len(layout.ell)
    if "pp" in layout.series:
        layout.notes.append("The lensing potential is not read with the CMB bandpowers.")
    values = np.array([layout.series[name].values for name in names])
    errors = bars if variances is None else np.sqrt(np.abs(variances)).reshape(bars.shape)
    is_measured = measured_rows(layout, errors)
    if variances is None:
        _check_error_bars(layout, is_measured)
    else:
        own = bars[is_measured] if bars.any() else None
        check_covariance_size(errors[is_measured] ** 2, values[is_measured], own, layout.notes)
    confirm_layout(layout, scale, dict(zip(names, errors, strict=True)), is_stated)
    bands = []
    for index, name in enumerate(names):
        weights, ell = layout.weights, layout.ell
        if weights is not None and len(weights) > count:
            # Where the spectra have windows of their own, each has its own centres too.
            weights = weights[index * count :][:count]
            ell = ell if layout.has_own_ell else centres_of(weights)
        is_kept = is_measured[index] & in_range(ell, *wanted)
        rows = np.flatnonzero(is_kept)
        windows = band_windows(layout, ell, rows, scale, weights) if len(rows) else None
        kept = (each[rows] for each in (ell, values[index], errors[index], scale.to_dl(ell)))
        bands.append(Bands(name, is_kept, windows, *kept))
    return bands


def _check_error_bars(layout: Layout, is_measured: np.ndarray) -> None:
    remedy = "Name the error columns in $columns, or set $covariance."
    bars = {name: layout.series[name].errors for name in cmb_names(layout)}
    if all(errors is None for errors in bars.values()):
        raise MissingErrors("has no error bars.", remedy)
    for (name, errors), rows in zip(bars.items(), is_measured, strict=True):
        if errors is None and rows.any():
            raise InputError(f"has no error bars for {name}, though it has some.", remedy)
        cause = f"the {name} error is 0. Correct or remove the row."
        layout.table.refuse_rows(rows & (errors == 0), cause)
    layout.notes.append("The errors are taken as uncorrelated.")


def joined_bands(bands: list[Bands], covariance: Array | None, **more: Any) -> Bandpowers:
    """The bands as D_ℓ in μK². ``covariance`` lists all rows of the tables, on their scales."""
    check_each_once([each.name for each in bands if each.windows is not None])
    windows = {each.name: each.windows for each in bands if each.windows is not None}
    is_kept, ell, values, errors, to_dl = (
        np.concatenate([getattr(each, entry) for each in bands])
        for entry in ("is_kept", "ell", "values", "errors", "to_dl")
    )
    check_memory(3 * len(to_dl) ** 2, f"The covariance of {len(to_dl)} bands")
    covariance = np.diag(errors**2) if covariance is None else covariance[np.ix_(is_kept, is_kept)]
    covariance *= to_dl
    covariance *= to_dl[:, None]
    return Bandpowers(windows, ell, to_dl * values, covariance, **more)
