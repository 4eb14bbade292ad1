"""Reading the noise spectra of a survey's maps."""

import re
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...base.types import CMB_SPECTRA, LMIN, Array, Spectra
from ...base.units import remove_factor
from ...errors import InputError
from .columns.header import listed_spectra, mentioned_spectra, sole_spectrum, stated_columns
from .columns.layout import ColumnNames, given_columns
from .columns.names import Column
from .columns.scale import ASK_UNITS, Scale, checked_unit_option
from .columns.units import POWER_UNITS, units_in
from .raw.fits import is_fits, read_extensions, sole_table
from .raw.table import PathLike, Table, reading, report
from .raw.text import read_text_table

#: The least N_ℓ of a survey in μK²: usually 0.05 to 1000 μK arcmin, and never far beyond that.
USUAL_NOISE, POSSIBLE_NOISE = (2e-10, 0.1), (1e-13, 1e3)
#: From this value on, an entry is taken to stand for a mode that is not observed.
UNOBSERVED_NOISE = 1e4

_ORDER = ("tt", "ee", "bb")
#: A label that only counts the columns says nothing of them.
_LABEL = r"(?i)[a-d]?|col(umn)?[ _]?\d+"
_FILE_PER_FIELD = (
    "a file for each spectrum, as in curves: {tt: {file: T.txt, column: 2}, ee: E.txt}"
)
_ASK_COLUMNS = f"Set $columns, as in ell tt ee, and $units unless μK². Or give {_FILE_PER_FIELD}."


def read_map_noise(
    path: PathLike,
    spectrum: str | None = None,
    *,
    column: int | str | None = None,
    columns: ColumnNames | None = None,
    units: str | None = None,
) -> Spectra:
    """Raw N_ℓ in μK² from ℓ=0, with inf below the first row. Gaps in ℓ are interpolated in ln N.

    The file holds TT, EE and perhaps BB, or else the one ``spectrum`` is taken from it. ``column``
    says where that is: its name, or its number counting from 1. ``columns`` and ``units`` replace
    what the header says, as for `read_spectra`.
    """
    with reading(path, "noise curves") as file:
        table = sole_table(read_extensions(file)) if is_fits(file) else read_text_table(file)
        found = _columns(table, columns)
        ell_index = next((i for i, each in enumerate(found) if each.role == "ell"), 0)
        if found[ell_index].spectrum:
            raise InputError("has no ℓ column.", _ASK_COLUMNS)
        ell = table.multipoles(ell_index)
        if np.sum(ell >= LMIN) < 2:
            raise InputError(f"is too short: it has under two rows from ℓ={LMIN} on.")
        held = {index: each for index, each in enumerate(found) if index != ell_index}
        if spectrum is not None:
            chosen = {spectrum: _one_column(table, held, spectrum, column)}
        elif column is not None:
            raise InputError("column chooses one spectrum.", f"Give {_FILE_PER_FIELD}.")
        else:
            chosen = _all_columns(table, held)
        curves, notes = {}, []
        for name, index in chosen.items():
            unit = checked_unit_option(units) or _stated_unit(table, held[index])
            factor = held[index].factor or "cl"
            rows = _observed_rows(table, ell, index, name)
            weight = Scale(factor, "muK2").ell_weight(ell[rows])
            noise = POWER_UNITS[unit] * remove_factor(table.values[rows, index], weight)
            if units is None and table.values[rows, index].min() < UNOBSERVED_NOISE:
                _check_unit(noise.min(), name, unit)
            curves[name] = _at_every_ell(ell[rows], noise)
            form = f"{'raw N_ℓ' if factor == 'cl' else 'D_ℓ'} of {name} in {unit}"
            notes.append(f"Column {index + 1} is read as the {form}, from ℓ={ell[rows][0]:g}.")
    report(file, notes)
    return curves


def _columns(table: Table, names: ColumnNames | None) -> list[Column]:
    """What the option or the header says of each column. Without names, all are unknown."""
    if names is not None:
        found = given_columns(table, names, of_curves=True)
    else:
        found = stated_columns(table, [], of_curves=True) or listed_spectra(table) or []
    # In the noise of maps, PP is polarisation.
    found = [replace(c, spectrum="ee") if "pp" in c.name.lower() and c.field else c for c in found]
    if [column.name.lower() for column in found[1:3]] == ["a", "b"]:  # where b is not BB
        found = [replace(column, spectrum=None) for column in found]
    return found or [Column("unknown")] * table.width


def _spectra(held: dict[int, Column]) -> dict[int, str]:
    """The CMB spectrum of each column that is named for one."""
    kept = {i: c.spectrum for i, c in held.items() if not c.role.startswith("error")}
    return {index: name for index, name in kept.items() if name and name in CMB_SPECTRA}


