"""Interpolation in ℓ, for functions that oscillate no faster than cos(ℓπ/32).

At small angles both factors of δK are such functions, so about one ℓ in twelve fixes them all to
1e-9. It is the kernel that is interpolated, never a spectrum: every C_ℓ still enters.
S[ℓ, sample] below is the block-diagonal matrix of that interpolation.
"""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ..base.types import Array

#: (width, samples) of the first panels and of all later ones. Near ℓ=0 the functions have branch
#: points, so there every ℓ is kept. The second makes a later one end just above Planck's 2508.
_FIRST_PANELS = ((32, 32), (192, 36))
_PANEL = (768, 64)


@cache
def _panel(width: int, count: int) -> tuple[np.ndarray, Array]:
    """Whole numbers near the Chebyshev points of 0 … width − 1, and the interpolation from them."""
    if count == width:
        return np.arange(width), np.identity(width)
    nodes = np.unique(np.rint((chebyshev.chebpts2(count) + 1) * (width - 1) / 2).astype(int))
    polynomials = chebyshev.chebvander(np.linspace(-1, 1, width), len(nodes) - 1)
    return nodes, np.asarray(polynomials @ np.linalg.inv(polynomials[nodes]), dtype=float)


def _panels(lmax: int) -> Iterator[tuple[int, int, np.ndarray, Array]]:
    """Each run of equal panels up to ``lmax``: its first ℓ, their number, and one's `_panel`."""
    start = 0
    for size in (*_FIRST_PANELS, _PANEL):
        if start <= lmax:
            yield start, (lmax - start) // size[0] + 1 if size == _PANEL else 1, *_panel(*size)
        start += size[0]


@lru_cache(maxsize=16)
def samples(lmax: int) -> np.ndarray:
    """The ℓ that fix a function up to ``lmax``. Those of a lower lmax are the first of them."""
    runs = [
        start + nodes + len(block) * np.arange(count)[:, None]
        for start, count, nodes, block in _panels(lmax)
    ]
    return np.concatenate(runs, axis=None)


def interpolate(sampled: Array, lmax: int) -> Array:
    """S f: a function for ℓ = 0 … ``lmax`` from its samples, along the last axis."""
    parts, first = [], 0
    for _, count, nodes, block in _panels(lmax):
        run = sampled[..., first : (first := first + count * len(nodes))]
        parts.append((run.reshape(-1, len(nodes)) @ block.T).reshape(*run.shape[:-1], -1))
    return np.concatenate(parts, axis=-1)[..., : lmax + 1]


def sum_onto_samples(values: Array) -> Array:
    """Sᵀ C along the last axis, ℓ from 0, so that Σ_ℓ C_ℓ f(ℓ) is a sum over the samples."""
    parts, (*shape, length) = [], values.shape
    for start, count, _, block in _panels(length - 1):
        run = np.zeros((*shape, count * len(block)))
        run[..., : length - start] = values[..., start : start + run.shape[-1]]
        parts.append((run.reshape(-1, len(block)) @ block).reshape(*shape, -1))
    return np.concatenate(parts, axis=-1)
