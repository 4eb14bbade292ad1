"""Deciding which column of a table holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from ....base.types import LMIN, Array
from ....errors import InputError
from ..raw.table import LARGEST_ELL, Table, is_whole
from .headerless import headerless_columns
from .names import SPECTRA, Column, described_columns, named_columns, parse_name

ColumnNames = str | Sequence[str]

COLUMNS_HELP = (
    "Set the option columns to one word per column, from ell, lmin, lmax, tt, te, ee, bb, pp, "
    "error, error_minus, error_plus and skip."
)


@dataclass(frozen=True, eq=False)
class Series:
    """One spectrum as tabulated. ``errors`` is the mean of the two where they are asymmetric."""

    column: Column
    values: Array
    errors: Array | None


@dataclass(frozen=True, eq=False)
class Layout:
    """A table's columns by meaning, still on the file's own scale.

    ``ell`` is the middle of each bin where the file has edges only. ``order`` lists the names
    of all columns, in lower case. Readers add what they assume to ``notes``.
    """

    table: Table
    ell: Array
    edges: tuple[Array, Array] | None
    series: dict[str, Series]
    roles: frozenset[str]
    order: tuple[str, ...]
    notes: list[str]


def recognise_layout(
    table: Table,
    columns: ColumnNames | None = None,
    spectrum: str | None = None,
    first_ell: int | None = None,
) -> Layout:
    notes = list(table.notes)
    found = _given_columns(table, columns) if columns is not None else _own_columns(table, notes)
    found = _assign_spectra(found, table.file_name, spectrum, notes)
    positions: dict[tuple[str, str | None], int] = {}
    for index, column in enumerate(found):
        if column.role == "unknown":
            notes.append(f"Column {index + 1} ({column.name}) is not recognised and is skipped.")
        elif column.role != "skip":
            key = (column.role.removeprefix("single_"), column.spectrum)
            if positions.setdefault(key, index) != index:
                raise InputError(
                    f"columns {positions[key] + 1} and {index + 1} both hold "
                    f"{' '.join(filter(None, key[::-1]))}. {COLUMNS_HELP}"
                )
    edges = _edges(table, positions.get(("lmin", None)), positions.get(("lmax", None)))
    ell = _multipoles(table, positions.get(("ell", None)), edges, first_ell, notes)
    series = {
        name: Series(
            found[index],
            table.column(index, needed=ell >= LMIN),
            _errors(table, ell, name, positions, notes),
        )
        for (role, name), index in positions.items()
        if role == "value" and name is not None and spectrum in (None, name)
    }
    labels = (_label(column) for column in found)
    notes.append(f"The columns are read as {', '.join(labels)}.")
    roles = frozenset(column.role for column in found)
    order = tuple(re.sub(r"^\d+:", "", column.name.lower()) for column in found)
    return Layout(table, ell, edges, series, roles, order, notes)


def check_spectrum(spectrum: str | None) -> str | None:
    """The option ``spectrum`` in lower case."""
    if spectrum is not None and str(spectrum).lower() not in SPECTRA:
        raise InputError(
            f"set the option spectrum to one of {', '.join(SPECTRA)}, not {spectrum!r}."
        )
    return spectrum and spectrum.lower()


def _label(column: Column) -> str:
    if column.role == "value":
        return str(column.spectrum)
    return "skip" if column.role == "unknown" else column.role


def _given_columns(table: Table, names: ColumnNames) -> list[Column]:
    if isinstance(names, str):
        names = names.split(",") if "," in names else names.split()
    if not isinstance(names, Sequence | np.ndarray):
        raise InputError(f"{names!r} is not a list of column names. {COLUMNS_HELP}")
    columns = [parse_name(str(name).strip()) for name in names]
    if unknown := [column.name for column in columns if column.role == "unknown"]:
        raise InputError(f"{unknown[0]!r} is not a column name. {COLUMNS_HELP}")
    if len(columns) != table.width:
        raise InputError(
            f"{len(columns)} columns are named, but the file has {table.width}. {COLUMNS_HELP}"
        )
    # Naming the columns does not undo what the header says about their scale.
    try:
        own = _own_columns(table, [])
    except InputError:
        return columns
    return [
        replace(given, factor=given.factor or stated.factor, field=stated.field or given.field)
        if given.role == stated.role == "value"
        else given
        for given, stated in zip(columns, own, strict=True)
    ]


def _own_columns(table: Table, notes: list[str]) -> list[Column]:
    if described := described_columns(table):
        notes.extend(described[1])
        return described[0]
    if named := named_columns(table):
        return named
    if inferred := headerless_columns(table):
        notes.append("No header names the columns, so their order is inferred.")
        return inferred
    raise InputError(f"the order of its {table.width} columns is not recognised. {COLUMNS_HELP}")


def _assign_spectra(
    columns: list[Column], file_name: str, spectrum: str | None, notes: list[str]
) -> list[Column]:
    """Name the spectrum of every value and error column."""
    values = [column for column in columns if column.role == "value"]
    held = [column.spectrum for column in values]
    if not values or (None in held and len(values) > 1):
        names = " ".join(column.name for column in columns)
        raise InputError(f"cannot tell which columns ({names}) hold spectra. {COLUMNS_HELP}")
    if held == [None]:
        held = [spectrum or _spectrum_in_file_name(file_name, notes)]
    if spectrum is not None and spectrum not in held:
        raise InputError(
            f"holds {', '.join(map(str, held))}, not {spectrum}. Drop the option spectrum, "
            "or rename the columns with the option columns."
        )
    assigned = []
    remaining, owner = iter(held), held[0]
    for column in columns:
        if column.role == "value":
            owner = next(remaining)
            column = replace(column, spectrum=owner)
        elif column.spectrum == "other":
            owner = "other"
        elif column.role.startswith("error") and column.spectrum is None:
            role = "skip" if owner == "other" else column.role
            column = replace(column, role=role, spectrum=owner)
        assigned.append(column)
    return assigned


def _spectrum_in_file_name(file_name: str, notes: list[str]) -> str:
    found = set(re.findall(r"(?<![a-z])(?:[cd]l)?(tt|te|ee|bb|pp)(?![a-z])", file_name.lower()))
    if len(found) != 1:
        raise InputError(
            "nothing says which spectrum it holds. "
            f"Set the option spectrum to one of {', '.join(SPECTRA)}."
        )
    name = found.pop()
    notes.append(f"The spectrum is {name}, going by the file's name.")
    return name


def _edges(table: Table, first: int | None, last: int | None) -> tuple[Array, Array] | None:
    if first is None and last is None:
        return None
    if first is None or last is None:
        raise InputError(f"only one of lmin and lmax is named. {COLUMNS_HELP}")
    lmin, lmax = table.multipoles(first), table.multipoles(last)
    table.refuse_rows(
        (lmin > lmax) | (lmin % 1 != 0) | (lmax % 1 != 0),
        "a bin needs whole numbers lmin ≤ lmax. Give its first and its last ℓ.",
    )
    table.refuse_rows(
        lmin <= np.append(-1, lmax[:-1]),
        "the bin overlaps the one before. Give lmax as the last ℓ inside each bin.",
    )
    return lmin, lmax


def _multipoles(
    table: Table,
    index: int | None,
    edges: tuple[Array, Array] | None,
    first_ell: int | None,
    notes: list[str],
) -> Array:
    if first_ell is not None and not (
        isinstance(first_ell, Integral) and 0 <= first_ell <= LARGEST_ELL
    ):
        raise InputError(f"set the option first_ell to a whole number ≥ 0, not {first_ell!r}.")
    if index is not None:
        ell = table.multipoles(index)
    elif edges is not None:
        ell = (edges[0] + edges[1]) / 2
    else:
        if first_ell is None and table.names is None:
            raise InputError("has no ℓ column. Set the option first_ell to the first row's ℓ.")
        notes.append(f"There is no ℓ column; the rows count up from ℓ={first_ell or 0}.")
        return np.arange(len(table.values), dtype=float) + (first_ell or 0)
    if first_ell not in (None, ell[0]):
        raise InputError(f"its own ℓ column starts at {ell[0]:g}. Drop the option first_ell.")
    if edges is not None:
        table.refuse_rows(
            (ell < edges[0]) | (ell > edges[1]), f"ℓ lies outside its bin. {COLUMNS_HELP}"
        )
    # A multipole computed in floating point may be saved as 28.999999999999996.
    return np.round(ell) if is_whole(np.round(ell, 8)) else ell


def _errors(
    table: Table,
    ell: Array,
    name: str,
    positions: dict[tuple[str, str | None], int],
    notes: list[str],
) -> Array | None:
    both, minus, plus = (
        table.column(positions[role, name], ell >= LMIN) if (role, name) in positions else None
        for role in ("error", "error_minus", "error_plus")
    )
    if minus is None and plus is None:
        errors = both
    elif minus is None or plus is None or both is not None:
        raise InputError(f"{name} needs one error column, or a lower and an upper. {COLUMNS_HELP}")
    else:
        errors = (np.abs(minus) + plus) / 2
        if (asymmetric := np.abs(minus) != plus).any():
            notes.append(
                f"The {name} errors are asymmetric in {asymmetric.sum()} rows, up to "
                f"ℓ={ell[asymmetric][-1]:g}; the mean of the two is used."
            )
    if errors is not None:
        negative = (errors if plus is None else plus) < 0
        table.refuse_rows(negative, f"the {name} error is negative. {COLUMNS_HELP}")
    return errors


def length_without_padding(values: Array, errors: Array | None = None) -> int:
    """The number of rows before the trailing zeros. A zero with an error bar is a measurement."""
    real = np.flatnonzero((values != 0) if errors is None else (values != 0) | (errors != 0))
    return int(real[-1]) + 1 if len(real) else 0