def _all_columns(table: Table, held: dict[int, Column]) -> dict[str, int]:
    """The column of each spectrum."""
    spectra = _spectra(held)
    if not spectra:
        return _unnamed_columns(table, held)
    chosen = {name: index for index, name in spectra.items()}
    if len(chosen) < len(spectra):
        raise InputError("has several columns of one spectrum.", "Choose among them with $columns.")
    if "te" in chosen and table.values[:, chosen.pop("te")].any():
        cause = "has noise in TE, but T and E must be independent."
        raise InputError(cause, "Skip it in $columns.")
    if missing := sorted({"TT", "EE"} - set(map(str.upper, chosen))):
        raise InputError(f"has no {' or '.join(missing)}.", _ASK_COLUMNS)
    return chosen


def _unnamed_columns(table: Table, held: dict[int, Column]) -> dict[str, int]:
    """TT, EE and BB in turn, past any TE of zeros, if the header says nothing against that."""
    if only := sole_spectrum(table):
        missing = "EE" if only == "tt" else "TT"
        raise InputError(f"holds only {only.upper()}, and has no {missing}.", _ASK_COLUMNS)
    if any(not re.fullmatch(_LABEL, column.name) for column in held.values()):
        names = ", ".join(column.name for column in held.values())
        raise InputError(f"its columns ({names}) are not named for spectra.", _ASK_COLUMNS)
    indices = [i for i in held if len(held) != 4 or table.values[:, i].any()]
    if len(indices) not in (2, 3):
        raise InputError(f"has {table.width} columns, not ℓ, TT, EE and perhaps BB.", _ASK_COLUMNS)
    # Noise that is twice TT's is EE's, in whatever order a comment speaks of them.
    tt, ee = (np.median(table.values[:, index]) for index in indices[:2])
    mentioned = mentioned_spectra(table)
    is_confirmed = "bb" not in mentioned and 1.9 * tt < ee < 2.1 * tt
    if mentioned != sorted(mentioned, key=_ORDER.index) and not is_confirmed:
        raise InputError("its header leaves the order of the columns in doubt.", _ASK_COLUMNS)
    return dict(zip(_ORDER, indices, strict=False))


def _one_column(table: Table, held: dict[int, Column], spectrum: str, column: Any) -> int:
    spectra = _spectra(held)
    if isinstance(column, Integral):
        found = [index for index in held if index == column - 1]
    elif column is not None:
        found = [index for index in held if held[index].name.lower() == str(column).lower()]
    else:
        found = [index for index in spectra if spectra[index] == spectrum] or list(held)
    if len(found) != 1:
        choices = ", ".join(f"{index + 1} {each.name}".strip() for index, each in held.items())
        problem = "several columns" if column is None else f"no column {column!r} of noise"
        raise InputError(
            f"has {problem}. Its curves are: {choices}.",
            f"Set $column to the number or the name of the one for {spectrum}.",
        )
    stated = spectra.get(found[0]) or sole_spectrum(table)
    if stated not in (None, spectrum):
        raise InputError(
            f"its header says {stated.upper()}, and it is given for {spectrum.upper()}.",
            "Check the path and the column, or rename the columns with $columns.",
        )
    return found[0]


def _stated_unit(table: Table, column: Column) -> str:
    """The unit in the column's name, a line on units, or the rest of the header; else μK²."""
    of_units = [line for line in table.header if "unit" in line.lower()]
    stated = {column.unit} if column.unit else units_in(of_units) or units_in(table.header)
    if len(stated) > 1:
        raise InputError("its header states several units.", ASK_UNITS)
    unit = stated.pop() if stated else "muK2"
    if unit not in POWER_UNITS:
        raise InputError(
            f"its unit, {unit}, is not one of a power spectrum that we read.",
            "Give N_ℓ in μK² or in μK² arcmin², or if the header is wrong, set $units.",
        )
    return unit


def _observed_rows(table: Table, ell: Array, index: int, name: str) -> np.ndarray:
    """The rows from ℓ=2, and after any zeros that pad the start of the column."""
    values = table.values[:, index]
    is_padding = np.cumsum((ell >= LMIN) & (values != 0) & (values != np.inf)) == 0
    if is_padding.all():
        is_padding = ell < LMIN
    cause = f"there is zero, negative or NaN noise in {name}."
    remedy = "Remove the row, or write inf for what is not observed."
    table.refuse_rows(~(values > 0) & ~is_padding, cause, remedy)
    return ~is_padding


def _check_unit(least: float, name: str, unit: str) -> None:
    """Refuse a unit that the values contradict. ``least`` is the least noise in μK²."""
    # A header's other unit is more likely to be wrong than a survey is to be unusual.
    low, high = POSSIBLE_NOISE if unit == "muK2" else USUAL_NOISE
    if not low < least < high:
        raise InputError(
            f"read in {unit}, the least noise of {name} is {least:.1e} μK², which no survey has.",
            f"Check the order of the columns. {ASK_UNITS}",
        )


def _at_every_ell(ell: Array, noise: Array) -> Array:
    # A huge logarithm stands for inf, which cannot be interpolated.
    known = np.minimum(np.log(noise), 1e9)
    logs = np.interp(np.arange(int(ell[-1]) + 1), ell, known, left=1e9)
    return np.where(logs < 300, np.exp(np.minimum(logs, 300)), np.inf)
