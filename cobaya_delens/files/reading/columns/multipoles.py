"""Where in ℓ a table's rows lie: its own columns, or the options edges, windows and first_ell."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ....bands.windows import centres_of
from ....base.limits import LARGEST_ELL
from ....base.types import Array
from ....errors import InputError
from ..raw.matrices import read_matrix_and_header
from ..raw.table import Table, is_whole, reading
from .header import included_edges

Edges = tuple[Array, Array]

EDGES_HELP = (
    "Set $edges to the first ℓ of each bin and the one after the last, or to a file of "
    "them; or give a pair lmin, lmax per bin."
)

#: The weights of a band add up to about 1; further off, they follow another convention.
WINDOW_SUM_RANGE = (0.8, 1.25)


@dataclass(frozen=True, eq=False)
class Placement:
    """What the caller knows of the rows' multipoles, and remedies if ℓ is missing or repeats."""

    if_missing: str
    if_stacked: str = "Give one block per file."
    first_ell: int | None = None
    edges: Any = None
    weights: Array | None = None


def place_rows(
    table: Table, columns: dict[str, int], spectra: int, placement: Placement, notes: list[str]
) -> tuple[Array, Edges | None, bool]:
    """Each row's ℓ, its bin if it has one, and whether ℓ is only the row's number.

    ``columns`` gives the index of those of ell, lmin and lmax that the table has, and
    ``spectra`` counts its spectra.
    """
    first_ell = placement.first_ell
    weights = placement.weights
    is_multipole = isinstance(first_ell, Integral) and 0 <= first_ell <= LARGEST_ELL
    if first_ell is not None and not is_multipole:
        raise InputError(f"{first_ell!r} is no multipole.", "Set $first_ell to a whole number ≥ 0.")
    own = {role: table.multipoles(index, placement.if_stacked) for role, index in columns.items()}
    ell = own.get("ell")
    count = len(table.values)
    edges = (own["lmin"], own["lmax"]) if "lmin" in own else None
    header = " ".join(table.header)
    if weights is not None and len(weights) not in (count, count * spectra):
        cause = f"there are {len(weights)} windows for {count * spectra} values."
        raise InputError(cause, "In $windows, give one for each band.")
    if placement.edges is not None:
        if edges is not None or weights is not None:
            raise InputError("has its bins already.", "Drop $edges.")
        edges, header = _given_edges(placement.edges, count, header)
    if edges is not None:
        if ell is not None:
            cause = "ℓ lies outside its bin. Check the edges, and the order of the columns."
            table.refuse_rows((ell < edges[0]) | (ell > edges[1]), cause)
        edges = _whole_bins(table, edges, ell, header, weights is not None, notes)
    if ell is None and weights is not None and edges is None:
        check_window_sums(weights)
        notes.append("The band centres are the windows' mean ℓ.")
        ell = centres_of(weights[:count])
    elif ell is None and edges is not None:
        ell = (edges[0] + edges[1]) / 2
    if ell is None:
        if first_ell is None and table.names is None:
            raise InputError("has no ℓ column.", placement.if_missing)
        notes.append(f"There is no ℓ column; the rows count up from ℓ={first_ell or 0}.")
        return np.arange(count, dtype=float) + (first_ell or 0), None, True
    if first_ell not in (None, ell[0]):
        raise InputError(f"its own ℓ starts at {ell[0]:g}.", "Drop $first_ell.")
    # A multipole computed in floating point may be saved as 28.999999999999996.
    return np.round(ell) if is_whole(np.round(ell, 8)) else ell, edges, False


def weights_average(weights: Array) -> bool:
    """Whether the weights of each band add up to about 1."""
    sums = weights.sum(axis=1)
    return bool(np.all((sums >= WINDOW_SUM_RANGE[0]) & (sums <= WINDOW_SUM_RANGE[1])))


def check_window_sums(weights: Array) -> None:
    if not weights_average(weights):
        worst = max(weights.sum(axis=1), key=lambda total: abs(total - 1))
        raise InputError(
            f"the weights of a band add up to {worst:.3g}, not about 1.",
            "In $windows, give weights that average the quantity that the table holds.",
        )


def _given_edges(edges: Any, count: int, header: str) -> tuple[Edges, str]:
    """The option's bins, and the text that may still say which of their edges they include."""
    if isinstance(edges, os.PathLike) or (isinstance(edges, str) and "," not in edges):
        with reading(edges, "edges") as file:
            edges, own_header = read_matrix_and_header(file)
        header = own_header if included_edges(own_header) else header
    try:
        values = np.array(edges.split(",") if isinstance(edges, str) else edges, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the edges are not numbers.", EDGES_HELP) from None
    if values.shape == (count, 2):
        lmin, lmax = values.T
    elif values.size == count + 1 and values.squeeze().ndim == 1:
        is_upper_included = included_edges(header) == (False, True)
        firsts = np.floor(values.ravel()) + 1 if is_upper_included else np.ceil(values.ravel())
        lmin, lmax, header = firsts[:-1], firsts[1:] - 1, ""
    else:
        raise InputError(f"{values.size} edges do not fit its {count} rows.", EDGES_HELP)
    if not (np.all(np.diff(lmin, prepend=-1) > 0) and np.all(lmax <= LARGEST_ELL)):
        raise InputError(f"the edges must rise, from 0 to at most {LARGEST_ELL}.", EDGES_HELP)
    return (lmin, lmax), header


def _whole_bins(
    table: Table, edges: Edges, ell: Array | None, header: str, has_windows: bool, notes: list[str]
) -> Edges:
    """The first and the last ℓ inside each bin."""
    included = included_edges(header)
    source = "as the header says"
    lower, upper = edges
    if included is None:
        lower, upper = np.ceil(lower), np.floor(upper)
        included, source = _shown_edges(lower, upper, ell)
    lmin = np.ceil(lower) if included[0] else np.floor(lower) + 1
    lmax = np.floor(upper) if included[1] else np.ceil(upper) - 1
    if not (is_whole(edges[0]) and is_whole(edges[1])):
        notes.append("Each bin holds the whole multipoles between its fractional edges.")
    if not all(included) and not has_windows:
        rule = "lmin {} ℓ {} lmax".format(*("≤" if each else "<" for each in included))
        notes.append(f"Each bin is {rule}, {source}: the first is {lmin[0]:g}–{lmax[0]:g}.")
    table.refuse_rows(lmin > lmax, "the bin holds no ℓ. Give its first and its last ℓ, in turn.")
    if not has_windows:
        cause = "the bin overlaps the one before. Give lmax as the last ℓ inside each bin."
        table.refuse_rows(lmin <= np.append(-1, lmax[:-1]), cause)
    return lmin, lmax


def _shown_edges(lmin: Array, lmax: Array, ell: Array | None) -> tuple[tuple[bool, bool], str]:
    """Whether bins include their lower and their upper edge, if no header says, and the reason."""
    gaps = lmin[1:] - lmax[:-1]
    # Shared edges are a convention of the whole table. A single one among others is a typo.
    are_shared = np.any(gaps == 0) and np.all((gaps == 0) | (gaps > 1)) and np.all(lmax > lmin)
    # A whole centre may just be rounded, so alone it shows nothing.
    if ell is not None and (are_shared or not is_whole(ell)):
        for shift, included in (1, (False, True)), (-1, (True, False)):
            if np.array_equal(ell, (lmin + lmax + shift) / 2):
                return included, "as the centres show"
    return (True, not are_shared), "since neighbouring bins share an edge"
