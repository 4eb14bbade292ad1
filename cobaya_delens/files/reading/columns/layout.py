"""Deciding which column of a table holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....base.checks import DELENSED_ALREADY
from ....base.types import CMB_SPECTRA, LMIN, Array
from ....base.units import TO_MUK2
from ....errors import InputError
from ..raw.table import Table
from .header import delensed_columns, stated_columns
from .headerless import headerless_columns
from .multipoles import Edges, Placement, place_rows
from .names import SPECTRA, Column, parse_name
from .units import POWER_UNITS

ColumnNames = str | Sequence[str]
#: The index of the column that has each role and spectrum.
Positions = dict[tuple[str, str | None], int]

COLUMNS_HELP = (
    "Set $columns to one word per column, from ell, lmin, lmax, tt, te, ee, bb, pp, value, "
    "error, error_minus, error_plus and skip. With value, the spectrum is named elsewhere."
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
    of all columns, in lower case. Readers add what they assume to ``notes``. ``guesses`` lists
    what was guessed, for `confirm_layout`: "ell" (column 1 is ℓ), "counted" (the rows are
    consecutive multipoles) and "spectrum" (from the file's name).
    """

    table: Table
    ell: Array
    edges: Edges | None
    series: dict[str, Series]
    roles: frozenset[str]
    order: tuple[str, ...]
    notes: list[str]
    guesses: frozenset[str]
    weights: Array | None
    #: Whether it holds spectra that this package has delensed.
    is_delensed: bool

    @property
    def has_own_ell(self) -> bool:
        """Whether the table's columns say where its rows lie."""
        return bool(self.roles & {"ell", "single_ell", "lmin"})


def recognise_layout(
    table: Table, columns: ColumnNames | None, spectrum: str | None, placement: Placement
) -> Layout:
    notes = list(table.notes)
    delensed = delensed_columns(table)
    if delensed and columns is None:
        raise InputError(f"its spectra are {DELENSED_ALREADY}")
    stated = given_columns(table, columns) if columns is not None else stated_columns(table, notes)
    if not (found := stated or headerless_columns(table)):
        raise InputError(f"the order of its {table.width} columns is not recognised.", COLUMNS_HELP)
    if not stated:
        notes.append("No header names the columns, so their order is inferred.")
    guesses = set()
    # Planck's files are known by their names, and windows or edges fix ℓ without a guess.
    if not table.file_name.startswith("COM_PowerSpect_CMB"):
        is_placed = placement.weights is not None or placement.edges is not None
        if not stated and table.width == 2 and not is_placed:
            guesses.add("ell")
        if spectrum is None and any(c.role == "value" and not c.spectrum for c in found):
            guesses.add("spectrum")
    found = _assign_spectra(found, table.file_name, spectrum, notes)
    _check_one_scale([column for column in found if column.spectrum in CMB_SPECTRA])
    positions: Positions = {}
    for index, column in enumerate(found):
        if column.role == "unknown":
            notes.append(f"Column {index + 1} ({column.name}) is not recognised and is skipped.")
        elif column.role != "skip":
            key = (column.role.removeprefix("single_"), column.spectrum)
            if positions.setdefault(key, index) != index:
                both = f"columns {positions[key] + 1} and {index + 1}"
                meaning = " ".join(filter(None, key[::-1]))
                raise InputError(f"{both} both hold {meaning}.", COLUMNS_HELP)
    places = {role: i for (role, _), i in positions.items() if role in ("ell", "lmin", "lmax")}
    if ("lmin" in places) != ("lmax" in places):
        raise InputError("only one of lmin and lmax is named.", COLUMNS_HELP)
    if "ell" in guesses and not places:
        advice = f"{placement.if_missing} If column 1 is ℓ, name it in $columns."
        placement = replace(placement, if_missing=f"Column 1 seems to number the bands. {advice}")
    held = {name: i for (role, name), i in positions.items() if role == "value" and name}
    held = {name: index for name, index in held.items() if spectrum in (None, name)}
    count = len(held.keys() - {"pp"}) or 1
    ell, edges, is_counted = place_rows(table, places, count, placement, notes)
    if is_counted and not table.starts_at_zero:
        guesses.add("counted")
    series = {}
    for name, index in held.items():
        values = table.column(index, needed=ell >= LMIN)
        series[name] = Series(found[index], values, _errors(table, ell, name, positions, notes))
    labels = (str(c.spectrum) if c.role == "value" else c.role for c in found)
    notes.append(f"The columns are read as {', '.join(labels).replace('unknown', 'skip')}.")
    roles = frozenset(column.role for column in found)
    order = tuple(re.sub(r"^\d+:", "", column.name.lower()) for column in found)
    is_delensed = any(found[index].role == "value" for index in delensed)
    weights = placement.weights
    return Layout(
        table, ell, edges, series, roles, order, notes, frozenset(guesses), weights, is_delensed
    )


