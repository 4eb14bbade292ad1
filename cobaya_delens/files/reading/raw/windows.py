"""Window functions in files, as ``weights[band, ℓ from 0]``."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....base.limits import LARGEST_ELL, check_memory
from ....base.types import LMIN, Array
from ....errors import InputError
from .matrices import read_matrix_and_header
from .table import PathLike, is_whole, reading

WindowFiles = PathLike | Sequence[PathLike]


def read_windows(
    source: WindowFiles, rows_may_be_bands: bool = False, first_ell: int | None = None
) -> tuple[Array, bool]:
    """The weights in a table or in a file per band, and whether their multipoles are known.

    A table has a row per ℓ: ℓ, then a weight per band. Files are a list, a folder or a pattern. If
    each has a column per spectrum, the result lists all bands of the first, then of the next.

    With ``rows_may_be_bands``, a table without a column of ℓ has a row per band and a column per ℓ.
    Those start at ``first_ell``, or where the header says. If neither tells, they start at 0.
    """
    files = list(source) if isinstance(source, list | tuple) else _numbered_files(source)
    parts = [_one_file(path, rows_may_be_bands, first_ell) for path in files]
    if len({len(part) for part, _ in parts}) != 1:
        raise InputError("the window files differ in their columns. Give each band's alike.")
    by_band = stacked([part for part, _ in parts])
    order = np.arange(len(by_band)).reshape(len(parts), -1).T.ravel()
    return by_band[order], all(is_known for _, is_known in parts)


def stacked(weights: Sequence[Array]) -> Array:
    """Several sets of weights [band, ℓ from 0] as one, as long as the longest."""
    length = max(each.shape[1] for each in weights)
    return np.vstack([np.pad(each, ((0, 0), (0, length - each.shape[1]))) for each in weights])


def _numbered_files(source: Any) -> list[PathLike]:
    """The files of a folder or a pattern in the order of their numbers; else just ``source``."""
    with reading(source, "windows") as path:
        if not os.path.isdir(path) and ("*" not in path.name or os.path.exists(path)):
            return [source]
        listed = path.iterdir() if os.path.isdir(path) else path.parent.glob(path.name)
        found = [file for file in listed if not file.name.startswith(".")]
        matches = [re.fullmatch(r"(.*?)(\d+)(\D*)", file.name) for file in found]
        numbered = {int(m[2]): file for m, file in zip(matches, found, strict=True) if m}
        kinds = {(m[1], m[3]) for m in matches if m}
        if len(kinds) != 1 or len(numbered) != sum(map(bool, matches)):
            raise InputError(
                "holds no one series of numbered files, such as window_1.txt, window_2.txt. "
                "Choose them with a pattern that has *, or name the files."
            )
        numbers = range(min(numbered), max(numbered) + 1)
        if missing := next((number for number in numbers if number not in numbered), None):
            ((start, end),) = kinds
            raise InputError(f"{start}{missing}{end} is missing. Add that band's window.")
        return [numbered[number] for number in numbers]


def _stated_first_ell(header: str, count: int) -> int | None:
    """The ℓ of the first of ``count`` columns, as in "L = 1 ... 240" or "columns start at L=1"."""
    text = header.lower()
    ell = r"\b(?:l|ell|multipole)s?\b[ =:]*"
    for first, last in re.findall(ell + r"(\d+)(?:, ?\d+)*(?:[ ,.:-]+| to )(\d+)", text):
        if int(last) - int(first) + 1 == count:
            return int(first)
    starts = rf"(?:start|begin|first|from)[^\d.;]{{0,30}}{ell}(\d+)|\b(?:l|ell)_?min[ =:]+(\d+)"
    found = re.search(starts, text) if re.search(r"column|start|begin", text) else None
    return int(found[1] or found[2]) if found else None


def _one_file(path: PathLike, rows_may_be_bands: bool, first_ell: int | None) -> tuple[Array, bool]:
    with reading(path, "windows") as file:
        matrix, header = read_matrix_and_header(file)
        # Rows at the end that have no weights are padding, whatever their ℓ.
        matrix = matrix[: max(np.flatnonzero(matrix[:, 1:].any(axis=1)), default=len(matrix)) + 1]
        ell = matrix[:, 0]
        has_ell = is_whole(ell) and ell[0] >= 0 and np.all(np.diff(ell) == 1)
        if has_ell and matrix.shape[1] > 1 and (ell.any() or not rows_may_be_bands):
            if first_ell not in (None, ell[0]):
                raise InputError(f"its own ℓ starts at {ell[0]:g}.", "Drop $window_first_ell.")
            return weights_from_zero(ell, matrix[:, 1:].T), True
        first = _stated_first_ell(header, matrix.shape[1]) if first_ell is None else first_ell
        # A first column above 1 is no weight, but an ℓ with gaps.
        if rows_may_be_bands and (not matrix[:, :LMIN].any() if first is None else ell.max() <= 1):
            every_ell = (first or 0) + np.arange(matrix.shape[1])
            return weights_from_zero(every_ell, matrix), first is not None
        raise InputError(
            f"is {matrix.shape[0]} by {matrix.shape[1]}, with no column of ℓ. Give one row for "
            "every ℓ, holding ℓ and then the weight of each band."
        )


def weights_from_zero(ell: np.ndarray, weights: Array) -> Array:
    """``weights[band, i]`` at the whole multipoles ``ell[i]``, as a matrix[band, ℓ from 0]."""
    if ell.max() > LARGEST_ELL:
        raise InputError(f"the windows reach ℓ={ell.max():g}, past the limit of {LARGEST_ELL}.")
    check_memory(4 * len(weights) * ell.max(), f"Reading {len(weights)} windows")
    result = np.zeros((len(weights), int(ell.max()) + 1))
    result[:, ell.astype(int)] = weights
    result[:, :LMIN] = 0
    return result
