"""Matrices and lists of numbers, from text or .npy files."""

import io
from pathlib import Path

import numpy as np

from ....base.types import Array
from ....errors import InputError
from .table import BINARY_MB, TEXT_MATRIX_MB, PathLike, file_bytes, file_start, reading
from .text import parse_table

NPY_MARK = b"\x93NUMPY"


def read_matrix_and_header(path: Path) -> tuple[Array, str]:
    """A matrix of finite numbers, of which a list is one column, and the text above them."""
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
    is_real_matrix = matrix.ndim == 2 and matrix.size and matrix.dtype.kind in "fiu"
    if not (is_real_matrix and np.isfinite(matrix).all()):
        raise InputError("is not a matrix of finite real numbers. Save a two-dimensional array.")
    return matrix.astype(float, copy=False), ""


def read_part(path: PathLike, kind: str) -> Array:
    """The matrix in one of the files of a data set, which any error names."""
    with reading(path, kind) as file:
        return read_matrix_and_header(file)[0]


def read_column(path: PathLike, kind: str, count: int) -> Array:
    """A list of ``count`` numbers, as a row or a column."""
    remedy = f"the data set has one column of {count} values. Download it again."
    return _with_shape(path, kind, {(count, 1), (1, count)}, remedy).ravel()


def read_covariance(path: PathLike, sizes: set[int]) -> Array:
    """A square matrix with one of the given numbers of rows."""
    remedy = "Give one row and one column per value, spectrum after spectrum."
    shapes = {(size, size) for size in sizes}
    return _with_shape(path, "covariance", shapes, f"there are {max(sizes)} values. {remedy}")


def _with_shape(path: PathLike, kind: str, shapes: set[tuple[int, int]], otherwise: str) -> Array:
    with reading(path, kind) as file:
        if (matrix := read_matrix_and_header(file)[0]).shape not in shapes:
            raise InputError(f"is {matrix.shape[0]} by {matrix.shape[1]}, but {otherwise}")
    return matrix