def _check_one_scale(columns: list[Column]) -> None:
    """Refuse spectra and errors whose names give them different scales, or one we do not read."""
    remedy = "Convert them, or if the header is wrong, name the columns with $columns."
    for column in columns:
        if re.search(r"arcmin|%|percent|\bnk", column.name.lower()):
            raise InputError(f"the unit of its column {column.name} is not one we read.", remedy)
    units = {column.unit for column in columns} & TO_MUK2.keys()
    factors = {column.factor for column in columns if column.role != "value"} - {None}
    of_values = {column.factor for column in columns if column.role == "value"} - {None}
    if len(units) > 1 or (of_values and factors - of_values):
        names = ", ".join(column.name for column in columns)
        raise InputError(f"its columns ({names}) differ in their units or ℓ factors.", remedy)


def check_spectrum(spectrum: str | None) -> str | None:
    """The option ``spectrum`` in lower case."""
    if spectrum is not None and str(spectrum).lower() not in SPECTRA:
        remedy = f"Set $spectrum to one of {', '.join(SPECTRA)}."
        raise InputError(f"{spectrum!r} is no spectrum.", remedy)
    return spectrum and spectrum.lower()


def given_columns(table: Table, names: ColumnNames, of_curves: bool = False) -> list[Column]:
    """The columns as the option ``columns`` names them."""
    if isinstance(names, str):
        names = names.split(",") if "," in names else names.split()
    if not isinstance(names, Sequence | np.ndarray):
        raise InputError(f"{names!r} is not a list of column names.", COLUMNS_HELP)
    columns = [parse_name(str(name), of_curves) for name in names]
    if unknown := [each.name for each in columns if each.role == "unknown" or each.is_loose]:
        raise InputError(f"{unknown[0]!r} is not a column name.", COLUMNS_HELP)
    if len(columns) != table.width:
        cause = f"{len(columns)} columns are named, but the file has {table.width}."
        raise InputError(cause, COLUMNS_HELP)
    # Naming the columns does not undo what the header says about their scale.
    try:
        own = stated_columns(table, [], of_curves)
    except InputError:
        return columns
    if not of_curves:
        own = own or headerless_columns(table)
    for index, (given, stated) in enumerate(zip(columns, own or (), strict=False)):
        if of_curves and stated.unit in POWER_UNITS:
            given = replace(given, unit=given.unit or stated.unit)
        if {given.role, stated.role} <= {"value", "noise"}:
            factor = given.factor or stated.factor
            given = replace(given, factor=factor, field=stated.field or given.field)
        columns[index] = given
    return columns


def _assign_spectra(
    columns: list[Column], file_name: str, spectrum: str | None, notes: list[str]
) -> list[Column]:
    """Name the spectrum of every value and error column."""
    values = [column for column in columns if column.role == "value"]
    held = [column.spectrum for column in values]
    if not values or (None in held and len(values) > 1):
        names = " ".join(column.name for column in columns)
        raise InputError(f"cannot tell which columns ({names}) hold spectra.", COLUMNS_HELP)
    words = set(re.findall(r"(?<![a-z])(?:[cd]l)?(tt|te|ee|bb|pp|kk)(?![a-z])", file_name.lower()))
    field = "kappa" if words == {"kk"} else None
    if held == [None]:
        held = [spectrum] if spectrum else list({word.replace("kk", "pp") for word in words})
        if len(held) != 1:
            raise InputError("nothing says which spectrum it holds.", "Set $spectrum (such as tt).")
        if not spectrum:
            notes.append(f"The spectrum is {held[0]}, going by the file's name.")
    if spectrum is not None and spectrum not in held:
        raise InputError(
            f"holds {', '.join(map(str, held))}, not {spectrum}.",
            f"Check the path{'' if spectrum == 'pp' else ' and $spectrum'}, or rename the columns "
            "with $columns.",
        )
    assigned = []
    remaining = iter(held)
    owner = held[0]
    for column in columns:
        if column.role == "value":
            owner = next(remaining)
            named = column.field or (field if owner == "pp" and not column.spectrum else None)
            column = replace(column, spectrum=owner, field=named)
        elif column.spectrum == "other":
            owner = "other"
        elif column.role.startswith("error") and column.spectrum is None:
            role = "skip" if owner == "other" else column.role
            column = replace(column, role=role, spectrum=owner)
        assigned.append(column)
    return assigned


def _errors(
    table: Table, ell: Array, name: str, positions: Positions, notes: list[str]
) -> Array | None:
    both, minus, plus = (
        table.column(positions[role, name], ell >= LMIN) if (role, name) in positions else None
        for role in ("error", "error_minus", "error_plus")
    )
    if minus is None and plus is None:
        errors = both
    elif minus is None or plus is None or both is not None:
        raise InputError(f"{name} needs one error column, or a lower and an upper.", COLUMNS_HELP)
    else:
        errors = (np.abs(minus) + plus) / 2
        if (asymmetric := np.abs(minus) != plus).any():
            notes.append(
                f"The {name} errors are asymmetric in {asymmetric.sum()} rows, up to "
                f"ℓ={ell[asymmetric][-1]:g}; the mean of the two is used."
            )
    if errors is not None:
        negative = (errors if plus is None else plus) < 0
        table.refuse_rows(negative, f"the {name} error is negative.", COLUMNS_HELP)
    return errors


def length_without_padding(values: Array, errors: Array | None = None) -> int:
    """The number of rows before the trailing zeros. A zero with an error bar is a measurement."""
    real = np.flatnonzero((values != 0) if errors is None else (values != 0) | (errors != 0))
    return int(real[-1]) + 1 if len(real) else 0
