"""Window functions: matrices [band, ℓ from 0]."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..base.checks import as_windows
from ..base.types import LMIN, Array, SpectraLike
from ..errors import InputError

#: A window's wings are where its weight is less than this fraction of its peak. Delensing is
#: rebuilt from stored windows, so this is part of the .npz format.
WING = 0.05


def binned(windows: Mapping[str, sparse.csr_array], spectra: SpectraLike) -> Array:
    """The bands of each spectrum in turn. Each must reach as far as its windows."""
    return np.concatenate([w @ spectra[name][: w.shape[1]] for name, w in windows.items()])


def tophats(
    first: np.ndarray, last: np.ndarray, factor: Callable[[np.ndarray], Any]
) -> sparse.csr_array:
    """Windows that give the plain mean of ``factor(ℓ)`` C_ℓ over ``first`` ≤ ℓ ≤ ``last``."""
    widths = last - first + 1
    ell = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    weights = factor(ell) / np.repeat(widths, widths)
    row_starts = np.concatenate([[0], np.cumsum(widths)])
    return sparse.csr_array((weights, ell, row_starts), shape=(len(first), last.max() + 1))


def checked_windows(windows: Any, name: str) -> sparse.csr_array:
    """A dense or sparse matrix as a sparse one, if each row is the window of a band."""
    matrix = as_windows(windows, name)
    empty = abs(matrix) @ np.ones(matrix.shape[1]) == 0
    if empty.any():
        raise InputError(f"The window of {name} band {np.argmax(empty) + 1} is zero. Remove it.")
    return matrix


def scale_rows(windows: sparse.csr_array, factors: Array) -> sparse.csr_array:
    scaled = windows.copy()
    scaled.data *= np.repeat(factors, np.diff(windows.indptr))
    return scaled


def trimmed(windows: Any) -> Any:
    """The windows without the columns of zeros at the end."""
    return windows[:, : windows.nonzero()[1].max() + 1]


def centres_of(weights: Array) -> Array:
    """Each band's mean ℓ."""
    return weights @ np.arange(weights.shape[1]) / weights.sum(axis=1)


def extent_of(weights: Array) -> tuple[np.ndarray, np.ndarray]:
    """Each band's first and last ℓ, its wings aside."""
    core = np.abs(weights) > WING * np.abs(weights).max(axis=1, keepdims=True)
    return core.argmax(axis=1), core.shape[1] - 1 - core[:, ::-1].argmax(axis=1)


def aberrated(windows: sparse.csr_array, coefficient: float) -> sparse.csr_array:
    """Windows that bin C_ℓ − a ℓ dC_ℓ/dℓ, the spectrum that our motion makes of C_ℓ on a patch.

    a is β⟨cos θ⟩ (Jeong et al. 2014). Differences are central, and one-sided at either end.
    """
    length = windows.shape[1]
    ell = np.arange(LMIN, length)
    below, above = np.maximum(ell - 1, LMIN), np.minimum(ell + 1, length - 1)
    weight = -coefficient * ell / np.maximum(above - below, 1)
    rows = np.tile(ell, 2)
    columns = np.concatenate([above, below])
    entries = np.concatenate([weight, -weight])
    return windows + windows @ sparse.csr_array((entries, (rows, columns)), shape=(length, length))
