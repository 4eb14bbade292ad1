"""The column order of tables that have no header."""

import numpy as np

from ....base.types import LMIN, Array
from ....base.units import dl_factor
from ..raw.table import Table
from .names import Column, parse_name
from .typical import checkable, is_tensor_tt, looks_like, typical

#: The columns after ℓ in the tables that the Boltzmann codes and Planck write.
THEORY_ORDERS = (
    "tt ee te",  # CAMB scalCls
    "tt ee te pp tp",  # CAMB scalCls with lensing
    "tt ee te pp tp ep",
    "tt ee bb te",  # CAMB lensedCls, tensCls, totCls; CLASS in CAMB's format
    "tt ee bb te pp tp ep",  # CAMB lenspotentialCls; CLASS in CAMB's format
    "tt te tp skip ee ep pt pe pp",  # CAMB scalCovCls
    "tt ee te bb",  # CLASS
    "tt ee te bb pp tp ep",
    "tt te ee",  # Planck's best fits
    "tt te ee bb",
    "tt te ee bb pp",
)

#: The fraction of rows that may be unphysical, since spectra end in rounding noise.
NOISY_SHARE = 0.03
#: Above this ℓ, a code's unlensed spectra may be nothing but that noise.
LAST_JUDGED = 4000
#: Fewer rows than this that count up from 0 or 1 could just as well be numbered bands.
FEWEST_UNBINNED = 100


def headerless_columns(table: Table) -> list[Column] | None:
    """The columns, if exactly one known order fits the numbers."""
    if table.width == 1:
        return _parse("value")
    ell = table.values[:, 0]
    if not (ell[0] >= 0 and ell[-1] >= LMIN and np.mean(np.diff(ell, prepend=-1) > 0) > 0.9):
        return None
    if table.width == 2:
        return _parse("bin value" if _counts_bands(*table.values.T) else "ell value")
    if table.file_name.startswith("COM_PowerSpect_CMB-") and table.width == 4:
        return _parse("ell Dl -dDl +dDl")
    judged = (ell >= LMIN) & (ell <= LAST_JUDGED)
    ell, *columns = np.nan_to_num(table.values[judged]).T
    orders = [order for order in THEORY_ORDERS if len(order.split()) == table.width - 1]
    readings = {order: dict(zip(order.split(), columns, strict=True)) for order in orders}
    fitting = [o for o, each in readings.items() if _is_physical(each) and _is_cmb(ell, each)]
    return _parse(f"ell {fitting[0]}") if len(fitting) == 1 else None


def _parse(names: str) -> list[Column]:
    return [parse_name(name) for name in names.split()]


def _counts_bands(first: Array, values: Array) -> bool:
    """Whether the first column numbers the rows, and nothing shows that those numbers are ℓ."""
    if first[0] > 1 or np.any(np.diff(first) != 1) or not np.nan_to_num(values[first < LMIN]).any():
        return False
    ell, values = first[first >= LMIN], np.nan_to_num(values[first >= LMIN])
    scales = (_on_cmb_scale(name, ell, values) for name in ("tt", "te", "ee"))
    return len(ell) < FEWEST_UNBINNED or all(scale is None for scale in scales)


def _on_cmb_scale(name: str, ell: Array, values: Array) -> Array | None:
    """The factors that make the values look like that spectrum's D_ℓ in μK², if any do."""
    rows = checkable(name, ell) & (values != 0)
    for factor in (np.ones(len(ell)), dl_factor(ell)) if rows.any() else ():
        to_dl = factor / np.median(np.abs(values * factor)[rows] / typical(name, ell[rows]))
        if looks_like(name, ell, values * to_dl):
            return to_dl
    return None


def _is_cmb(ell: Array, spectra: dict[str, Array]) -> bool:
    """Whether TT has the CMB's shape on some scale, and the others have theirs on that one."""
    if (to_dl := _on_cmb_scale("tt", ell, spectra["tt"])) is None:
        return False
    return is_tensor_tt(ell, spectra["tt"] * to_dl) or all(
        looks_like(name, ell, spectra[name] * to_dl)
        for name in ("te", "ee", "bb")
        if name in spectra and spectra[name].any()
    )


def _is_physical(spectra: dict[str, Array]) -> bool:
    """Only TE turns negative, TE² ≤ TT·EE, TT exceeds EE, and BB is at most about EE."""
    rows = spectra["tt"] != 0
    if not rows.any():
        return False
    absent = np.zeros(len(rows))
    tt, te, ee, bb, pp = (spectra.get(n, absent)[rows] for n in ("tt", "te", "ee", "bb", "pp"))
    broken = (tt < 0) | (ee < 0) | (bb < 0) | (pp < 0) | (te**2 > 1.01 * tt * ee)
    are_sizes_in_order = tt.sum() > ee.sum() > bb.sum() / 2
    return bool(broken.mean() <= NOISY_SHARE < np.mean(te < 0) and are_sizes_in_order)
