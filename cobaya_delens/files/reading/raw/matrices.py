"""Matrices and lists of numbers, from text or .npy files."""

import io
from pathlib import Path

import numpy as np

from ....base.types import Array
from ....errors import InputError
from .table import BINARY_MB, TEXT_MATRIX_MB, PathLike, file_bytes, file_start, reading
from .text import parse_table

NPY_MARK = b"\x93NUMPY"


def read_matrix(path: Path) -> Array:
    """A two-dimensional array of finite numbers; a list of them is one column."""
    return read_matrix_and_header(path)[0]


def read_matrix_and_header(path: Path) -> tuple[Array, str]:
    """`read_matrix`, and the text above the numbers."""
    raw = file_bytes(path, BINARY_MB if file_start(path).startswith(NPY_MARK) else TEXT_MATRIX_MB)
    if not raw.startswith(NPY_MARK):
        table = parse_table(raw, path.name)
        bad_cells = np.sum(~np.isfinite(table.values), axis=1)
        table.refuse_rows(bad_cells > 0, "the row holds NaN or inf. Correct it.")
        return table.values, " ".join(table.header)
    try:
        matrix = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"is not a readable array ({error}). Save it with numpy.save.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if (
        matrix.ndim != 2
        or not matrix.size
        or matrix.dtype.kind not in "fiu"
        or not np.isfinite(matrix).all()
    ):
        raise InputError("is not a matrix of finite real numbers. Save a two-dimensional array.")
    return matrix.astype(float, copy=False), ""


def read_part(path: PathLike, kind: str) -> Array:
    """`read_matrix` for one of the files of a data set, which any error names."""
    with reading(path, kind) as file:
        return read_matrix(file)


def read_column(path: PathLike, kind: str, count: int) -> Array:
    """A list of ``count`` numbers, as a row or a column."""
    with reading(path, kind) as file:
        matrix = read_matrix(file)
        if matrix.size != count or 1 not in matrix.shape:
            raise InputError(
                f"is {matrix.shape[0]} by {matrix.shape[1]}, but the data set has one column of "
                f"{count} values. Download it again."
            )
    return matrix.ravel()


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
