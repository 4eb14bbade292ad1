"""Reading reconstruction noise, delensing efficiencies and the correlations of tracers."""

from contextlib import suppress
from numbers import Integral
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from ...base.types import Array
from ...base.units import POTENTIAL_CONVENTIONS, potential_factor
from ...errors import InputError
from .columns.header import stated_columns
from .columns.names import FRACTION_NAMES, Column, is_minimum_variance
from .raw.table import PathLike, Table, reading, report
from .raw.text import read_text_table

#: The Simons Observatory lists L, seven estimators ending in their combination, and their curls.
SIMONS_WIDTH = 15
SIMONS_MINIMUM_VARIANCE = 8

#: N_L^κκ below L=1000 lies in this range for any experiment. It checks what a name implies.
PLAUSIBLE_KAPPA_NOISE = (1e-11, 1e-4)

ASK_COLUMN = "Set $column (noise_column in Cobaya), counting from 1 with L as column 1."
ASK_CONVENTION = (
    f"Set $convention (noise_convention in Cobaya) to one of {', '.join(POTENTIAL_CONVENTIONS)}."
)


def read_noise_curve(
    path: PathLike, *, column: int | None = None, convention: str | None = None
) -> Array:
    """Read raw, dimensionless N_L^φφ, indexed by L from 0 and inf below the curve's first L.

    :param path: A text table, with L in column 1 unless the header says otherwise.
    :param column: The curve's column, counting from 1.
    :param convention: One of phi, phi_dl, kappa, kappa_dl, deflection, deflection_dl and l4_t2.
    """
    with reading(path) as file:
        table, columns, ell = _read_curves(file)
        if column is None:
            column = _noise_column(table, columns)
        elif not isinstance(column, Integral) or column - 1 not in columns:
            raise InputError(f"{column!r} is not the number of a curve.", ASK_COLUMN)
        values = table.values[:, column - 1]
        rows = _curve_rows(table, ell, values)
        ell, values = ell[rows], values[rows]
        if convention is None:
            convention = _noise_convention(columns[column - 1], table.file_name, ell, values)
        elif convention not in POTENTIAL_CONVENTIONS:
            raise InputError(f"{convention!r} is not a convention.", ASK_CONVENTION)

    noise = values / potential_factor(ell, convention)
    dense = np.arange(np.ceil(ell[0]), np.floor(ell[-1]) + 1)
    notes = [f"Column {column} is read as noise in {convention}, from L={ell[0]:g} to {ell[-1]:g}."]
    if not np.array_equal(ell, dense):
        # N_L^κκ is the form that varies least.
        log_kappa = np.log(noise * potential_factor(ell, "kappa"))
        kappa = np.exp(PchipInterpolator(np.log(ell), log_kappa)(np.log(dense)))
        noise = kappa / potential_factor(dense, "kappa")
        notes.append(f"The curve is interpolated from {len(ell)} rows.")
    report(file, notes)
    return np.concatenate([np.full(int(np.ceil(ell[0])), np.inf), noise])


def read_efficiency(path: PathLike) -> Array:
    """Read a delensing efficiency in [0, 1], indexed by L from 0 and 0 below the first L.

    :param path: A text table of L and the fraction of the potential's power that is removed.
    """
    meaning = "the fraction of the potential's power that is removed, such as ρ²"
    return _read_fraction(path, "the efficiency", meaning, "efficiency")


def read_correlation(path: PathLike) -> Array:
    """Read a tracer's correlation ρ_L with the potential, from L=0, and 0 below the first L."""
    meaning = "the correlation itself, not its square"
    return _read_fraction(path, "rho", meaning, "correlation")


