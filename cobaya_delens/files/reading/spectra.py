"""Reading spectra that have a value at every ℓ, or can be interpolated to have one."""

import re
import warnings
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from ...base.types import LMIN, Array
from ...base.units import dl_factor, potential_factor, remove_factor
from ...errors import AccuracyWarning, InputError
from .fits import read_tables
from .layout import ColumnNames, Layout, check_spectrum, length_without_padding, recognise_layout
from .plik_lite import is_plik_lite
from .scale import cmb_scale, potential_scale
from .table import PathLike, is_whole, reading, report

#: An estimated interpolation error above this fraction brings an `AccuracyWarning`.
INTERPOLATION_TOLERANCE = 1e-2

USE_BANDPOWERS = (
    "Read it with read_bandpowers. For Cobaya, give it to `cobaya-delens delens` (a measured "
    "potential as --potential-bandpowers), and the result to Intrinsic."
)


class FileSpectra(dict[str, Any]):
    """Spectra by name. ``lmin`` is the file's first ℓ; ``assumptions`` says what was assumed."""

    lmin: int
    assumptions: tuple[str, ...]


def read_spectra(
    path: PathLike,
    *,
    columns: ColumnNames | None = None,
    spectrum: str | None = None,
    ell_factor: bool | None = None,
    units: str | None = None,
    potential_convention: str | None = None,
    first_ell: int | None = None,
) -> FileSpectra:
    """Read raw C_ℓ in μK², and raw dimensionless ``pp``, indexed by ℓ from 0.

    Arrays are 0 below the file's first ℓ and end at their last value before any zero padding.
    The options are needed only where the file leaves something open:

    - ``columns``: a word per column, from ell, lmin, lmax, tt, te, ee, bb, pp, error,
      error_minus, error_plus and skip.
    - ``spectrum``: what a one-spectrum file holds, or which of several to read.
    - ``ell_factor``: True for ℓ(ℓ+1)C_ℓ/2π, False for C_ℓ.
    - ``units``: "muK2", "mK2", "K2" or "1".
    - ``potential_convention``: one of `core.units.POTENTIAL_CONVENTIONS`.
    - ``first_ell``: the first row's ℓ, for a table with no ℓ column.
    """
    spectra = FileSpectra()
    notes: list[str] = []
    starts = []
    with reading(path) as file:
        if is_plik_lite(file):
            raise InputError(f"plik_lite is binned. {USE_BANDPOWERS}")
        spectrum = check_spectrum(spectrum)
        for table in read_tables(file, spectrum):
            layout = recognise_layout(table, columns, spectrum, first_ell)
            starts.append(_first_multipole(layout))
            for name, cl in _raw_rows(layout, ell_factor, units, potential_convention).items():
                spectra[name] = _at_every_ell(layout, name, cl)
            notes += layout.notes
    spectra["ell"] = np.arange(max(len(cl) for cl in spectra.values()))
    spectra.lmin = min(starts)
    spectra.assumptions = report(file, notes)
    return spectra


def _first_multipole(layout: Layout) -> int:
    """The ℓ from which the table gives every value; refuses tables that cannot."""
    ell = layout.ell
    if layout.edges is not None and np.any(layout.edges[0] != layout.edges[1]):
        raise InputError(f"holds binned data. {USE_BANDPOWERS}")
    gaps = np.diff(ell, prepend=ell[0] - 1) != 1
    if is_whole(ell) and not gaps.any():
        return int(ell[0])
    if any(series.errors is not None for series in layout.series.values()):
        layout.table.refuse_rows(
            gaps | (ell % 1 != 0),
            f"the data are binned or have a gap, and are never interpolated. {USE_BANDPOWERS}",
        )
    named_as_centres = any(re.search(r"eff|_av|mean|cent", name) for name in layout.order)
    if named_as_centres or (not is_whole(ell) and ell[0] > LMIN):
        raise InputError(f"its ℓ values look like band centres. {USE_BANDPOWERS}")
    nodes = ell[ell >= LMIN]
    if len(nodes) < 6:
        raise InputError("has too few rows to interpolate. Give at least 6 multipoles.")
    return int(np.ceil(ell[0] if nodes[0] == LMIN else nodes[0]))


def _raw_rows(
    layout: Layout, ell_factor: bool | None, units: str | None, convention: str | None
) -> dict[str, Array]:
    """Raw C_ℓ at the table's own rows."""
    scale = None
    raw = {}
    if names := [name for name in layout.series if name != "pp"]:
        scale = cmb_scale(layout, ell_factor, units)
        factor = scale.ell_weight(layout.ell) / scale.to_muk2
        raw = {name: remove_factor(layout.series[name].values, factor) for name in names}
    if "pp" in layout.series:
        _, factor = potential_scale(layout, convention, scale, units)
        raw["pp"] = remove_factor(layout.series["pp"].values, factor)
    return raw


def _at_every_ell(layout: Layout, name: str, cl: Array) -> Array:
    ell = layout.ell
    count = length_without_padding(cl, layout.series[name].errors)
    if count == 0:
        layout.notes.append(f"{name} is zero throughout.")
        return np.zeros(int(ell[-1]) + 1)
    if count < len(ell):
        layout.notes.append(f"{name} ends at ℓ={ell[count - 1]:g}; the zeros after it are padding.")
    ell, cl = ell[:count], cl[:count]
    result = np.zeros(int(ell[-1]) + 1)
    nodes = ell >= LMIN
    if nodes.sum() > 1 and not (is_whole(ell) and np.all(np.diff(ell[nodes]) == 1)):
        start = int(np.ceil(ell[nodes][0]))
        result[start:] = _interpolate(name, ell[nodes], cl[nodes], layout)
    whole = ell % 1 == 0
    result[ell[whole].astype(int)] = cl[whole]
    return result


def _interpolate(name: str, ell: Array, cl: Array, layout: Layout) -> Array:
    """Raw C_ℓ at each whole ℓ in the range of ``ell``, by a cubic spline through D_ℓ."""
    if len(ell) < 6:
        raise InputError(f"{name} has too few rows to interpolate. Give at least 6 multipoles.")
    dense = np.arange(np.ceil(ell[0]), np.floor(ell[-1]) + 1)

    def factor(at: Array) -> Array:
        return potential_factor(at, "deflection_dl") if name == "pp" else dl_factor(at)

    def spline(degree: int, logarithmic: bool) -> Array:
        dl = cl * factor(ell)
        if logarithmic:
            return np.exp(make_interp_spline(np.log(ell), np.log(dl), k=degree)(np.log(dense)))
        return make_interp_spline(ell, dl, k=degree)(dense)

    logarithmic = bool(np.all(cl > 0) and (name == "pp" or np.any(spline(3, False) <= 0)))
    cubic = spline(3, logarithmic)
    # A spline of higher degree differs from the cubic by about the cubic's error.
    error = np.abs(spline(5, logarithmic) - cubic).max() / np.abs(cubic).max()
    note = (
        f"{name} is interpolated from {len(ell)} rows up to {np.diff(ell).max():.0f} apart in ℓ, "
        f"with an estimated error of {error:.0e} of its peak."
    )
    layout.notes.append(note)
    if error > INTERPOLATION_TOLERANCE:
        message = f"{layout.table.file_name}: {note} Tabulate it more finely."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return cubic / factor(dense)
