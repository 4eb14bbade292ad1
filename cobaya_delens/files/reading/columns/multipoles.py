"""Where in ℓ a table's rows lie: its own columns, or the options edges, windows and first_ell."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ....bands.windows import centres_of
from ....base.types import Array
from ....errors import InputError
from ..raw.matrices import read_part
from ..raw.table import LARGEST_ELL, Table, is_whole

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
    table: Table, columns: dict[str, int], placement: Placement, notes: list[str]
) -> tuple[Array, Edges | None, bool]:
    """Each row's ℓ, its bin if it has one, and whether ℓ is only the row's number.

    ``columns`` gives the index of those of ell, lmin and lmax that the table has.
    """
    first_ell, weights = placement.first_ell, placement.weights
    if first_ell is not None and not (
        isinstance(first_ell, Integral) and 0 <= first_ell <= LARGEST_ELL
    ):
        raise InputError(f"{first_ell!r} is no multipole.", "Set $first_ell to a whole number ≥ 0.")
    own = {role: table.multipoles(index, placement.if_stacked) for role, index in columns.items()}
    ell, count = own.get("ell"), len(table.values)
    edges = (own["lmin"], own["lmax"]) if "lmin" in own else None
    if placement.edges is not None:
        if edges is not None or weights is not None:
            raise InputError("has its bins already.", "Drop $edges.")
        edges = _given_edges(placement.edges, count)
    if edges is not None:
        if ell is not None:
            table.refuse_rows(
                (ell < edges[0]) | (ell > edges[1]),
                "ℓ lies outside its bin. Check the edges, and the order of the columns.",
            )
        edges = _whole_bins(table, edges, ell, weights is not None, notes)
    if ell is None and weights is not None and edges is None:
        if len(weights) % count:
            raise InputError(
                f"there are {len(weights)} windows for {count} rows.",
                "In $windows, give one for each band.",
            )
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


def check_window_sums(weights: Array) -> None:
    sums = weights.sum(axis=1)
    bad = (sums < WINDOW_SUM_RANGE[0]) | (sums > WINDOW_SUM_RANGE[1])
    if bad.any():
        raise InputError(
            f"the weights of a band add up to {sums[bad][0]:.3g}, not about 1.",
            "In $windows, give weights that average the quantity that the table holds.",
        )


def _given_edges(edges: Any, count: int) -> Edges:
    if isinstance(edges, os.PathLike) or (isinstance(edges, str) and "," not in edges):
        edges = read_part(edges, "edges")
    try:
        values = np.array(edges.split(",") if isinstance(edges, str) else edges, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the edges are not numbers.", EDGES_HELP) from None
    if values.shape == (count, 2):
        lmin, lmax = values.T
    elif values.size == count + 1 and values.squeeze().ndim == 1:
        lmin, lmax = np.ceil(values.ravel()[:-1]), np.ceil(values.ravel()[1:]) - 1
    else:
        raise InputError(f"{values.size} edges do not fit its {count} rows.", EDGES_HELP)
    if not (np.all(np.diff(lmin, prepend=-1) > 0) and np.all(lmax <= LARGEST_ELL)):
        raise InputError(f"the edges must rise, from 0 to at most {LARGEST_ELL}.", EDGES_HELP)
    return lmin, lmax


def _whole_bins(
    table: Table, edges: Edges, ell: Array | None, has_windows: bool, notes: list[str]
) -> Edges:
    """The first and the last ℓ inside each bin."""
    if not (is_whole(edges[0]) and is_whole(edges[1])):
        notes.append("Each bin holds the whole multipoles between its fractional edges.")
    lmin, lmax = np.ceil(edges[0]), np.floor(edges[1])
    gaps = lmin[1:] - lmax[:-1]
    # Shared edges are a convention of the whole table. A single one among others is a typo.
    if np.any(gaps == 0) and np.all((gaps == 0) | (gaps > 1)) and np.all(lmax > lmin):
        goes_down = ell is not None and np.array_equal(ell, (lmin + 1 + lmax) / 2)
        lmin, lmax = (lmin + 1, lmax) if goes_down else (lmin, lmax - 1)
        if not has_windows:
            notes.append(
                f"Neighbouring bins share an edge, which is taken to belong to the "
                f"{'lower' if goes_down else 'upper'} one: the first is {lmin[0]:g}–{lmax[0]:g}."
            )
    table.refuse_rows(lmin > lmax, "the bin holds no ℓ. Give its first and its last ℓ, in turn.")
    table.refuse_rows(
        (lmin <= np.append(-1, lmax[:-1])) & (not has_windows),
        "the bin overlaps the one before. Give lmax as the last ℓ inside each bin.",
    )
    return lmin, lmax
