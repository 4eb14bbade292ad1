"""Covariances and window functions, from text or .npy files."""

import io
from pathlib import Path

import numpy as np

from ....base.checks import warn
from ....base.types import LMIN, Array
from ....errors import InputError
from .table import LARGEST_ELL, PathLike, file_bytes, is_whole, reading
from .text import parse_table

#: Errors and a covariance that differ by more than this factor are on different scales.
ERROR_MISMATCH = 10.0

#: Cosmic variance alone exceeds the first of these.
RELATIVE_ERROR_RANGE = (3e-4, 1e3)

#: The weights of a band add up to about 1; further off, they follow another convention.
WINDOW_SUM_RANGE = (0.8, 1.25)


def read_matrix(path: Path) -> Array:
    raw = file_bytes(path)
    if not raw.startswith(b"\x93NUMPY"):
        table = parse_table(raw, path.name)
        bad_cells = np.sum(~np.isfinite(table.values), axis=1)
        table.refuse_rows(bad_cells > 0, "the row holds NaN or inf. Correct it.")
        return table.values
    try:
        matrix = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"is not a readable array ({error}). Save it with numpy.save.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu" or not np.isfinite(matrix).all():
        raise InputError("is not a matrix of finite real numbers. Save a two-dimensional array.")
    return matrix.astype(float, copy=False)


def read_covariance(path: PathLike, sizes: set[int]) -> Array:
    """A square matrix with one of the given numbers of rows."""
    with reading(path, "covariance") as file:
        matrix = read_matrix(file)
        if matrix.shape[0] != matrix.shape[1] or len(matrix) not in sizes:
            raise InputError(
                f"is {matrix.shape[0]} by {matrix.shape[1]}, but there are {max(sizes)} values. "
                "Give one row and one column per value, spectrum after spectrum."
            )
    return matrix


def compare_with_errors(covariance: Array, errors: Array, notes: list[str]) -> None:
    """Refuse a covariance that is on another scale than the error bars; 0 marks no error bar."""
    rows = (errors > 0) & (np.diagonal(covariance) > 0)
    if not rows.any():
        return
    ratio = float(np.median(np.sqrt(np.diagonal(covariance)[rows]) / errors[rows]))
    if not 1 / ERROR_MISMATCH < ratio < ERROR_MISMATCH:
        raise InputError(
            f"the covariance gives errors {ratio:.2g} times those in the table. Give it in the "
            "table's own units and ℓ factor, or skip the errors with the option columns."
        )
    notes.append(f"The covariance replaces the error bars; its errors are {ratio:.3g} times them.")


def compare_with_values(covariance: Array, values: Array) -> None:
    """With no error bars to go by, warn if the errors are of a size that no measurement has."""
    if not (rows := values != 0).any():
        return
    ratio = float(np.median(np.sqrt(np.abs(np.diagonal(covariance)[rows])) / np.abs(values[rows])))
    if not RELATIVE_ERROR_RANGE[0] < ratio < RELATIVE_ERROR_RANGE[1]:
        warn(
            f"The covariance gives errors {ratio:.2g} times the values. It must be in the "
            "table's own units and ℓ factor."
        )


def read_window_weights(path: PathLike, counts: set[int]) -> Array:
    """``weights[band, ℓ]`` with ℓ from 0, from a table of ℓ and then one column per band."""
    with reading(path, "windows") as file:
        matrix = read_matrix(file)
        ell = matrix[:, 0] if matrix.size else np.array([-1.0])
        consecutive = is_whole(ell) and 0 <= ell[0] < LARGEST_ELL and np.all(np.diff(ell) == 1)
        if not consecutive or matrix.shape[1] - 1 not in counts:
            raise InputError(
                f"is {matrix.shape[0]} by {matrix.shape[1]} and does not fit. Give one row for "
                f"every ℓ, holding ℓ and then the weights of the {max(counts)} bands."
            )
    weights = np.zeros((matrix.shape[1] - 1, int(ell[-1]) + 1))
    weights[:, int(ell[0]) :] = matrix[:, 1:].T
    weights[:, :LMIN] = 0
    return weights


def check_window_sums(weights: Array) -> None:
    sums = weights.sum(axis=1)
    bad = (sums < WINDOW_SUM_RANGE[0]) | (sums > WINDOW_SUM_RANGE[1])
    if bad.any():
        raise InputError(
            f"the weights of a band add up to {sums[bad][0]:.3g}, not about 1. In the option "
            "windows, give weights that average the quantity that the table holds."
        )
