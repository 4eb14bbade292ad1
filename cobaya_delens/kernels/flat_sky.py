"""δK on the flat sky: the paper's Bessel formulas, summed directly over the angles 0 ≤ θ ≤ π.

They are those of `integrand` with every h_k = ℓ/2, 1 + σ² = 1 and d^ℓ_mn = J_{m−n}(ℓθ). With
x = ℓ² A₂, and n = 0 for tt and plus, 4 for minus and 2 for te,

    δK(ℓ, ℓ') = ∫ θ dθ J_n(ℓθ) F(ℓ', θ),
    F/ℓ = e^{−ℓ²σ²/2} [(1 + x²/16) J_n + x (J_{n−2} + J_{n+2})/4 + x² (J_{n−4} + J_{n+4})/32] − J_n.

The time grows as lmax². Spectra are raw C_ℓ of the channels, and every ℓ axis starts at 0.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..base.deflection import deflection_power, laplacian
from ..base.threads import split_among_threads
from ..base.types import LMIN, Array
from ..transforms.bessel import even_bessel_functions
from ..transforms.jit import compiled
from ..transforms.quadrature import flat_angles
from .integrand import OUTER_SPINS, decay

#: The nodes that are held at a time: few for a spectrum, whose tables then stay in the cache, and
#: many for a matrix product.
_FEW_NODES, _MANY_NODES = 8, 768


class _Block:
    """Some of the nodes, with their Bessel functions, and σ² and A₂ in radians²."""

    def __init__(self, angles: Array, weights: Array, power: Array, lmax: int) -> None:
        self.weights = weights
        #: J_2k(ℓθ) as [k, node, ℓ].
        self.bessel = even_bessel_functions(angles, max(lmax, len(power) - 1))
        isotropic, self.a2 = self.bessel[:2, :, : len(power)] @ power
        self.sigma2 = power.sum() - isotropic

    def outer(self, channel: str, lmax: int) -> Array:
        """J_n[node, ℓ]."""
        return self.bessel[_half_order(channel), :, : lmax + 1]

    def inner(self, channel: str, lmax: int, step_in_a2: float = 0.0) -> Array:
        """F[node, ℓ']."""
        return _inner(self.bessel, _half_order(channel), self.sigma2, self.a2 + step_in_a2, lmax)


def _half_order(channel: str) -> int:
    m, n = OUTER_SPINS[channel]
    return (m - n) // 2


@compiled
def _inner(bessel: Array, k: int, sigma2: Array, a2: Array, lmax: int) -> Array:
    table = np.empty((len(a2), lmax + 1))
    for node in range(len(a2)):
        own, below, above = bessel[k, node], bessel[abs(k - 1), node], bessel[k + 1, node]
        far_below, far_above, out = bessel[abs(k - 2), node], bessel[k + 2, node], table[node]
        half_sigma2, a = sigma2[node] / 2, a2[node]
        for ell in range(lmax + 1):
            q = float(ell) ** 2
            x, second = q * a, 2 * own[ell] + far_below[ell] + far_above[ell]
            terms = own[ell] + x * (0.25 * (below[ell] + above[ell]) + 0.03125 * x * second)
            out[ell] = ell * (decay(q * half_sigma2)[0] * terms - own[ell])
        out[:LMIN] = 0
    return table


class FlatSky:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for correlations up to cos(``reach`` θ)."""

    def __init__(self, pp: Array, lmax: int, lmax_unlensed: int, reach: int) -> None:
        self.lmax, self.lmax_unlensed, self._power = lmax, lmax_unlensed, deflection_power(pp, True)
        self._grid = flat_angles(lmax + reach)
        self._is_lensed = np.arange(lmax + 1) >= LMIN

    def _blocks(self, size: int, first: int = 0, last: int | None = None) -> Iterator[_Block]:
        angles, weights = self._grid.angles[first:last], self._grid.weights[first:last]
        for start in range(0, len(angles), size):
            nodes = slice(start, start + size)
            yield _Block(angles[nodes], weights[nodes], self._power, self.lmax_unlensed)

    def apply(self, spectra: Mapping[str, Array]) -> Array:
        """δK C, with a row for each of the given channels."""

        def share(first: int, last: int) -> Array:
            totals = np.zeros((len(spectra), self.lmax + 1))
            for block in self._blocks(_FEW_NODES, first, last):
                for total, (channel, spectrum) in zip(totals, spectra.items(), strict=True):
                    change = block.inner(channel, self.lmax_unlensed) @ spectrum
                    total += block.weights * change @ block.outer(channel, self.lmax)
            return totals

        return np.sum(split_among_threads(share, len(self._grid.angles)), axis=0) * self._is_lensed

    def apply_transpose(self, channel: str, windows: Array | None) -> Array:
        """W δK[row, ℓ'] for W[row, ℓ], or δK itself without windows."""
        rows = self.lmax + 1 if windows is None else len(windows)
        total = np.zeros((rows, self.lmax_unlensed + 1))
        for block in self._blocks(_MANY_NODES):
            total += self._rows(block, channel, windows) @ block.inner(channel, self.lmax_unlensed)
        return total

    def _rows(self, block: _Block, channel: str, windows: Array | None) -> Array:
        """W J_n times the weights, as [row, node]."""
        outer = block.outer(channel, self.lmax).T * self._is_lensed[:, None] * block.weights
        return outer if windows is None else windows @ outer

    def potential_derivative(self, channel: str, spectrum: Array, windows: Array) -> Array:
        """∂(W δK C)[row]/∂C_L^φφ. Each L adds p_L (1 − J_0) to σ², and p_L J_2 to A₂."""
        last, length = self.lmax_unlensed, len(self._power)
        total, ell, step = np.zeros((len(windows), length)), np.arange(last + 1), last**-2.0
        for block in self._blocks(_MANY_NODES):
            whole = block.inner(channel, last) + block.outer(channel, last) * (ell * (ell >= LMIN))
            by_sigma2 = whole @ (spectrum * laplacian(last, True) / -2)
            # F is quadratic in A₂, so a central difference is exact.
            above, below = (block.inner(channel, last, each) for each in (step, -step))
            by_a2 = (above - below) @ spectrum
            j0, j2 = block.bessel[:2, :, :length]
            of_potential = by_sigma2[:, None] * (1 - j0) + by_a2[:, None] / (2 * step) * j2
            total += self._rows(block, channel, windows) @ of_potential
        return total * deflection_power(np.ones(length), True)
