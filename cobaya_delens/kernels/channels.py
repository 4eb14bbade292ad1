"""From spectra to the combinations in which lensing acts one at a time, and back."""

from collections.abc import Collection

import numpy as np

from ..base.types import CHANNELS, Array, Spectra, SpectraLike

#: Each linear system's δK as a sum over channels. EE without BB, or the reverse, is lensed by
#: the mean of plus and minus, the other spectrum being zero before lensing.
SYSTEMS = {
    **{channel: {channel: 1.0} for channel in CHANNELS},
    "ee": {"plus": 0.5, "minus": 0.5},
    "bb": {"plus": 0.5, "minus": 0.5},
}


#: The order of the spectra in an array, and the matrices between that and the channels.
ROWS = ("tt", "ee", "bb", "te")
TO_CHANNELS = np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
TO_ROWS = np.linalg.inv(TO_CHANNELS)


def to_rows(spectra: SpectraLike) -> Array:
    """An array [spectrum, ℓ from 0] as long as the longest spectrum; what is absent is zero."""
    rows = np.zeros((len(ROWS), max(len(values) for values in spectra.values())))
    for row, name in zip(rows, ROWS, strict=True):
        if name in spectra:
            row[: len(spectra[name])] = spectra[name]
    return rows


def from_rows(rows: Array, names: Collection[str]) -> Spectra:
    """The named spectra of an array [spectrum, ℓ]."""
    return {name: rows[ROWS.index(name)] for name in names}


def named_rows(names: Collection[str]) -> Array:
    """A column with 1 for each named spectrum, and 0 for the others."""
    return np.array([[float(name in names)] for name in ROWS])


def joined(below: Array, tail: Array) -> Array:
    """Arrays [spectrum, ℓ from 0]: the first as far as it goes, and then the second."""
    return np.hstack([below, tail[:, below.shape[1] :]])


def to_channels(spectra: SpectraLike) -> Array:
    """`to_rows`, as [channel, ℓ from 0]."""
    return TO_CHANNELS @ to_rows(spectra)


def from_channels(channels: Array, names: Collection[str]) -> Spectra:
    """The named spectra of an array [channel, ℓ]."""
    tt, plus, minus, te = channels
    spectra = {"tt": tt, "te": te, "ee": (plus + minus) / 2, "bb": (plus - minus) / 2}
    return {name: spectra[name] for name in names}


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


def systems_of(names: Collection[str]) -> list[str]:
    """The systems that are solved to delens the named spectra."""
    return list(to_systems(dict.fromkeys(names, 0.0)))


def coupling(lensed: str, unlensed: str) -> dict[str, float]:
    """The block of δK that takes one spectrum into another, as a sum over channels."""
    if lensed == unlensed:
        return SYSTEMS[lensed]
    return {"plus": 0.5, "minus": -0.5} if {lensed, unlensed} == {"ee", "bb"} else {}
