"""Reading the noise spectra of a survey's maps."""

import re
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from ...base.types import LMIN, Array, Spectra
from ...base.units import ARCMIN, TO_MUK2, dl_factor, remove_factor
from ...errors import InputError
from .columns.layout import ColumnNames, given_columns
from .columns.names import header_names, parse_name
from .columns.scale import check_units
from .raw.fits import is_fits, read_fits_table
from .raw.table import PathLike, Table, reading, report
from .raw.text import read_text_table

#: What a column's name says of its spectrum, once "noise", "N_l" and the like are taken off.
_NAMES = {
    "tt": "tt|txt|t|temp|temperature",
    "ee": "ee|exe|e|p|pp|pol|polari[sz]ation",
    "bb": "bb|bxb|b",
    "te": "te|txe",
}
_QUANTITY = "(?:([ncd])(?:ell|l)?)?"
_SPECTRUM = r"(?:\b|(?<=_))(?:tt|te|ee|bb)\b"
#: A unit of temperature with its prefix, and what makes it one of power: ², or (… arcmin)².
_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>μ|mu|micro|u|m|n|)[ _]?k(?:_?cmb)?(?![a-z])"
    r"(?P<square>[\])}]?[*^{]*2\}?)?[ \-·*._]*(?P<arcmin>arcmin)?"
    r"(?P<both_squared>[\])}]?[*^{]*2)?"
)
_TO_MUK2 = {"": 1e12, "m": 1e6, "n": 1e-6}
_FILE_PER_FIELD = (
    "Give a file for each spectrum, as in curves: {tt: {file: T.txt, column: 2}, ee: E.txt}."
)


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
        table = read_fits_table(file) if is_fits(file) else read_text_table(file)
        names = _column_names(table, columns)
        holds_dl = _columns_of_dl(table, names, columns)
        roles = [parse_name(name).role for name in names]
        ell_index = roles.index("ell") if "ell" in roles else 0
        ell = table.multipoles(ell_index)
        if np.sum(ell >= LMIN) < 2:
            raise InputError(f"is too short: it has under two rows from ℓ={LMIN} on.")
        held = {i: _spectrum_of(name) for i, name in enumerate(names) if i != ell_index}
        if "tt" not in held.values():  # a bare letter, as in "a b c", counts only beside T
            held = {i: name if len(names[i]) > 1 else None for i, name in held.items()}
        if spectrum is not None:
            chosen = {spectrum: _one_column(table, names, held, spectrum, column)}
        elif column is not None:
            raise InputError("column chooses one spectrum.", _FILE_PER_FIELD)
        else:
            chosen = _all_columns(table, held)
        curves, notes = {}, []
        for name, index in chosen.items():
            factor = (
                TO_MUK2[given] if (given := check_units(units)) else _to_muk2(table, names[index])
            )
            values = factor * table.values[:, index]
            is_dl = holds_dl[index]
            table.refuse_rows(
                ~(values > 0) & (ell >= LMIN),
                f"there is zero, negative or NaN noise in {name}.",
                "Remove the row, or write inf for what is not observed.",
            )
            curves[name] = _at_every_ell(
                ell, remove_factor(values, dl_factor(ell)) if is_dl else values
            )
            notes.append(
                f"Column {index + 1} is read as the {'D_ℓ' if is_dl else 'raw N_ℓ'} of {name}, in "
                f"units of {factor:.4g} μK²."
            )
    report(file, notes)
    return curves


def _column_names(table: Table, columns: ColumnNames | None) -> list[str]:
    """A name for each column, which is empty if neither the option nor the header gives one."""
    if columns is not None:
        return [column.name for column in given_columns(table, columns)]
    for names in [list(table.names)] if table.names else header_names(table):
        if len(names) == table.width and "ell" in (parse_name(name).role for name in names):
            return names
        if len(names) == table.width - 1 and all(map(_spectrum_of, names)):
            return ["ell", *names]
        if len(names) > 2 and all(_spectrum_of(n) or parse_name(n).role == "ell" for n in names):
            raise InputError(
                f"its header names {len(names)} columns, and it has {table.width}.", "Set $columns."
            )
    # A sentence that lists them, as in "Noise of EE, BB and TT".
    text = " ".join(table.header).lower()
    for listed in re.findall(rf"{_SPECTRUM}(?:(?:[ ,;]+|,? and ){_SPECTRUM})+", text):
        if len(names := re.findall(_SPECTRUM, listed)) == table.width - 1:
            return ["ell", *names]
    return [""] * table.width


def _columns_of_dl(table: Table, names: list[str], columns: ColumnNames | None) -> list[bool]:
    """Whether each column is D_ℓ. If its name in ``columns`` does not say, the header does."""
    stated = [""] * len(names)
    if columns is not None:
        with suppress(InputError):  # such a header is what ``columns`` is for
            stated = _column_names(table, None)
    return [
        (_quantity_of(name) or _quantity_of(in_header)) == "d"
        for name, in_header in zip(names, stated, strict=True)
    ]


