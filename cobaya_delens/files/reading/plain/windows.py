"""The window functions of a table's rows, and their aberration."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from ....bands.bandpowers import Bandpowers, tophat_windows
from ....bands.windows import aberrated, scale_rows, trimmed
from ....base.types import LMIN, Array
from ....base.units import dl_factor, remove_factor
from ....errors import InputError
from ..columns.layout import Layout
from ..columns.multipoles import check_window_sums
from ..columns.scale import Scale
from ..raw.table import is_whole

#: Planck's binned spectra start here, and their centres are printed far finer than this.
PLANCK_FIRST_BINNED_ELL = 30
PLANCK_CENTRE_TOLERANCE = 1e-3
#: How far from even a spacing may be, through rounding.
CENTRE_TOLERANCE = 0.02
#: Our speed over that of light is 0.00123, and the coefficient is that times a mean cosine.
LARGEST_COEFFICIENT = 0.002


def band_windows(
    layout: Layout, centres: Array, rows: np.ndarray, scale: Scale, weights: Array | None
) -> sparse.csr_array:
    """Windows from raw C_ℓ to the D_ℓ scale, for these rows of the table and of ``weights``."""
    ell = centres[rows]
    if weights is not None:
        check_window_places(layout, centres, rows, weights[rows])
        weights = trimmed(weights[rows])
        windows = sparse.csr_array(weights * scale.ell_weight(np.arange(weights.shape[1]) * 1.0))
        return scale_rows(windows, remove_factor(dl_factor(ell), scale.ell_weight(ell)))
    if layout.edges is not None:
        lmin, lmax = layout.edges[0][rows], layout.edges[1][rows]
    elif "single_ell" in layout.roles or _is_unbinned(layout.ell):
        layout.table.refuse_rows(layout.ell % 1 != 0, "ℓ is fractional. Give whole multipoles.")
        lmin = lmax = ell
    elif edges := _planck_edges(layout.ell[layout.ell >= LMIN]):
        lmin, lmax = (edge[rows - np.sum(layout.ell < LMIN)] for edge in edges)
        layout.notes.append("The bin edges are recovered from the centres, by Planck's rule.")
    elif edges := even_edges(layout):
        lmin, lmax = edges[0][rows], edges[1][rows]
    else:
        remedy = "Add columns lmin and lmax, or set $windows or $edges."
        raise InputError("gives unevenly spaced band centres, but not the bins.", remedy)
    windows = tophat_windows(lmin, lmax)
    if np.all(lmin == lmax):
        layout.notes.append("Each row is a single multipole.")
        return windows
    if _has_planck_centres(ell, lmin, lmax):
        layout.notes.append(
            "The centres show Planck's binning: C_ℓ is averaged with weights ℓ(ℓ+1), and "
            "converted to D_ℓ at the centre."
        )
        return scale_rows(windows, dl_factor(ell) / (windows @ np.ones(windows.shape[1])))
    layout.notes.append("Each band is taken as the plain mean of the tabulated form over its bin.")
    if scale.factor != "dl":
        every_ell = windows.indices.astype(float)
        windows.data *= scale.ell_weight(every_ell) / dl_factor(every_ell)
        windows = scale_rows(windows, dl_factor(ell) / scale.ell_weight(ell))
    return windows


def check_window_places(layout: Layout, centres: Array, rows: np.ndarray, weights: Array) -> None:
    """Refuse windows whose weights do not add up to 1, or that are not at their rows' ℓ."""
    check_window_sums(weights)
    every_ell = np.arange(weights.shape[1], dtype=float)
    ell = centres[rows]
    share = np.abs(weights) / np.abs(weights).sum(axis=1, keepdims=True)
    centre = share @ every_ell
    width = np.sqrt(np.sum(share * (every_ell - centre[:, None]) ** 2, axis=1))
    misplaced = np.zeros(len(layout.ell), dtype=bool)
    misplaced[rows] = np.abs(ell - centre) > 2 * width + 0.5
    remedy = "Check the order in $windows."
    layout.table.refuse_rows(misplaced, "the band's ℓ lies outside its window.", remedy)
    misplaced[rows[1:]] = np.diff(ell) <= 0
    layout.table.refuse_rows(misplaced, "the band's window lies below the one before.", remedy)
    layout.notes.append("The window functions are taken to average the tabulated form.")


