"""Interpolation in ℓ, for functions that oscillate no faster than cos(ℓπ/32).

At small angles both factors of δK are such functions, so about one ℓ in twelve fixes them all to
1e-9. It is the kernel that is interpolated, never a spectrum: every C_ℓ still enters.
S[ℓ, sample] below is the block-diagonal matrix of that interpolation.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import chain, repeat

import numpy as np
from numpy.polynomial import chebyshev

from ..base.types import Array

#: (width, samples) of the first panels and of all later ones. Near ℓ=0 the functions have branch
#: points, so there every ℓ is kept.
_FIRST_PANELS = ((32, 32), (160, 32))
_PANEL = (768, 64)


@cache
def _panel(width: int, count: int) -> tuple[np.ndarray, Array]:
    """Whole numbers near the Chebyshev points of 0 … width − 1, and the interpolation from them."""
    if count == width:
        return np.arange(width), np.identity(width)
    nodes = np.unique(np.rint((chebyshev.chebpts2(count) + 1) * (width - 1) / 2).astype(int))
    polynomials = chebyshev.chebvander(np.linspace(-1, 1, width), len(nodes) - 1)
    return nodes, np.asarray(polynomials @ np.linalg.inv(polynomials[nodes]), dtype=float)


def _panels(lmax: int) -> Iterator[tuple[int, np.ndarray, Array]]:
    """Each panel's first ℓ, its sampled ℓ, and its block of S, cut at ``lmax``."""
    start = 0
    for size in chain(_FIRST_PANELS, repeat(_PANEL)):
        if start > lmax:
            return
        nodes, block = _panel(*size)
        yield start, start + nodes, block[: lmax + 1 - start]
        start += len(block)


@lru_cache(maxsize=16)
def samples(lmax: int) -> np.ndarray:
    """The ℓ that fix a function up to ``lmax``. Those of a lower lmax are the first of them."""
    return np.concatenate([ell for _, ell, _ in _panels(lmax)])


def interpolate(sampled: Array, lmax: int) -> Array:
    """S f: a function for ℓ = 0 … ``lmax`` from its samples, along the last axis."""
    parts, first = [], 0
    for _, ell, block in _panels(lmax):
        parts.append(sampled[..., first : first + len(ell)] @ block.T)
        first += len(ell)
    return np.concatenate(parts, axis=-1)


def condense(values: Array) -> Array:
    """Sᵀ C along the last axis, ℓ from 0, so that Σ_ℓ C_ℓ f(ℓ) is a sum over the samples."""
    panels = _panels(values.shape[-1] - 1)
    parts = [values[..., start : start + len(block)] @ block for start, _, block in panels]
    return np.concatenate(parts, axis=-1)