def _bare(name: str) -> str:
    """A column's name without its unit, its punctuation and the word "noise"."""
    return re.sub(r"[\W_]|noise", "", re.sub(r"[\[(].*", "", name.lower()))


def _spectrum_of(name: str) -> str | None:
    patterns = {each: f"{_QUANTITY}(?:{words}){_QUANTITY}" for each, words in _NAMES.items()}
    return next((each for each in _NAMES if re.fullmatch(patterns[each], _bare(name))), None)


def _quantity_of(name: str) -> str | None:
    """The letter n, c or d, if a column's name has N_l, C_l or D_l."""
    spectra = "|".join(_NAMES.values())
    if match := re.fullmatch(f"{_QUANTITY}(?:{spectra}){_QUANTITY}", _bare(name)):
        return match[1] or match[2]
    factor = parse_name(name).factor or parse_name(_bare(name)).factor
    return factor and factor[0]


def _spectrum_of_file(table: Table) -> str | None:
    """The spectrum of a file whose header speaks of only one."""
    text = " ".join(table.header).lower()
    found, is_of_both = set(re.findall(_SPECTRUM, text)), "temp" in text and "pol" in text
    if len(found) != 1 or is_of_both or ("pol" in text and found == {"tt"}):
        return None
    return found.pop()


def _all_columns(table: Table, held: dict[int, str | None]) -> dict[str, int]:
    """The column of each spectrum. Without names they are TT, EE and BB, with any TE of zeros."""
    if not any(held.values()):
        if only := _spectrum_of_file(table):
            missing = "EE" if only == "tt" else "TT"
            raise InputError(f"holds only {only.upper()}, and has no {missing}.", _FILE_PER_FIELD)
        indices = [i for i in held if len(held) != 4 or table.values[:, i].any()]
        if len(indices) not in (2, 3):
            raise InputError(
                f"has {table.width} columns, which are not ℓ, TT, EE and perhaps BB.",
                f"Name them with $columns. Or: {_FILE_PER_FIELD}",
            )
        return dict(zip(("tt", "ee", "bb"), indices, strict=False))
    chosen = {name: index for index, name in held.items() if name}
    if len(chosen) < sum(map(bool, held.values())):
        raise InputError("has several columns of one spectrum.", "Choose among them with $columns.")
    if "te" in chosen and table.values[:, chosen.pop("te")].any():
        raise InputError(
            "has noise in TE, but T and E must be independent.", "Skip it in $columns."
        )
    if missing_names := sorted({"tt", "ee"} - chosen.keys()):
        raise InputError(f"has no {' or '.join(map(str.upper, missing_names))}.", _FILE_PER_FIELD)
    return chosen


def _one_column(
    table: Table, names: list[str], held: dict[int, str | None], spectrum: str, column: Any
) -> int:
    if isinstance(column, Integral):
        found = [index for index in held if index == column - 1]
    elif column is not None:
        found = [index for index in held if names[index].lower() == str(column).lower()]
    else:
        found = [index for index in held if held[index] == spectrum] or list(held)
    if len(found) != 1:
        choices = ", ".join(f"{index + 1} {names[index]}".strip() for index in held)
        problem = "several columns" if column is None else f"no column {column!r} of noise"
        raise InputError(
            f"has {problem}. Its curves are: {choices}.",
            f"Set $column to the number or the name of the one for {spectrum}.",
        )
    if (stated := held[found[0]] or _spectrum_of_file(table)) not in (None, spectrum):
        raise InputError(
            f"its header says {stated.upper()}, and it is given for {spectrum.upper()}.",
            "Check the path and the column, or rename the columns with $columns.",
        )
    return found[0]


def _to_muk2(table: Table, name: str) -> float:
    """From the unit in a column's name, or else in the header. With neither, it is μK²."""
    of_units = " ".join(line for line in table.header if "unit" in line.lower())
    for text, is_about_columns in (name, True), (of_units, True), (" ".join(table.header), False):
        factors = set()
        for unit in _UNIT.finditer(text.lower()):
            if unit["both_squared"] or (unit["square"] and not unit["arcmin"]):
                factor = _TO_MUK2.get(unit["prefix"], 1.0)
                factors.add(factor * ARCMIN**2 if unit["arcmin"] else factor)
            elif is_about_columns and (unit["arcmin"] or unit["prefix"]):
                raise InputError(
                    f"its unit, {unit[0].strip()}, is not one of a power spectrum.",
                    "Give N_ℓ in μK², or in μK² arcmin².",
                )
        if len(factors) > 1:
            raise InputError("its header states several units.", "Set $units.")
        if factors:
            return factors.pop()
    return 1.0


def _at_every_ell(ell: Array, noise: Array) -> Array:
    used = ell >= LMIN
    # A huge logarithm stands for inf, which cannot be interpolated.
    known = np.minimum(np.log(noise[used]), 1e9)
    logs = np.interp(np.arange(int(ell[-1]) + 1), ell[used], known, left=1e9)
    return np.where(logs < 300, np.exp(np.minimum(logs, 300)), np.inf)
