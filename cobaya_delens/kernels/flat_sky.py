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
_FEW_NODES = 8
_MANY_NODES = 768


class _Block:
    """Some of the nodes, with their Bessel functions, and σ² and A₂ in radians².

    With the `deflection_power` p_L, σ² = Σ_L p_L (1 − J_0(Lθ)) and A₂ = Σ_L p_L J_2(Lθ).
    """

    def __init__(self, angles: Array, weights: Array, power: Array, lmax: int) -> None:
        self.weights = weights
        #: J_2k(ℓθ) as [k, node, ℓ].
        self.bessel = even_bessel_functions(angles, max(lmax, len(power) - 1))
        with_j0, with_j2 = self.bessel[:2, :, : len(power)] @ power
        self.sigma2 = power.sum() - with_j0
        self.a2 = with_j2

    def outer(self, channel: str, lmax: int) -> Array:
        """J_n[node, ℓ]."""
        return self.bessel[_half_order(channel), :, : lmax + 1]

    def inner(self, channel: str, lmax: int, step_in_a2: float = 0.0) -> Array:
        """F[node, ℓ']."""
        return _inner(self.bessel, _half_order(channel), self.sigma2, self.a2 + step_in_a2, lmax)


def _half_order(channel: str) -> int:
    """n/2, which is the index of the channel's J_n in `_Block.bessel`."""
    m, n = OUTER_SPINS[channel]
    return (m - n) // 2


@compiled
def _inner(bessel: Array, k: int, sigma2: Array, a2: Array, lmax: int) -> Array:
    """F[node, ℓ'] for n = 2k."""
    table = np.empty((len(a2), lmax + 1))
    for node in range(len(a2)):
        # J_{−n} = J_n, since n is even.
        j_n = bessel[k, node]
        two_below = bessel[abs(k - 1), node]
        two_above = bessel[k + 1, node]
        four_below = bessel[abs(k - 2), node]
        four_above = bessel[k + 2, node]
        half_sigma2 = sigma2[node] / 2
        a2_here = a2[node]
        out = table[node]
        for ell in range(lmax + 1):
            q = float(ell) ** 2
            x = q * a2_here
            first_order = (two_below[ell] + two_above[ell]) * (1 / 4)
            second_order = (2 * j_n[ell] + four_below[ell] + four_above[ell]) * (1 / 32)
            damping, _ = decay(q * half_sigma2)
            lensed = damping * (j_n[ell] + x * (first_order + x * second_order))
            out[ell] = ell * (lensed - j_n[ell])
        out[:LMIN] = 0
    return table


class FlatSky:
    """δK on the flat sky.

    :param pp: Raw C_L^φφ from L=0.
    :param lmax: The last ℓ of the lensed spectra.
    :param lmax_unlensed: The last ℓ' of the unlensed ones.
    :param reach: The highest k for which the lensed correlation functions hold cos kθ.
    """

    def __init__(self, pp: Array, lmax: int, lmax_unlensed: int, reach: int) -> None:
        self.lmax = lmax
        self.lmax_unlensed = lmax_unlensed
        self._power = deflection_power(pp, flat=True)
        self._grid = flat_angles(lmax + reach)

    def _blocks(self, size: int, first: int = 0, last: int | None = None) -> Iterator[_Block]:
        """The nodes from ``first`` to before ``last``, in blocks of this ``size``."""
        angles = self._grid.angles[first:last]
        weights = self._grid.weights[first:last]
        for start in range(0, len(angles), size):
            nodes = slice(start, start + size)
            yield _Block(angles[nodes], weights[nodes], self._power, self.lmax_unlensed)

    def apply(self, spectra: Mapping[str, Array]) -> Array:
        """δK C, with a row for each of the given channels."""

        def sum_over_nodes(first: int, last: int) -> Array:
            totals = np.zeros((len(spectra), self.lmax + 1))
            for block in self._blocks(_FEW_NODES, first, last):
                for total, (channel, spectrum) in zip(totals, spectra.items(), strict=True):
                    change = block.inner(channel, self.lmax_unlensed) @ spectrum
                    total += (block.weights * change) @ block.outer(channel, self.lmax)
            return totals

        shares = split_among_threads(sum_over_nodes, len(self._grid.angles))
        integrals = np.sum(shares, axis=0)
        integrals[:, :LMIN] = 0
        return integrals

    def apply_transpose(self, channel: str, windows: Array | None) -> Array:
        """W δK[row, ℓ'] for W[row, ℓ], or δK itself without windows."""
        rows = self.lmax + 1 if windows is None else len(windows)
        total = np.zeros((rows, self.lmax_unlensed + 1))
        for block in self._blocks(_MANY_NODES):
            total += self._rows(block, channel, windows) @ block.inner(channel, self.lmax_unlensed)
        return total

    def _rows(self, block: _Block, channel: str, windows: Array | None) -> Array:
        """W J_n times the weights, as [row, node]."""
        outer = block.outer(channel, self.lmax).T * block.weights
        outer[:LMIN] = 0
        return outer if windows is None else windows @ outer

    def _slopes(self, block: _Block, channel: str, spectrum: Array) -> tuple[Array, Array]:
        """The derivatives of Σ_ℓ' F C by σ² and by A₂, at each node."""
        last = self.lmax_unlensed
        # F leaves out the unlensed ℓ J_n. With that, all of it is damped by exp(−ℓ²σ²/2).
        unlensed = block.outer(channel, last) * np.arange(last + 1)
        unlensed[:, :LMIN] = 0
        lensed = block.inner(channel, last) + unlensed
        by_sigma2 = lensed @ (spectrum * laplacian(last, True) / -2)
        # F is quadratic in A₂, so a central difference is exact.
        step = last**-2.0
        difference = block.inner(channel, last, step) - block.inner(channel, last, -step)
        by_a2 = difference @ spectrum / (2 * step)
        return by_sigma2, by_a2

    def potential_derivative(self, channel: str, spectrum: Array, windows: Array) -> Array:
        """∂(W δK C)[row]/∂C_L^φφ. Each L adds p_L (1 − J_0) to σ², and p_L J_2 to A₂."""
        length = len(self._power)
        by_power = np.zeros((len(windows), length))
        for block in self._blocks(_MANY_NODES):
            by_sigma2, by_a2 = self._slopes(block, channel, spectrum)
            j0, j2 = block.bessel[:2, :, :length]
            at_nodes = by_sigma2[:, None] * (1 - j0) + by_a2[:, None] * j2
            by_power += self._rows(block, channel, windows) @ at_nodes
        return by_power * deflection_power(np.ones(length), flat=True)
