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


def to_channels(spectra: SpectraLike) -> Array:
    """An array [channel, ℓ from 0] as long as the longest spectrum; what is absent is zero."""
    length = max(len(values) for values in spectra.values())
    tt, ee, bb, te = rows = np.zeros((4, length))
    for row, name in zip(rows, ("tt", "ee", "bb", "te"), strict=True):
        if name in spectra:
            row[: len(spectra[name])] = spectra[name]
    return np.array([tt, ee + bb, ee - bb, te])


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
