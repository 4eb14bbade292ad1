"""Interpolation in ℓ, for functions that oscillate no faster than cos(ℓπ/32).

At small angles both factors of δK are such functions, so about one ℓ in twelve fixes them all to
1e-9. It is the kernel that is interpolated, never a spectrum: every C_ℓ still enters.
S[ℓ, sample] below is the block-diagonal matrix of that interpolation.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..base.types import Array


class _Size(NamedTuple):
    """How many multipoles a panel covers, and at most how many of them are kept."""

    width: int
    samples: int


#: Near ℓ=0 the functions have branch points, so there every ℓ is kept. The second panel makes a
#: later one end just above Planck's 2508.
_FIRST_PANELS = (_Size(width=32, samples=32), _Size(width=192, samples=36))
_LATER_PANELS = _Size(width=768, samples=64)


class _Panel(NamedTuple):
    """A panel's samples, counted from its first ℓ, and its block [ℓ, sample] of S."""

    nodes: np.ndarray
    block: Array


class _Run(NamedTuple):
    """Some equal panels, side by side."""

    first_ell: int
    repeats: int
    panel: _Panel


@cache
def _panel(size: _Size) -> _Panel:
    """The samples are whole numbers near the Chebyshev points of 0 … width − 1."""
    if size.samples == size.width:
        return _Panel(np.arange(size.width), np.identity(size.width))
    points = (chebyshev.chebpts2(size.samples) + 1) * (size.width - 1) / 2
    nodes = np.unique(np.rint(points).astype(int))
    polynomials = chebyshev.chebvander(np.linspace(-1, 1, size.width), len(nodes) - 1)
    block = polynomials @ np.linalg.inv(polynomials[nodes])
    return _Panel(nodes, np.asarray(block, dtype=float))


def _runs(lmax: int) -> Iterator[_Run]:
    """The panels that cover ℓ = 0 … ``lmax``."""
    first_ell = 0
    for size in _FIRST_PANELS:
        yield _Run(first_ell, 1, _panel(size))
        first_ell += size.width
        if first_ell > lmax:
            return
    repeats = (lmax - first_ell) // _LATER_PANELS.width + 1
    yield _Run(first_ell, repeats, _panel(_LATER_PANELS))


@lru_cache(maxsize=16)
def samples(lmax: int) -> np.ndarray:
    """The ℓ that fix a function up to ``lmax``. Those of a lower lmax are the first of them."""
    parts = []
    for first_ell, repeats, panel in _runs(lmax):
        panel_starts = first_ell + len(panel.block) * np.arange(repeats)
        parts.append(panel_starts[:, None] + panel.nodes)
    return np.concatenate(parts, axis=None)


def interpolate(sampled: Array, lmax: int) -> Array:
    """S f: a function for ℓ = 0 … ``lmax`` from its samples, along the last axis."""
    other_axes = sampled.shape[:-1]
    parts = []
    start = 0
    for _, repeats, panel in _runs(lmax):
        stop = start + repeats * len(panel.nodes)
        by_panel = sampled[..., start:stop].reshape(-1, len(panel.nodes))
        parts.append((by_panel @ panel.block.T).reshape(*other_axes, -1))
        start = stop
    return np.concatenate(parts, axis=-1)[..., : lmax + 1]


def sum_onto_samples(values: Array) -> Array:
    """Sᵀ C along the last axis, ℓ from 0, so that Σ_ℓ C_ℓ f(ℓ) is a sum over the samples."""
    *other_axes, length = values.shape
    parts = []
    for first_ell, repeats, panel in _runs(length - 1):
        width = len(panel.block)
        # The last panel is filled up with zeros.
        padded = np.zeros((*other_axes, repeats * width))
        padded[..., : length - first_ell] = values[..., first_ell : first_ell + repeats * width]
        parts.append((padded.reshape(-1, width) @ panel.block).reshape(*other_axes, -1))
    return np.concatenate(parts, axis=-1)