def _read_fraction(path: PathLike, name: str, meaning: str, role: str) -> Array:
    """A table of L and a number from 0 to 1. The header may give its column this ``role``."""
    with reading(path) as file:
        table, columns, ell = _read_curves(file)
        index, *others = [i for i, column in columns.items() if column.role == role] or columns
        if others:
            raise InputError(f"needs two columns, L and {name}, or a header that names both.")
        if (stated := columns[index]).role in FRACTION_NAMES.keys() - {role}:
            raise InputError(
                f"its header calls the curve {stated.name}, and {name} is {meaning}. Convert the "
                "column, and rename it."
            )
        values = table.column(index)
        cause = f"{name} is outside [0, 1]. Give a fraction between 0 and 1, not a percentage."
        table.refuse_rows((values < 0) | (values > 1), cause)
    notes = [f"It is read as {meaning}, from L={ell[0]:g} to {ell[-1]:g}, and is 0 below."]
    if np.any(np.diff(ell) != 1):
        notes.append(f"It is interpolated linearly between {len(ell)} rows.")
    report(file, notes)
    return np.interp(np.arange(int(ell[-1]) + 1), ell, values, left=0.0)


def _read_curves(path: Path) -> tuple[Table, dict[int, Column], Array]:
    """The table, what its header calls each column but that of L, and L."""
    table = read_text_table(path)
    if table.width < 2:
        raise InputError("has one column. Give L in column 1 and the curve after it.")
    found = [Column("unknown")] * table.width
    with suppress(InputError):  # names that do not fit the table are a title
        found = stated_columns(table, [], of_curves=True) or found
    ell_index = next((index for index, column in enumerate(found) if column.role == "ell"), 0)
    columns = {index: column for index, column in enumerate(found) if index != ell_index}
    return table, columns, table.multipoles(ell_index)


def _noise_column(table: Table, columns: dict[int, Column]) -> int:
    if len(columns) == 1:
        return min(columns) + 1
    if any(column.name for column in columns.values()):
        combined = [i for i, c in columns.items() if is_minimum_variance(c)]
        noises = [i for i, c in columns.items() if c.role == "noise" and c.field]
        plain = [i for i, c in columns.items() if c.name.lower() == "noise"]
        for candidates in (combined, noises + plain):
            if len(candidates) == 1:
                return candidates[0] + 1
    elif "nlkk" in table.file_name.lower():
        values = table.values
        # Planck lists the noise and then signal plus noise.
        if table.width == 3 and np.all(values[:, 2] >= values[:, 1]):
            signal = values[:, 2] - values[:, 1]
            peak = np.argmax(signal)
            if values[peak, 0] < 100 and 1e-7 < signal[peak] < 4e-7:
                return 2
        if table.width == SIMONS_WIDTH:
            quietest = np.argmin(values[:, 1:SIMONS_MINIMUM_VARIANCE], axis=1) + 2
            if np.mean(quietest == SIMONS_MINIMUM_VARIANCE) > 0.5:
                return SIMONS_MINIMUM_VARIANCE
    raise InputError(f"cannot tell which of its {table.width} columns is the noise.", ASK_COLUMN)


def _curve_rows(table: Table, ell: Array, values: Array) -> slice:
    """The rows from the first to the last finite, positive noise; the rest is padding."""
    usable = (ell > 0) & (values > 0) & np.isfinite(values)
    found = np.flatnonzero(usable)
    if len(found) < 2:
        raise InputError("has fewer than two rows of positive noise.", ASK_COLUMN)
    rows = slice(found[0], found[-1] + 1)
    bad = values < 0
    bad[rows] = ~usable[rows]
    table.refuse_rows(bad, "the noise is not positive and finite. Correct or remove the row.")
    return rows


def _noise_convention(column: Column, file_name: str, ell: Array, values: Array) -> str:
    named = column.field if column.role == "noise" and column.factor != "dl" else None
    field = named or ("kappa" if "nlkk" in file_name.lower() else None)
    if field is None:
        raise InputError("nothing says which convention the noise has.", ASK_CONVENTION)
    kappa = values * potential_factor(ell, "kappa") / potential_factor(ell, field)
    size = np.median(kappa[ell <= max(1000, ell[0])])
    if not PLAUSIBLE_KAPPA_NOISE[0] < size < PLAUSIBLE_KAPPA_NOISE[1]:
        raise InputError(f"its name suggests {field}, but its values do not.", ASK_CONVENTION)
    return field
