"""From spectra to the combinations in which lensing acts one at a time, and back."""

from collections.abc import Callable, Collection

import numpy as np

from .types import CHANNELS, Array, Spectra, SpectraLike

#: The order of the spectra in an array, and the matrices between that and the channels.
ROWS = ("tt", "ee", "bb", "te")
TO_CHANNELS = np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
TO_ROWS = np.linalg.inv(TO_CHANNELS)


def to_rows(spectra: SpectraLike, length: int | None = None) -> Array:
    """An array [spectrum, ℓ from 0], by default as long as the longest; what is absent is zero."""
    rows = np.zeros((len(ROWS), length or max(len(values) for values in spectra.values())))
    for row, name in zip(rows, ROWS, strict=True):
        values = spectra.get(name, ())[: len(row)]
        row[: len(values)] = values
    return rows


def from_rows(rows: Array, names: Collection[str]) -> Spectra:
    """The named spectra of an array [spectrum, ℓ]."""
    return {name: rows[ROWS.index(name)] for name in names}


def named_rows(names: Collection[str]) -> Array:
    """A column with 1 for each named spectrum, and 0 for the others."""
    return np.array([[float(name in names)] for name in ROWS])


def to_systems(spectra: SpectraLike) -> dict[str, Array]:
    """The right-hand sides by system: EE and BB, if both are there, become plus and minus."""
    systems = dict(spectra)
    if "ee" in systems and "bb" in systems:
        ee, bb = systems.pop("ee"), systems.pop("bb")
        systems.update(plus=ee + bb, minus=ee - bb)
    return systems


def from_systems(systems: dict[str, Array]) -> Spectra:
    """The inverse of `to_systems`."""
    spectra = dict(systems)
    if "plus" in spectra:
        plus, minus = spectra.pop("plus"), spectra.pop("minus")
        spectra.update(ee=(plus + minus) / 2, bb=(plus - minus) / 2)
    return spectra


def sources_of(name: str) -> tuple[str, ...]:
    """The unlensed spectra that a lensed one draws on."""
    return ("ee", "bb") if name in ("ee", "bb") else (name,)


def coupling(lensed: str, unlensed: str) -> dict[str, float]:
    """δK from a spectrum to itself, or between EE and BB, as a sum over channels."""
    if lensed in CHANNELS:
        return {lensed: 1.0}
    return {"plus": 0.5, "minus": 0.5 if lensed == unlensed else -0.5}


def combined(of_channel: Callable[[str], Array], lensed: str, unlensed: str) -> Array:
    """That sum, given each channel's δK or any product with it."""
    if lensed in CHANNELS:
        return of_channel(lensed)
    plus, minus = coupling(lensed, unlensed).values()
    return plus * of_channel("plus") + minus * of_channel("minus")
