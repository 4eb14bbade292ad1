"""The channels: TT, EE + BB, EE − BB and TE. Lensing acts on each without mixing it with another.

A *system* is what one linear solve works on. It is a channel, or else EE or BB if only one of the
two is given.
"""

from collections.abc import Callable

import numpy as np

from .types import CHANNELS, Array, Spectra, SpectraLike

#: The matrices from the rows of a `SpectrumSet` to `CHANNELS`, and back.
TO_CHANNELS = np.array([[1.0, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, -1], [0, 1, 0, 0]])
TO_ROWS = np.linalg.inv(TO_CHANNELS)


def to_systems(spectra: SpectraLike) -> dict[str, Array]:
    """The spectra by system: EE and BB, if both are there, become plus and minus."""
    systems = dict(spectra)
    if "ee" in systems and "bb" in systems:
        ee = systems.pop("ee")
        bb = systems.pop("bb")
        systems.update(plus=ee + bb, minus=ee - bb)
    return systems


def from_systems(systems: dict[str, Array]) -> Spectra:
    """The inverse of `to_systems`."""
    spectra = dict(systems)
    if "plus" in spectra:
        plus = spectra.pop("plus")
        minus = spectra.pop("minus")
        spectra.update(ee=(plus + minus) / 2, bb=(plus - minus) / 2)
    return spectra


def sources_of(name: str) -> tuple[str, ...]:
    """The unlensed spectra that a lensed one depends on."""
    return ("ee", "bb") if name in ("ee", "bb") else (name,)


def channel_weights(lensed: str, unlensed: str) -> dict[str, float]:
    """The w in δK = Σ w δK_channel, for the δK from one unlensed spectrum to a lensed one."""
    if lensed in CHANNELS:
        return {lensed: 1.0}
    return {"plus": 0.5, "minus": 0.5 if lensed == unlensed else -0.5}


def sum_over_channels(of_channel: Callable[[str], Array], lensed: str, unlensed: str) -> Array:
    """Σ w ``of_channel(channel)`` with those weights, for δK itself or any product with it."""
    if lensed in CHANNELS:
        return of_channel(lensed)
    plus, minus = channel_weights(lensed, unlensed).values()
    return plus * of_channel("plus") + minus * of_channel("minus")
