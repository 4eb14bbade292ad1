"""Measured spectra: values, windows and a covariance. An unbinned spectrum has one ℓ per band."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from ..base.checks import as_array, check_not_masked
from ..base.limits import LARGEST_ELL
from ..base.spectra import check_theory, warn_if_shifted
from ..base.types import CMB_SPECTRA, LMIN, Array, SpectraLike
from ..base.units import dl_factor, potential_factor
from ..errors import InputError
from .covariance import checked_covariance, covariance_of_rows
from .windows import binned, checked_windows, tophats, trimmed


class Part(NamedTuple):
    """The bands of one ``spectrum`` on one ``patch`` of sky, as their indices ``rows``."""

    spectrum: str
    patch: str
    rows: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Bandpowers:
    """Bandpowers of CMB spectra. Arrays list the bands of each spectrum of ``windows`` in turn.

    :param windows: For each of tt, te, ee and bb that is measured, a matrix [band, ℓ from 0] that
        acts on raw C_ℓ in μK². A band's expected value is Σ_ℓ windows[name][band, ℓ] C_ℓ.
    :param ell: The band centres.
    :param values: The bandpowers, in μK².
    :param covariance: Their covariance, in μK⁴.
    :param assumptions: What was assumed in reading them, a sentence each.
    :param polarisation_convention: How the data set's calibrations act, "act" or "spt", if it says.
    :param is_delensed: Whether this package has delensed the bands.
    :param patches: The name of each band's patch of sky, if a spectrum was measured on several.
        Each patch is sorted by ℓ, and is delensed on its own.
    :param simulations: The number from which the covariance was estimated, if it includes
        Hartlap's factor for them.
    """

    windows: dict[str, sparse.csr_array]
    ell: Array
    values: Array
    covariance: Array
    assumptions: tuple[str, ...] = ()
    polarisation_convention: str | None = None
    is_delensed: bool = False
    patches: np.ndarray | None = None
    simulations: int | None = None

    def __post_init__(self) -> None:
        if not self.windows or not set(self.windows) <= set(CMB_SPECTRA):
            raise InputError(
                f"Bandpowers hold the spectra {', '.join(CMB_SPECTRA)}; got {list(self.windows)}."
            )
        vars(self).update(
            windows={name: checked_windows(w, name) for name, w in self.windows.items()},
            ell=as_array(self.ell, "ell"),
            values=as_array(self.values, "values"),
        )
        count = sum(window.shape[0] for window in self.windows.values())
        if not len(self.values) == len(self.ell) == count:
            raise InputError(
                f"There are {len(self.values)} values and {len(self.ell)} band centres for "
                f"{count} windows. Give one of each per band."
            )
        vars(self).update(covariance=checked_covariance(self.values, self.covariance))
        if self.patches is not None:
            vars(self).update(patches=np.asarray(self.patches, dtype=str))
            if self.patches.shape != (count,):
                raise InputError(f"patches must name the patch of each of the {count} bands.")
        for name, _, rows in self.parts():
            if not np.all(np.diff(self.ell[rows], prepend=-1) > 0):
                raise InputError(f"The {name} bands must be sorted by ℓ, with no band repeated.")

    def __repr__(self) -> str:
        return f"<Bandpowers: {self.description()}{', delensed' if self.is_delensed else ''}>"

    def description(self) -> str:
        """The number of bands of each spectrum, and the range of their centres."""
        counts = ", ".join(f"{w.shape[0]} {name.upper()}" for name, w in self.windows.items())
        return f"{counts} at ℓ = {self.ell.min():.0f}–{self.ell.max():.0f}"

    @property
    def errors(self) -> Array:
        """The square root of the covariance's diagonal, in μK²."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def lmax(self) -> int:
        """The last ℓ that any window covers."""
        return max(window.shape[1] for window in self.windows.values()) - 1

    def rows(self, name: str) -> slice:
        """Where the bands of one spectrum lie in ``values``.

        :param name: The spectrum: tt, te, ee or bb.
        """
        start = 0
        for other, window in self.windows.items():
            if other == name:
                return slice(start, start + window.shape[0])
            start += window.shape[0]
        raise InputError(f"There is no {name!r} here, only {', '.join(self.windows)}.")

    def parts(self) -> Iterator[Part]:
        """Each spectrum on each patch: the two names, and its bands' indices in ``values``."""
        patches = np.full(len(self.values), "") if self.patches is None else self.patches
        for name in self.windows:
            rows = np.r_[self.rows(name)]
            for patch in dict.fromkeys(patches[rows].tolist()):
                yield Part(name, patch, rows[patches[rows] == patch])

    def bin(self, spectra: SpectraLike) -> Array:
        """The bandpowers of a theory, in μK² and in the order of ``values``.

        :param spectra: Raw C_ℓ in μK² by name, from ℓ=0 to at least the end of the windows.
        """
        for name, window in self.windows.items():
            if len(spectra.get(name, ())) < window.shape[1]:
                raise InputError(f"These bands need {name} up to ℓ={window.shape[1] - 1}.")
        check_theory(spectra, "spectra")
        return binned(self.windows, spectra)


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """How a reconstruction's normalisation and bias terms depend on the true spectra.

    Its bandpowers gain Σ ``matrices[name]`` C^name − ``at_fiducial``. Each matrix[band, ℓ from 0]
    acts on a raw lensed CMB spectrum in μK², or on raw pp.
    """

    matrices: dict[str, Array]
    at_fiducial: Array


