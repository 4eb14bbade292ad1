"""A table's rows as bandpowers of the lensing potential."""

import numpy as np

from ....bands.bandpowers import PotentialBandpowers
from ....bands.windows import extent_of, tophats, trimmed
from ....base.types import Array
from ....base.units import potential_factor
from ....errors import InputError
from ..columns.confirm import check_covariance_size
from ..columns.layout import Layout
from ..columns.scale import potential_scale
from .bandpowers import MissingErrors
from .windows import check_window_places, even_edges

ASK_BINS = "Set $windows or $edges, or name lmin and lmax in $columns."


def table_potential(
    layout: Layout, covariance: Array | None, convention: str | None
) -> PotentialBandpowers:
    """The bandpowers. A ``covariance``, in the table's own convention, replaces its error bars."""
    series = layout.series["pp"]
    notes = layout.notes
    weights = layout.weights
    if weights is not None:
        check_window_places(layout, layout.ell, np.arange(len(weights)), weights)
    edges = extent_of(weights) if weights is not None else layout.edges or even_edges(layout)
    if edges is None:
        raise InputError("has no bin edges.", ASK_BINS)
    lmin, lmax = edges
    layout.table.refuse_rows(lmin < 1, "the bin includes L=0. Correct or remove it.")
    if covariance is not None:
        check_covariance_size(np.diagonal(covariance), series.values, series.errors, notes)
    elif series.errors is None:
        raise MissingErrors("has no error bars.", "Name them in $columns, or set $covariance.")
    else:
        notes.append("The errors are taken as uncorrelated.")
        covariance = np.diag(series.errors**2)
    convention, tabulated = potential_scale(layout, convention)
    factor = potential_factor(layout.ell, "deflection_dl") / tabulated
    # Centres that only mark the middle of even bins are not where the values are quoted.
    has_quoted_ell = ("ell" in layout.roles and layout.edges is not None) or np.all(lmin == lmax)
    windows = None
    # Only a conversion that is the same at every L commutes with the mean over a bin.
    if weights is None and not has_quoted_ell and convention not in ("deflection_dl", "kappa"):
        weights = tophats(lmin.astype(int), lmax.astype(int), np.ones_like).toarray()
    if weights is not None:
        every_ell = np.arange(weights.shape[1])
        windows = trimmed(factor[:, None] * weights * potential_factor(every_ell, convention))
    if layout.weights is None:
        notes.append(
            "Each value is quoted at the L of its row."
            if has_quoted_ell
            else "Each value is taken as the plain mean of the tabulated form over its bin."
        )
    return PotentialBandpowers(
        lmin=lmin,
        lmax=lmax,
        ell=layout.ell if has_quoted_ell or windows is not None else None,
        values=series.values * factor,
        covariance=covariance * np.outer(factor, factor),
        assumptions=tuple(notes),
        windows=windows,
    )
