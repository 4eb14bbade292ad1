"""Nodes and weights for the integrals over angle.

The integrand d^ℓ(β) d^ℓ'(β) σ²(β) holds frequencies up to the *bandwidth* ℓ + ℓ' + L. A rule
with too few nodes for it gives errors of percents with no other symptom, so the count is never
an option.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..base.types import Array
from .jit import LANES, compiled

#: The small-angle path keeps β below this, in radians...
MAX_SMALL_ANGLE = np.pi / 32
#: ...and tapers to zero over this fraction of that range.
_TAPERED_FRACTION = 0.35

#: Bandwidth allowed for the terms of higher order in the potential, and for the taper.
_SPARE_BANDWIDTH = 200
#: c in `_flat_grid`.
_FLAT_STRETCH = 20.0


@dataclass(frozen=True, eq=False)
class Grid:
    """A rule Σ weights f(angles) for ∫ sin β dβ f, or for ∫ θ dθ f on the flat sky.

    The angles ascend and are in radians. With ``mirrored``, they are symmetric about π/2.
    """

    angles: Array
    weights: Array
    flat: bool
    mirrored: bool = False

    def __getitem__(self, nodes: slice | np.ndarray) -> "Grid":
        return Grid(self.angles[nodes], self.weights[nodes], self.flat)


@compiled
def _legendre_and_slope(degree: int, angles: Array) -> tuple[Array, Array]:
    """P_n(cos β) and its derivative in β, by a recursion in 1 − cos β that is exact near β = 0."""
    gap = 2 * np.sin(angles / 2) ** 2
    value, rise = np.ones(len(angles)), np.zeros(len(angles))
    for n in range(1, degree + 1):
        keep, add = (n - 1) / n, (2 * n - 1) / n
        for i in range(len(angles)):
            rise[i] = keep * rise[i] - add * gap[i] * value[i]
            value[i] += rise[i]
    return value, degree * (rise - gap * value) / np.sin(angles)


def gauss_legendre(total: int, count: int) -> tuple[Array, Array]:
    """The first ``count`` ≤ ``total``/2 nodes β = arccos x of a Gauss-Legendre rule, and weights.

    ``scipy.special.roots_legendre`` finds all nodes or none, which takes seconds at high lmax,
    where the small-angle path wants one in thirty.
    """
    rho = total + 0.5
    guess = special.jn_zeros(0, count) / rho
    angles = guess + (guess / np.tan(guess) - 1) / (8 * guess * rho**2)
    for _ in range(3):
        value, slope = _legendre_and_slope(total, angles)
        angles = angles - value / slope
    return angles, 2 / slope**2


def _round_up(count: float, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)


def all_angles(bandwidth: int, flat: bool) -> Grid:
    """The exact rule on 0 ≤ β ≤ π for a given lmax + lmax_unlensed + L_pp."""
    return _all_angles(_round_up((bandwidth + _SPARE_BANDWIDTH) / 2, 2 * LANES), flat)


@lru_cache(maxsize=8)
def _all_angles(total: int, flat: bool) -> Grid:
    half, half_weights = gauss_legendre(total, total // 2)
    angles = np.concatenate([half, np.pi - half[::-1]])
    weights = np.concatenate([half_weights, half_weights[::-1]])
    return _flat_grid(angles, weights) if flat else Grid(angles, weights, flat, mirrored=True)


def _flat_grid(angles: Array, weights: Array) -> Grid:
    """Gauss's rule in x = −cos β, moved to θ = (π/2)(1 + arcsin αx / arcsin α).

    The flat integrand is no polynomial in cos θ, so α = 1 will not do, and α = 0 crowds the
    ends and needs π/2 times the nodes. α = sech(c/N) adds an error of e^{−2c}.
    """
    stretch = _FLAT_STRETCH / len(angles)
    alpha = 1 / np.cosh(stretch)
    root = np.hypot(np.tanh(stretch), alpha * np.sin(angles))  # √(1 − α²x²)
    scale = np.pi / 2 / np.arctan2(alpha, np.tanh(stretch))
    theta = np.pi / 2 + scale * np.arctan2(-alpha * np.cos(angles), root)
    return Grid(theta, weights * theta * scale * alpha / root, flat=True)


def nodes_below(grid: Grid, edge: float) -> Grid:
    """The first nodes of a rule: those below ``edge``, and enough more to fill their lanes."""
    return grid[: LANES * (int(np.searchsorted(grid.angles, edge)) // LANES + 1)]


def tapered_angles(bandwidth: int, flat: bool, edge: float) -> Grid:
    """`all_angles` times a `taper`."""
    grid = nodes_below(all_angles(bandwidth, flat), edge)
    return Grid(grid.angles, grid.weights * taper(grid.angles, edge), flat)


def small_angles(bandwidth: int, flat: bool) -> Grid:
    """The tapered rule on β < `MAX_SMALL_ANGLE` for a given lmax + lmax_unlensed + L_pp."""
    total = (bandwidth + _SPARE_BANDWIDTH) / 2
    return _small_angles(_round_up(total * MAX_SMALL_ANGLE / np.pi, 8), flat)


@lru_cache(maxsize=8)
def _small_angles(count: int, flat: bool) -> Grid:
    angles, weights = gauss_legendre(round(count * np.pi / MAX_SMALL_ANGLE), count)
    weights = weights * taper(angles, MAX_SMALL_ANGLE)
    return Grid(angles, weights * angles / np.sin(angles) if flat else weights, flat)


def taper(angles: Array, edge: float) -> Array:
    """A window that is 1 at small angles, and falls to 0 at ``edge`` as the integral of sin²."""
    inside = np.clip((1 - angles / edge) / _TAPERED_FRACTION, 0, 1)
    return inside - np.sin(2 * np.pi * inside) / (2 * np.pi)