@dataclass(frozen=True, eq=False, repr=False)
class PotentialBandpowers:
    """Bandpowers of the lensing potential, as the dimensionless [L(L+1)]² C_L^φφ/2π.

    :param lmin: The first L of each band.
    :param lmax: The last L of each band.
    :param ell: The band centres. Without ``windows``, each value is the one at that L, and None
        says that it is the plain mean over its bin.
    :param values: The bandpowers.
    :param covariance: Their covariance.
    :param assumptions: What was assumed in reading them, a sentence each.
    :param windows: A matrix [band, L from 0] that acts on raw C_L^φφ. Windows may overlap.
    :param foreground: The part of each value that is not lensing.
    :param response: How the values depend on the true spectra, besides through the windows.
    :param simulations: As for `Bandpowers`.
    :param experiments: The name of each band's experiment. A joint measurement has several, and
        lists the bands of each in turn.
    """

    lmin: np.ndarray
    lmax: np.ndarray
    ell: Array | None
    values: Array
    covariance: Array
    assumptions: tuple[str, ...] = ()
    windows: sparse.csr_array | None = None
    foreground: Array | None = None
    response: LinearResponse | None = None
    simulations: int | None = None
    experiments: np.ndarray | None = None

    def __post_init__(self) -> None:
        values = as_array(self.values, "values")
        check_not_masked(self.foreground, "foreground")
        vars(self).update(
            lmin=np.ceil(as_array(self.lmin, "lmin")).astype(int),
            lmax=as_array(self.lmax, "lmax").astype(int),
            ell=None if self.ell is None else as_array(self.ell, "ell"),
            values=values,
            covariance=checked_covariance(values, self.covariance),
            windows=None if self.windows is None else checked_windows(self.windows, "pp"),
        )
        parts = (self.lmin, self.lmax, self.ell, self.windows, self.foreground)
        if any(part is not None and np.shape(part)[:1] != values.shape for part in parts):
            raise InputError(f"Give the edges, ell and windows of all {len(values)} bandpowers.")
        if self.experiments is not None:
            vars(self).update(experiments=np.asarray(self.experiments, dtype=str))
            if self.experiments.shape != values.shape:
                raise InputError(f"experiments must name that of each of the {len(values)} bands.")
        for _, rows in self.parts():
            first, last = self.lmin[rows], self.lmax[rows]
            overlaps = self.windows is None and np.any(first[1:] <= last[:-1])
            if overlaps or np.any(first > last) or np.any(np.diff(self.centres[rows]) <= 0):
                raise InputError(
                    "The potential's bins must be sorted by L, and without windows must not "
                    "overlap."
                )

    def __repr__(self) -> str:
        names = ", ".join(name for name, _ in self.parts())
        bands = f"{len(self.values)} bands over L = {self.lmin.min()}–{self.lmax.max()}"
        source = f" from {names}" if names else ""
        return f"<PotentialBandpowers: {bands}{source}>"

    def parts(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each experiment's name, which is empty if it is not known, and its bands' indices."""
        names = np.full(len(self.values), "") if self.experiments is None else self.experiments
        for name in dict.fromkeys(names.tolist()):
            yield name, np.flatnonzero(names == name)

    @property
    def centres(self) -> Array:
        """The L of each band."""
        return (self.lmin + self.lmax) / 2 if self.ell is None else self.ell

    @property
    def errors(self) -> Array:
        """The square root of the covariance's diagonal."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def ranges(self) -> dict[str, int]:
        """The last multipole that the expected values depend on, for pp and any CMB spectrum."""
        windows = self._tophats if self.windows is None else self.windows
        ends = {"pp": windows.shape[1] - 1}
        if self.response:
            for name, matrix in self.response.matrices.items():
                ends[name] = max(ends.get(name, 0), matrix.shape[1] - 1)
        return ends

    @property
    def reach(self) -> int:
        """The last multipole of any spectrum that the expected values depend on."""
        return max(int(self.lmax.max()), *self.ranges.values())

    @property
    def debiased_values(self) -> Array:
        """The values less any foreground."""
        return self.values if self.foreground is None else self.values - self.foreground

    def bin(self, pp: ArrayLike, lensed: SpectraLike | None = None) -> Array:
        """The values that a theory expects, with any foreground and response.

        :param pp: Raw, dimensionless C_L^φφ from L=0.
        :param lensed: The lensed CMB spectra, as raw C_ℓ in μK² from ℓ=0. Only a ``response``
            needs them.
        """
        spectra = {**(lensed or {}), "pp": as_array(pp, "pp")}
        terms = [("pp", self._tophats if self.windows is None else self.windows)]
        total = self.values - self.debiased_values
        warn_if_shifted(spectra["pp"], "pp", is_potential=True)
        if self.response:
            check_theory(lensed or {}, "lensed")
            terms += self.response.matrices.items()
            total = total - self.response.at_fiducial
        for name, matrix in terms:
            if len(spectra.get(name, ())) < matrix.shape[1]:
                raise InputError(
                    f"The measured potential needs a model of {name} up to {matrix.shape[1] - 1}. "
                    "Give one, or continue it with extend_spectra."
                )
            total = total + matrix @ spectra[name][: matrix.shape[1]]
        return total

    @cached_property
    def _tophats(self) -> Array:
        """What stands in for absent windows: the mean over each bin, or the value at its L."""
        factor = partial(potential_factor, convention="deflection_dl")
        if self.ell is None:
            return tophats(np.maximum(self.lmin, 0), self.lmax, factor).toarray()
        ell = np.arange(max(self.lmax.max(), int(np.ceil(self.ell.max()))) + 1)
        weights = np.maximum(1 - np.abs(ell - self.ell[:, None]), 0)
        return weights / weights.sum(axis=1, keepdims=True) * factor(ell)


def tophat_windows(lmin: ArrayLike, lmax: ArrayLike) -> sparse.csr_array:
    """Windows [band, ℓ from 0] that take raw C_ℓ to the plain mean of D_ℓ over each bin.

    :param lmin: The first ℓ of each bin, at least 2.
    :param lmax: The last ℓ of each bin, which is included.
    """
    first, last = np.ceil(lmin).astype(int), np.asarray(lmax, dtype=int)
    check_not_masked([lmin, lmax], "lmin or lmax")
    if np.any(first > last) or np.any(first < LMIN) or np.any(last > LARGEST_ELL):
        raise InputError(f"Each bin needs {LMIN} ≤ lmin ≤ lmax ≤ {LARGEST_ELL}.")
    return tophats(first, last, dl_factor)


def check_each_once(names: list[str]) -> None:
    """Refuse a spectrum that is in several of the files of one data set."""
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(
            f"{', '.join(repeated)} is given twice. Give each spectrum once, and delens "
            "experiments that overlap one by one."
        )


def join_bandpowers(parts: Sequence[Bandpowers]) -> Bandpowers:
    """Different spectra as one data set, with no correlation between the parts.

    Any Hartlap factor stays that of the whole part, if bands are cut later.
    """
    if len(parts) == 1:
        return parts[0]
    check_each_once([name for part in parts for name in part.windows])
    conventions = {part.polarisation_convention for part in parts} - {None}
    patches = [np.full(len(p.values), "") if p.patches is None else p.patches for p in parts]
    return Bandpowers(
        windows={name: window for part in parts for name, window in part.windows.items()},
        ell=np.concatenate([part.ell for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        covariance=linalg.block_diag(*(part.covariance for part in parts)),
        assumptions=tuple(line for part in parts for line in part.assumptions),
        polarisation_convention=conventions.pop() if len(conventions) == 1 else None,
        is_delensed=any(part.is_delensed for part in parts),
        patches=np.concatenate(patches) if any(p.patches is not None for p in parts) else None,
    )


def in_range(centres: Array, lmin: int | None, lmax: int | None) -> np.ndarray:
    """Whether lmin ≤ ℓ ≤ lmax for each band; None sets no condition."""
    return (centres >= (lmin or 0)) & (centres <= (lmax or np.inf))


def no_band_between(lmin: int | None, lmax: int | None, centres: Array) -> InputError:
    return InputError(
        f"No band lies between lmin={lmin} and lmax={lmax}; the data cover "
        f"ℓ = {centres.min():.0f}–{centres.max():.0f}."
    )


def chosen_rows(
    bands: Bandpowers, names: Sequence[str] | None, lmin: int | None, lmax: int | None
) -> dict[str, np.ndarray]:
    """For each chosen spectrum, which of its bands have their centres in lmin ≤ ℓ ≤ lmax."""
    for name in names or ():
        bands.rows(name)
    inside = in_range(bands.ell, lmin, lmax)
    chosen = {
        n: np.flatnonzero(inside[bands.rows(n)]) for n in bands.windows if not names or n in names
    }
    if not any(len(rows) for rows in chosen.values()):
        raise no_band_between(lmin, lmax, bands.ell)
    return {name: rows for name, rows in chosen.items() if len(rows)}


def stacked_rows(bands: Bandpowers, chosen: dict[str, np.ndarray]) -> np.ndarray:
    """The result of `chosen_rows` as indices into ``values``."""
    return np.concatenate([bands.rows(name).start + rows for name, rows in chosen.items()])


def select_bands(
    bands: Bandpowers, names: Sequence[str] | None, lmin: int | None, lmax: int | None
) -> Bandpowers:
    """The bands of the named spectra with centres in lmin ≤ ℓ ≤ lmax; None sets no condition."""
    return with_bands(bands, chosen_rows(bands, names, lmin, lmax))


def with_bands(bands: Bandpowers, chosen: dict[str, np.ndarray]) -> Bandpowers:
    """Only the ``chosen`` bands, which are counted within each spectrum as in `chosen_rows`."""
    rows = stacked_rows(bands, chosen)
    if len(rows) == len(bands.values):
        return bands
    return replace(
        bands,
        windows={name: trimmed(bands.windows[name][own, :]) for name, own in chosen.items()},
        ell=bands.ell[rows],
        values=bands.values[rows],
        covariance=covariance_of_rows(bands.covariance, rows, bands.simulations),
        patches=None if bands.patches is None else bands.patches[rows],
    )
