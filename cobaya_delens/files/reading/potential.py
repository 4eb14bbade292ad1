"""Reading measured bandpowers of the lensing potential."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...bands.bandpowers import PotentialBandpowers
from ...bands.measured_potential import select_bins
from ...bands.windows import centres_of
from ...base.checks import checked_multipole
from ...base.types import LMIN
from ...errors import InputError, warn
from .columns.layout import ColumnNames, Layout, recognise_layout
from .columns.multipoles import Placement
from .plain.potential import ASK_BINS, table_potential
from .published import data_set_format
from .raw.matrices import read_covariance
from .raw.table import PathLike, checked_range, reading, report
from .raw.windows import WindowFiles, read_windows
from .sources import read_tables

#: A published data set accepts these too. The command also passes a convention for its tables.
_GENERAL = ("lmin", "lmax", "potential_convention")


def read_potential_bandpowers(
    path: PathLike,
    *,
    covariance: PathLike | None = None,
    columns: ColumnNames | None = None,
    potential_convention: str | None = None,
    windows: WindowFiles | None = None,
    edges: Any = None,
    lmin: int | None = None,
    lmax: int | None = None,
    window_first_ell: int | None = None,
    variant: str | None = None,
) -> PotentialBandpowers:
    """Read bins of the lensing potential as [L(L+1)]² C_L^φφ/2π, dimensionless.

    :param path: A published data set, or a table. A table's bins are its columns lmin and lmax, or
        ``windows`` or ``edges``; a column ell is the L at which a value is quoted.
    :param covariance: A text or .npy matrix in the table's own convention, in place of its errors.
    :param columns: What each column holds, as for `read_spectra`.
    :param potential_convention: The file's own form of the potential, as for `read_spectra`.
    :param windows: Each band's weights on the quantity that is tabulated, as for `read_bandpowers`.
    :param edges: Multipoles, or a file of them. Band i is edges[i] ≤ L < edges[i+1].
    :param lmin: The lowest band centre to keep.
    :param lmax: The highest.
    :param window_first_ell: The L of the first column, for windows with a row per band.
    :param variant: One of the lensing measurements of ACT, Planck and SPT-3G in their joint
        release, by the publishers' name, such as ``actplanckspt3g_baseline``.
    """
    with reading(path) as file:
        lmin, lmax = checked_range(lmin, lmax)
        if window_first_ell is not None:
            window_first_ell = checked_multipole(window_first_ell, "window_first_ell", 0)
        if published := data_set_format(file, "potential"):
            options: dict[str, Any] = {"covariance": covariance, "columns": columns, "edges": edges}
            options |= {"windows": windows, "window_first_ell": window_first_ell}
            options |= {"lmin": lmin, "lmax": lmax, "potential_convention": potential_convention}
            data = published.read("potential", file, {**options, "variant": variant}, _GENERAL)
        else:
            (table, _), *others = read_tables(file, None)
            if variant is not None:
                raise InputError("is a table, and has no variants.", "Drop $variant.")
            if others:
                raise InputError("holds CMB spectra. Give bandpowers of the lensing potential.")
            weights, is_known = None, True
            if windows is not None:
                weights, is_known = read_windows(windows, True, window_first_ell)
            elif window_first_ell is not None:
                raise InputError("has no windows.", "Set $windows, or drop $window_first_ell.")
            placement = Placement(ASK_BINS, edges=edges, weights=weights)
            layout = recognise_layout(table, columns, "pp", placement)
            layout = layout if is_known else _with_windows_placed(layout)
            if "counted" in layout.guesses:
                raise InputError("has no L column.", ASK_BINS)
            matrix = None if covariance is None else read_covariance(covariance, {len(layout.ell)})
            data = table_potential(layout, matrix, potential_convention)
        return replace(select_bins(data, lmin, lmax), assumptions=report(file, data.assumptions))


def _with_windows_placed(layout: Layout) -> Layout:
    """For windows that do not state their first L: it is 0, unless the table's centres differ."""
    weights = np.asarray(layout.weights)
    if layout.has_own_ell and len(weights) == len(layout.ell):
        offsets = layout.ell - centres_of(weights)
        for first in (L for L in range(LMIN + 1) if np.abs(offsets - L).max() < 0.1):
            layout.notes.append(f"The band centres show that the windows start at L={first}.")
            return replace(layout, weights=np.pad(weights, ((0, 0), (first, 0))))
    layout.notes.append("The windows' columns are taken to start at L=0.")
    # From L=0 to a round lmax there are lmax + 1 columns. Any other number leaves it in doubt.
    if weights.shape[1] % 10 != 1:
        warn(
            "first L of the windows",
            f"{layout.table.file_name}: nothing says at which L the windows' columns start, and 0 "
            "is assumed. An error of 1 moves bands by up to 1% in κκ, and far more in φφ. Set the "
            "option window_first_ell (--potential-window-first-ell on the command line).",
        )
    return layout
