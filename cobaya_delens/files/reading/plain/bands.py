"""The band centres and window functions of a table's rows."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ....bands.bandpowers import tophat_windows
from ....base.types import Array
from ....base.units import dl_factor, remove_factor
from ....errors import InputError
from ..raw.matrices import check_window_sums
from ..raw.table import is_whole
from .layout import Layout
from .scale import Scale

#: Planck's binned spectra start here, and their centres are printed far finer than this.
PLANCK_FIRST_BINNED_ELL = 30
PLANCK_CENTRE_TOLERANCE = 1e-3


def band_windows(
    layout: Layout, rows: NDArray[np.int_], scale: Scale, weights: Array | None
) -> tuple[Array, sparse.csr_array]:
    """The centres of the bands in ``rows``, and windows from raw C_ℓ to the D_ℓ scale."""
    ell = layout.ell[rows]
    if weights is not None:
        return _given_windows(layout, rows, scale, weights)
    if layout.edges is not None:
        lmin, lmax = layout.edges[0][rows], layout.edges[1][rows]
    elif "single_ell" in layout.roles or _is_unbinned(ell):
        layout.table.refuse_rows(layout.ell % 1 != 0, "ℓ is fractional. Give whole multipoles.")
        lmin = lmax = ell
    elif edges := _planck_edges(ell):
        lmin, lmax = edges
        layout.notes.append("The bin edges are recovered from the centres, by Planck's rule.")
    else:
        raise InputError(
            "gives band centres but not the bins. Add columns lmin and lmax or set the option "
            "windows; if each row is one multipole, name ℓ single_ell in the option columns."
        )
    windows = tophat_windows(lmin, lmax)
    if np.all(lmin == lmax):
        layout.notes.append("Each row is a single multipole.")
        return ell, windows
    if _has_planck_centres(ell, lmin, lmax):
        layout.notes.append(
            "The centres show Planck's binning: C_ℓ is averaged with weights ℓ(ℓ+1), and "
            "converted to D_ℓ at the centre."
        )
        return ell, scale_rows(windows, dl_factor(ell) / (windows @ np.ones(windows.shape[1])))
    layout.notes.append("Each band is taken as the plain mean of the tabulated form over its bin.")
    if scale.factor != "dl":
        every_ell = windows.indices.astype(float)
        windows.data *= scale.ell_weight(every_ell) / dl_factor(every_ell)
        windows = scale_rows(windows, dl_factor(ell) / scale.ell_weight(ell))
    return ell, windows


def scale_rows(windows: sparse.csr_array, factors: Array) -> sparse.csr_array:
    scaled = windows.copy()
    scaled.data *= np.repeat(factors, np.diff(windows.indptr))
    return scaled


def _given_windows(
    layout: Layout, rows: NDArray[np.int_], scale: Scale, weights: Array
) -> tuple[Array, sparse.csr_array]:
    check_window_sums(weights)
    weights = weights[:, : np.flatnonzero(weights.any(axis=0))[-1] + 1]
    every_ell = np.arange(weights.shape[1], dtype=float)
    ell = layout.ell[rows]
    share = np.abs(weights) / np.abs(weights).sum(axis=1, keepdims=True)
    centre = share @ every_ell
    width = np.sqrt(np.sum(share * (every_ell - centre[:, None]) ** 2, axis=1))
    misplaced = np.zeros(len(layout.ell), dtype=bool)
    misplaced[rows] = np.abs(ell - centre) > 2 * width + 0.5
    layout.table.refuse_rows(
        misplaced, "the band's ℓ lies outside its window. Check the order in the option windows."
    )
    layout.notes.append("The window functions are taken to average the tabulated form.")
    windows = sparse.csr_array(weights * scale.ell_weight(every_ell))
    return ell, scale_rows(windows, remove_factor(dl_factor(ell), scale.ell_weight(ell)))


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
