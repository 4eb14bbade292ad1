"""The rows of one or more tables as bandpowers, with their covariance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....bands.bandpowers import Bandpowers, check_each_once, in_range
from ....bands.windows import centres_of
from ....base.limits import check_memory
from ....base.types import LMIN, Array
from ....errors import InputError
from ..columns.confirm import check_covariance_size, confirm_layout
from ..columns.layout import Layout, length_without_padding
from ..columns.scale import Scale
from .windows import band_windows

Rows = dict[str, NDArray[np.int_]]
#: The least and the greatest band centre that is wanted; None sets no condition.
Range = tuple[int | None, int | None]


class MissingErrors(InputError):
    """The file has no error bars, and no covariance was given."""


def cmb_names(layout: Layout) -> list[str]:
    """The table's CMB spectra, in column order."""
    if not (names := [name for name in layout.series if name != "pp"]):
        raise InputError(
            "holds only the lensing potential. Read it with read_potential_bandpowers."
        )
    return names


def value_counts(layout: Layout) -> tuple[int, int]:
    """How many values the table lists, and how many of them are measurements."""
    errors = {name: layout.series[name].errors for name in cmb_names(layout)}
    measured = _measured_rows(layout, errors, [])
    return len(layout.ell) * len(errors), sum(map(len, measured.values()))


@dataclass(eq=False)
class TableBands:
    """The bands of one table that lie in a range. ``variances`` is its covariance's diagonal.

    That may cover every row of the table, or only the measurements, and ``places`` has each band's
    index in it. If it is None, the table's error bars are used.
    """

    layout: Layout
    scale: Scale
    variances: Array | None
    wanted: Range
    is_scale_stated: bool = False
    windows: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        layout = self.layout
        if "pp" in layout.series:
            layout.notes.append("The lensing potential is not read with the CMB bandpowers.")
        rows, errors = self._with_error_bars() if self.variances is None else self._with_variances()
        confirm_layout(layout, self.scale, errors, self.is_scale_stated)
        count, names, weights = len(layout.ell), cmb_names(layout), layout.weights
        starts = np.cumsum([0, *map(len, rows.values())])
        covers_all = self.variances is None or len(self.variances) == count * len(names)
        parts = []
        for (name, measured), start in zip(rows.items(), starts, strict=False):
            offset = names.index(name) * count
            own = None if weights is None else weights[offset % len(weights) :][:count]
            # Where the spectra have windows of their own, each has its own centres too.
            ell = layout.ell if own is None or layout.has_own_ell else centres_of(own)
            inside = in_range(ell[measured], *self.wanted)
            if len(kept := measured[inside]):
                self.windows[name] = band_windows(layout, ell, kept, self.scale, own)
                places = offset + kept if covers_all else start + np.flatnonzero(inside)
                parts.append(
                    (ell[kept], layout.series[name].values[kept], errors[name][kept], places)
                )
        empty = [np.zeros(0)] * 3 + [np.zeros(0, dtype=int)]
        self.ell, self.values, self.errors, self.places = map(
            np.concatenate, zip(empty, *parts, strict=True)
        )

    def _with_error_bars(self) -> tuple[Rows, dict[str, Array]]:
        layout = self.layout
        bars = {name: layout.series[name].errors for name in cmb_names(layout)}
        remedy = "Name the error columns in $columns, or set $covariance."
        if all(error is None for error in bars.values()):
            raise MissingErrors("has no error bars.", remedy)
        rows, errors = _measured_rows(layout, bars, layout.notes), {}
        for name, kept in rows.items():
            if (error := bars[name]) is None:
                raise InputError(f"has no error bars for {name}, though it has some.", remedy)
            unmeasured = np.isin(np.arange(len(error)), kept) & (error == 0)
            layout.table.refuse_rows(
                unmeasured, f"the {name} error is 0. Correct or remove the row."
            )
            errors[name] = error
        layout.notes.append("The errors are taken as uncorrelated.")
        return rows, errors

    def _with_variances(self) -> tuple[Rows, dict[str, Array]]:
        layout, count = self.layout, len(self.layout.ell)
        bars = {name: layout.series[name].errors for name in cmb_names(layout)}
        given = np.sqrt(np.abs(np.asarray(self.variances)))
        if len(given) == count * len(bars):
            errors = dict(zip(bars, given.reshape(-1, count), strict=True))
            rows = _measured_rows(layout, dict(errors), layout.notes)
        else:
            rows = _measured_rows(layout, bars, layout.notes)
            errors = {name: np.zeros(count) for name in rows}
            for name, kept in rows.items():
                errors[name][kept], given = np.split(given, [len(kept)])

        def stacked(columns: dict[str, Any]) -> Array:
            return np.concatenate([(np.zeros(count) + columns[n])[rows[n]] for n in rows])

        own = stacked({name: 0 if bar is None else bar for name, bar in bars.items()})
        values = stacked({name: layout.series[name].values for name in rows})
        check_covariance_size(
            stacked(errors) ** 2, values, own if own.any() else None, layout.notes
        )
        return rows, errors


def joined_bands(tables: list[TableBands], covariance: Array | None) -> Bandpowers:
    """On the D_ℓ scale in μK². ``covariance`` lists the tables in turn, each on its own scale."""
    check_each_once([name for table in tables for name in table.windows])
    to_dl = np.concatenate([table.scale.to_dl(table.ell) for table in tables])
    check_memory(3 * len(to_dl) ** 2, f"The covariance of {len(to_dl)} bands")
    if covariance is None:
        covariance = np.diag(np.concatenate([table.errors for table in tables]) ** 2)
    else:
        starts = np.cumsum([0, *(len(t.variances) for t in tables if t.variances is not None)])
        kept = np.concatenate([t.places + start for t, start in zip(tables, starts, strict=False)])
        covariance = covariance[np.ix_(kept, kept)]
    covariance *= to_dl
    covariance *= to_dl[:, None]
    return Bandpowers(
        windows={name: window for table in tables for name, window in table.windows.items()},
        ell=np.concatenate([table.ell for table in tables]),
        values=to_dl * np.concatenate([table.values for table in tables]),
        covariance=covariance,
        assumptions=tuple(dict.fromkeys(note for table in tables for note in table.layout.notes)),
        is_delensed=any(table.layout.is_delensed for table in tables),
    )


def _measured_rows(layout: Layout, errors: dict[str, Array | None], notes: list[str]) -> Rows:
    """Each spectrum's rows, without the monopole, the dipole and zero padding."""
    lmin, lmax = layout.edges or (layout.ell, layout.ell)
    layout.table.refuse_rows(
        (lmin < LMIN) & (lmax >= LMIN), f"the bin starts below ℓ={LMIN}. Correct or remove it."
    )
    first = int(np.sum(lmax < LMIN))
    if first:
        notes.append(f"The rows below ℓ={LMIN} are dropped.")
    rows = {}
    for name, error in errors.items():
        end = length_without_padding(layout.series[name].values, error)
        if end < len(lmin):
            notes.append(f"The last {len(lmin) - end} {name} rows are zero padding.")
        if end > first:
            rows[name] = np.arange(first, end)
    if not rows:
        raise InputError(f"holds only zeros from ℓ={LMIN} on. Check the file.")
    return rows