def even_edges(layout: Layout) -> tuple[Array, Array] | None:
    """Adjoining bins around evenly spaced centres. The spacing may widen from run to run."""
    ell = layout.ell
    if len(ell) < 3 or (width := round(ell[1] - ell[0])) < 2:
        return None
    # Tables quote the middle of 650–699 as 674.5 or as 675, and of 650–700 as 675 or as 675.5.
    first = np.floor(ell[0] - (width - 1) / 2 + CENTRE_TOLERANCE)
    offset = ell[0] - first - (width - 1) / 2
    edges = [first]
    for centre in ell - offset:
        edges.append(2 * centre + 1 - edges[-1])
    whole = np.round(edges)
    widths = np.diff(whole)
    if (
        first < LMIN
        or np.abs(edges - whole).max() > CENTRE_TOLERANCE
        or np.any(np.diff(widths) < 0)
        or np.unique(widths, return_counts=True)[1].min() < 2
    ):
        return None
    layout.notes.append(
        "The centres are evenly spaced, so the bins are taken to adjoin: the first is "
        f"{whole[0]:g}–{whole[1] - 1:g}, and the last {whole[-2]:g}–{whole[-1] - 1:g}."
    )
    return whole[:-1], whole[1:] - 1


def _is_unbinned(ell: Array) -> bool:
    """Whether most rows are neighbours in ℓ, with no run of wide steps such as bins make."""
    steps = np.diff(ell)
    wide = steps >= 5
    run_of_wide_steps = np.any(wide[:-2] & wide[1:-1] & wide[2:])
    return is_whole(ell) and np.sum(steps == 1) > len(steps) / 2 and not run_of_wide_steps


def _weighted_centres(first: float, last: float) -> Array:
    """The mean ℓ, weighted by ℓ(ℓ+1), of the bins from ``first`` to each ℓ up to ``last``."""
    ell = np.arange(first, last + 1)
    return np.cumsum(ell * dl_factor(ell)) / np.cumsum(dl_factor(ell))


def _has_planck_centres(ell: Array, lmin: Array, lmax: Array) -> bool:
    centres = np.array([_weighted_centres(a, b)[-1] for a, b in zip(lmin, lmax, strict=True)])
    return bool(
        np.all(np.abs(centres - ell) < PLANCK_CENTRE_TOLERANCE)
        and np.any(np.abs(centres - (lmin + lmax) / 2) > 10 * PLANCK_CENTRE_TOLERANCE)
    )


def _planck_edges(ell: Array) -> tuple[Array, Array] | None:
    """The edges of adjoining bins that reproduce every centre, if there are any.

    One more multipole moves a centre by about 0.5, so a match to 1e-3 leaves no doubt.
    """
    first = min(np.floor(ell[0]), PLANCK_FIRST_BINNED_ELL)
    edges = []
    for centre in ell:
        if centre < first:
            return None
        misses = np.abs(_weighted_centres(first, 2 * centre - first + 1) - centre)
        if misses.min() > PLANCK_CENTRE_TOLERANCE:
            return None
        edges.append((first, first + np.argmin(misses)))
        first = edges[-1][1] + 1
    lmin, lmax = np.array(edges).T
    return (lmin, lmax) if _has_planck_centres(ell, lmin, lmax) else None


def with_aberration(data: Bandpowers, option: Any, own: float = 0.0) -> Bandpowers:
    """Fold aberration into the windows: the data set's ``own``, none for False, or a number."""
    if option is True and not own:
        raise InputError("states no aberration.", "Set $aberration to its coefficient.")
    coefficient = own if option is None or option is True else option
    if not isinstance(coefficient, Real) or not abs(float(coefficient)) <= LARGEST_COEFFICIENT:
        remedy = "Set $aberration to false, or to β⟨cos θ⟩, such as -0.0004826."
        raise InputError(f"the aberration is {coefficient!r}.", remedy)
    if not (value := float(coefficient)):
        notes = [f"Its aberration ({own:g}) is not applied, as asked."] if own else []
        return replace(data, assumptions=(*data.assumptions, *notes))
    note = (
        f"Aberration is applied: the windows bin C_ℓ − a ℓ dC_ℓ/dℓ, with a = {value:g}. The "
        "bands, lensed or delensed, are those of the aberrated sky."
    )
    windows = {name: aberrated(window, value) for name, window in data.windows.items()}
    return replace(data, windows=windows, assumptions=(*data.assumptions, note))
