"""The column order of tables that have no header."""

import numpy as np

from ....base.types import LMIN, Array
from ..raw.table import Table
from .names import Column, parse_name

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

#: The share of rows that may break a rule, since spectra end in rounding noise.
NOISY_SHARE = 0.03


def headerless_columns(table: Table) -> list[Column] | None:
    """The columns, if exactly one known order fits the numbers."""
    if table.width == 1:
        return _parse("value")
    ell = table.values[:, 0]
    if not (ell[0] >= 0 and ell[-1] >= LMIN and np.mean(np.diff(ell, prepend=-1) > 0) > 0.9):
        return None
    if table.width == 2:
        return _parse("ell value")
    if table.file_name.startswith("COM_PowerSpect_CMB-") and table.width == 4:
        return _parse("ell Dl -dDl +dDl")
    rows = np.nan_to_num(table.values[ell >= LMIN, 1:])
    fitting = [
        order
        for order in THEORY_ORDERS
        if len(order.split()) == table.width - 1
        and _is_physical(dict(zip(order.split(), rows.T, strict=True)))
    ]
    return _parse(f"ell {fitting[0]}") if len(fitting) == 1 else None


def _parse(names: str) -> list[Column]:
    return [parse_name(name) for name in names.split()]


def _is_physical(spectra: dict[str, Array]) -> bool:
    """Only TE turns negative, TE² ≤ TT·EE, TT exceeds EE, and BB is at most about EE."""
    rows = spectra["tt"] != 0
    if not rows.any():
        return False
    tt, te, ee, bb, pp = (
        spectra.get(name, 0 * spectra["tt"])[rows] for name in ("tt", "te", "ee", "bb", "pp")
    )
    broken = (tt < 0) | (ee < 0) | (bb < 0) | (pp < 0) | (te**2 > 1.01 * tt * ee)
    return bool(
        broken.mean() <= NOISY_SHARE < np.mean(te < 0) and tt.sum() > ee.sum() > bb.sum() / 2
    )
