"""Measured spectra: values, windows and a covariance. An unbinned spectrum has one ℓ per band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from ..base.types import CMB_SPECTRA, LMIN, Array, SpectraLike
from ..base.units import dl_factor
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """Bandpowers of CMB spectra, in μK².

    ``windows[name]`` has one row per band and one column per ℓ from 0, and acts on raw C_ℓ:
    a band's expected value is Σ_ℓ windows[name][band, ℓ] C_ℓ. ``values``, ``ell`` (the band
    centres) and ``covariance`` list the bands of each spectrum in the order of ``windows``.
    ``assumptions`` says, a sentence each, what was assumed in reading them.
    """

    windows: dict[str, sparse.csr_array]
    ell: Array
    values: Array
    covariance: Array
    assumptions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.windows or not set(self.windows) <= set(CMB_SPECTRA):
            raise InputError(
                f"Bandpowers hold the spectra {', '.join(CMB_SPECTRA)}; got {list(self.windows)}."
            )
        count = sum(window.shape[0] for window in self.windows.values())
        if not len(self.values) == len(self.ell) == count:
            raise InputError(
                f"There are {len(self.values)} values and {len(self.ell)} band centres for "
                f"{count} windows. Give one of each per band."
            )
        check_values_and_covariance(self.values, self.covariance)
        for name in self.windows:
            if np.any(np.diff(self.ell[self.rows(name)]) <= 0):
                raise InputError(f"The {name} bands must be sorted by ℓ, with no band repeated.")

    @property
    def errors(self) -> Array:
        """The square root of the covariance's diagonal."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def lmax(self) -> int:
        """The last ℓ that any window covers."""
        return max(window.shape[1] for window in self.windows.values()) - 1

    def rows(self, name: str) -> slice:
        """Where the bands of one spectrum lie in ``values``."""
        start = 0
        for other, window in self.windows.items():
            if other == name:
                return slice(start, start + window.shape[0])
            start += window.shape[0]
        raise InputError(f"There is no {name!r} here, only {', '.join(self.windows)}.")

    def bin(self, spectra: SpectraLike) -> Array:
        """The bandpowers of raw C_ℓ in μK² (indexed by ℓ from 0), in the order of ``values``."""
        for name, window in self.windows.items():
            if len(spectra.get(name, ())) < window.shape[1]:
                raise InputError(f"These bands need {name} up to ℓ={window.shape[1] - 1}.")
        return np.concatenate([w @ spectra[name][: w.shape[1]] for name, w in self.windows.items()])


@dataclass(frozen=True, eq=False)
class PotentialBandpowers:
    """Bandpowers of [L(L+1)]² C_L^φφ/2π, dimensionless, over ``lmin`` ≤ L ≤ ``lmax``.

    ``ell`` is the L at which each value is quoted; None says that a value is its bin's plain mean.
    """

    lmin: np.ndarray
    lmax: np.ndarray
    ell: Array | None
    values: Array
    covariance: Array
    assumptions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_values_and_covariance(self.values, self.covariance)
        if np.any(self.lmin > self.lmax) or np.any(self.lmin[1:] <= self.lmax[:-1]):
            raise InputError("The potential's bins must be sorted by L and must not overlap.")


def check_values_and_covariance(values: Array, covariance: Array) -> None:
    """Raise `InputError` unless the covariance fits the values and all of it is finite."""
    count = len(values)
    if covariance.shape != (count, count):
        raise InputError(
            f"The covariance has shape {covariance.shape}, but there are {count} bands. "
            "Give one row and one column per band."
        )
    if not (np.isfinite(values).all() and np.isfinite(covariance).all()):
        raise InputError("The values or their covariance hold NaN or inf. Remove those bands.")
    variance = np.diagonal(covariance)
    if np.any(variance <= 0):
        raise InputError(
            f"Band {np.argmax(variance <= 0) + 1} has no positive variance. "
            "Give it an error, or remove it."
        )
    errors = np.sqrt(variance)
    # Row by row: a whole temporary would double the memory of a large covariance.
    for row in range(count):
        asymmetry = np.abs(covariance[row, :row] - covariance[:row, row])
        if np.any(asymmetry > 1e-4 * errors[row] * errors[:row]):
            raise InputError(
                f"The covariance is not symmetric in row {row + 1}. Give the full matrix."
            )


def tophat_windows(lmin: ArrayLike, lmax: ArrayLike) -> sparse.csr_array:
    """Windows on raw C_ℓ that give the plain mean of D_ℓ over ``lmin`` ≤ ℓ ≤ ``lmax``."""
    first, last = np.asarray(lmin, dtype=int), np.asarray(lmax, dtype=int)
    if np.any(first > last) or np.any(first < LMIN):
        raise InputError(f"Each bin needs {LMIN} ≤ lmin ≤ lmax.")
    widths = last - first + 1
    ell = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    weights = dl_factor(ell) / np.repeat(widths, widths)
    starts = np.concatenate([[0], np.cumsum(widths)])
    return sparse.csr_array((weights, ell, starts), shape=(len(first), last.max() + 1))


def join_bandpowers(parts: Sequence[Bandpowers]) -> Bandpowers:
    """Different spectra as one data set, with no correlation between the parts."""
    if len(parts) == 1:
        return parts[0]
    names = [name for part in parts for name in part.windows]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{', '.join(repeated)} is given twice. Give each spectrum once.")
    return Bandpowers(
        windows={name: window for part in parts for name, window in part.windows.items()},
        ell=np.concatenate([part.ell for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        covariance=linalg.block_diag(*(part.covariance for part in parts)),
        assumptions=tuple(line for part in parts for line in part.assumptions),
    )


def chosen_rows(
    bands: Bandpowers, names: Sequence[str] | None, lmin: int | None, lmax: int | None
) -> dict[str, np.ndarray]:
    """For each chosen spectrum, which of its bands have their centres in lmin ≤ ℓ ≤ lmax."""
    for name in names or ():
        bands.rows(name)
    inside = (bands.ell >= (lmin or 0)) & (bands.ell <= (lmax or np.inf))
    chosen = {
        n: np.flatnonzero(inside[bands.rows(n)]) for n in bands.windows if not names or n in names
    }
    if not any(len(rows) for rows in chosen.values()):
        raise InputError(
            f"No band lies between lmin={lmin} and lmax={lmax}; the data cover "
            f"ℓ = {bands.ell.min():.0f}–{bands.ell.max():.0f}."
        )
    return {name: rows for name, rows in chosen.items() if len(rows)}


def stacked_rows(bands: Bandpowers, chosen: dict[str, np.ndarray]) -> np.ndarray:
    """The result of `chosen_rows` as indices into ``values``."""
    return np.concatenate([bands.rows(name).start + rows for name, rows in chosen.items()])


def select_bands(
    bands: Bandpowers, names: Sequence[str] | None, lmin: int | None, lmax: int | None
) -> Bandpowers:
    """The bands of the named spectra with centres in lmin ≤ ℓ ≤ lmax; None sets no condition."""
    chosen = chosen_rows(bands, names, lmin, lmax)
    rows = stacked_rows(bands, chosen)
    if len(rows) == len(bands.values):
        return bands
    windows = {name: bands.windows[name][own, :] for name, own in chosen.items()}
    return Bandpowers(
        windows={name: w[:, : w.nonzero()[1].max() + 1] for name, w in windows.items()},
        ell=bands.ell[rows],
        values=bands.values[rows],
        covariance=bands.covariance[np.ix_(rows, rows)],
        assumptions=bands.assumptions,
    )
