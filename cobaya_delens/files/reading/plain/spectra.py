"""A table's spectra at every ℓ, interpolated where it is sparse."""

import re

import numpy as np
from scipy.interpolate import make_interp_spline

from ....base.types import LMIN, Array
from ....base.units import dl_factor, potential_factor, remove_factor
from ....errors import InputError, warn
from ..columns.confirm import confirm_layout
from ..columns.layout import Layout, length_without_padding
from ..columns.scale import cmb_scale, potential_scale
from ..raw.table import is_whole

#: An estimated interpolation error above this fraction brings an `AccuracyWarning`.
INTERPOLATION_TOLERANCE = 1e-2

USE_BANDPOWERS = (
    "Read it with read_bandpowers. For Cobaya, give it to `cobaya-delens delens` (a measured "
    "potential as --potential-bandpowers), and the result to Intrinsic."
)


def first_multipole(layout: Layout) -> int:
    """The ℓ from which the table gives every value; refuses tables that cannot."""
    ell = layout.ell
    if layout.edges is not None and np.any(layout.edges[0] != layout.edges[1]):
        raise InputError(f"holds binned data. {USE_BANDPOWERS}")
    gaps = np.diff(ell, prepend=ell[0] - 1) != 1
    if is_whole(ell) and not gaps.any():
        return int(ell[0])
    if any(series.errors is not None for series in layout.series.values()):
        cause = f"the data are binned or have a gap, and are never interpolated. {USE_BANDPOWERS}"
        layout.table.refuse_rows(gaps | (ell % 1 != 0), cause)
    named_as_centres = any(re.search(r"eff|_av|mean|cent", name) for name in layout.order)
    if named_as_centres or (not is_whole(ell) and ell[0] > LMIN):
        raise InputError(f"its ℓ values look like band centres. {USE_BANDPOWERS}")
    nodes = ell[ell >= LMIN]
    if len(nodes) < 6:
        raise InputError("has too few rows to interpolate. Give at least 6 multipoles.")
    return int(np.ceil(ell[0] if nodes[0] == LMIN else nodes[0]))


def table_spectra(
    layout: Layout, ell_factor: bool | None, units: str | None, convention: str | None
) -> dict[str, Array]:
    """Raw C_ℓ at every ℓ from 0."""
    scale = None
    raw = {}
    if names := [name for name in layout.series if name != "pp"]:
        scale = cmb_scale(layout, ell_factor, units)
        confirm_layout(layout, scale, is_stated=None not in (ell_factor, units))
        factor = scale.ell_weight(layout.ell) / scale.to_muk2
        raw = {name: remove_factor(layout.series[name].values, factor) for name in names}
    if "pp" in layout.series:
        _, factor = potential_scale(layout, convention, scale, units)
        raw["pp"] = remove_factor(layout.series["pp"].values, factor)
    return {name: _at_every_ell(layout, name, cl) for name, cl in raw.items()}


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
        warn("interpolation", f"{layout.table.file_name}: {note} Tabulate it more finely.")
    return cubic / factor(dense)
