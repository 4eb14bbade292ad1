"""Gauss's rules, for the flat sky and for the preconditioner's small angles.

The integrand d^ℓ(β) d^ℓ'(β) σ²(β) holds frequencies up to the *bandwidth* ℓ + ℓ' + L. A rule
with too few nodes for it gives errors of percents with no other symptom, so users cannot set it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..base.types import Array
from .jit import compiled

#: The preconditioner keeps β below this, in radians...
MAX_SMALL_ANGLE = np.pi / 32
#: ...and tapers to zero over this fraction of that range.
_TAPERED_FRACTION = 0.35

#: Bandwidth allowed for the terms of higher order in the potential, and for the taper.
_SPARE_BANDWIDTH = 200
#: c in `flat_angles`.
_FLAT_STRETCH = 20.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Σ weights f(angles) is ∫ sin β dβ f, or ∫ θ dθ f on the flat sky. Angles are in radians."""

    angles: Array
    weights: Array


@compiled
def _legendre_and_slope(degree: int, angles: Array) -> tuple[Array, Array]:
    """P_n(cos β) and its derivative in β, by a recursion in 1 − cos β that is exact near β = 0."""
    gap = 2 * np.sin(angles / 2) ** 2  # 1 − cos β
    value = np.ones(len(angles))  # P_n
    rise = np.zeros(len(angles))  # P_n − P_{n−1}
    for n in range(1, degree + 1):
        keep = (n - 1) / n
        add = (2 * n - 1) / n
        for i in range(len(angles)):
            rise[i] = keep * rise[i] - add * gap[i] * value[i]
            value[i] += rise[i]
    slope = degree * (rise - gap * value) / np.sin(angles)
    return value, slope


def gauss_legendre(total: int, count: int) -> tuple[Array, Array]:
    """The first ``count`` ≤ ``total``/2 nodes β = arccos x of a Gauss-Legendre rule, and weights.

    ``scipy.special.roots_legendre`` finds all nodes or none, which takes seconds at high lmax,
    where the preconditioner wants one in thirty.
    """
    # P_n(cos β) is nearly J_0(ρβ). Those zeros and their first correction start Newton's method.
    rho = total + 0.5
    guess = special.jn_zeros(0, count) / rho
    angles = guess + (guess / np.tan(guess) - 1) / (8 * guess * rho**2)
    for _ in range(3):
        value, slope = _legendre_and_slope(total, angles)
        angles = angles - value / slope
    return angles, 2 / slope**2


@lru_cache(maxsize=8)
def flat_angles(bandwidth: int) -> Grid:
    """The exact rule on 0 ≤ θ ≤ π: Gauss's in x = −cos β, at θ = (π/2)(1 + arcsin αx / arcsin α).

    The flat integrand is no polynomial in cos θ, so α = 1 will not do, and α = 0 crowds the
    ends and needs π/2 times the nodes. α = sech(c/N) adds an error of e^{−2c}.
    """
    total = 2 * math.ceil((bandwidth + _SPARE_BANDWIDTH) / 4)
    # Gauss's rule is symmetric about β = π/2.
    half_angles, half_weights = gauss_legendre(total, total // 2)
    angles = np.append(half_angles, np.pi - half_angles[::-1])
    weights = np.append(half_weights, half_weights[::-1])
    stretch = _FLAT_STRETCH / total
    alpha = 1 / np.cosh(stretch)
    # α is nearly 1, where these forms keep the digits that arcsin would lose.
    root = np.hypot(np.tanh(stretch), alpha * np.sin(angles))  # √(1 − α²x²)
    arcsin_alpha = np.arctan2(alpha, np.tanh(stretch))
    scale = np.pi / 2 / arcsin_alpha
    theta = np.pi / 2 + scale * np.arctan2(-alpha * np.cos(angles), root)
    dtheta_dx = scale * alpha / root
    return Grid(theta, weights * theta * dtheta_dx)


@lru_cache(maxsize=8)
def small_angles(bandwidth: int) -> Grid:
    """The rule on β < `MAX_SMALL_ANGLE`, times a window that falls to 0 there as ∫ sin²."""
    count = math.ceil((bandwidth + _SPARE_BANDWIDTH) / 2 * MAX_SMALL_ANGLE / np.pi)
    on_all_angles = round(count * np.pi / MAX_SMALL_ANGLE)
    angles, weights = gauss_legendre(on_all_angles, count)
    inside = np.clip((1 - angles / MAX_SMALL_ANGLE) / _TAPERED_FRACTION, 0, 1)
    window = inside - np.sin(2 * np.pi * inside) / (2 * np.pi)
    return Grid(angles, weights * window)
