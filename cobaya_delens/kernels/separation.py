"""The full sky's inner factor as a short sum, F[ℓ', β] = Σ_r u_r(ℓ') g_r(β) d^ℓ'_r(β).

In `integrand`, each d^ℓ'_{mn} is multiplied by a smooth function of ℓ'² σ²(β) and ℓ'² A₂(β). That
has a low rank however rough the potential is, and the rank is found, never assumed.
"""

import numpy as np
from scipy import linalg

from ..base.threads import threaded_map
from ..base.types import LMIN, Array
from ..tables.jit import LANES, compiled
from . import integrand
from .factors import Factors

#: What the sum may leave out at any node, relative to the whole change at that ℓ'...
_TOLERANCE = 1e-8
#: ...or to the unlensed spectrum, which is where the integrand's own rounding lies.
_ROUNDING = 1e-12
#: The ℓ' that are tried first to find the g_r. More are taken unless they are twice the rank.
_FIRST_SAMPLES = 12


def separated(factors: Factors, channel: str, lmax: int) -> tuple[np.ndarray, Array, Array]:
    """Each term's function, as its place in `INDICES`; u[r, ℓ' from 0]; and g[r, node]."""
    functions = integrand.indices_of(channel)
    parts = threaded_map(lambda k: _of_function(factors, channel, k, lmax), functions)
    u, g = zip(*parts, strict=True)
    return np.repeat(functions, list(map(len, u))), np.vstack(u), np.vstack(g)


def _of_function(factors: Factors, channel: str, function: int, lmax: int) -> tuple[Array, Array]:
    count, sigma2 = _FIRST_SAMPLES, factors.correlations[0].max()
    while True:
        # Chebyshev's points in ℓ'², and some at low ℓ' for when the damping is strong.
        points = np.sin(np.linspace(0.5 / count, np.pi / 2, count))
        points = np.concatenate([points, np.geomspace(1 / count**2, 1 / count, count // 8)])
        ell = np.unique(np.clip(np.rint(lmax * points), LMIN, lmax).astype(int))
        size = np.minimum(ell * (ell + 1) * sigma2 / 2, 1)
        allowed = (ell + 0.5) * np.maximum(_TOLERANCE * size, _ROUNDING)
        nodes, g = _crosses(factors.coefficient(channel, function, ell) / allowed[:, None])
        if 2 * len(nodes) <= len(ell) or count > 2 * lmax:
            break
        count *= 2
    if not len(nodes):
        return np.empty((0, lmax + 1)), g
    padded = np.resize(nodes, -(-len(nodes) // LANES) * LANES)
    at_nodes = factors[padded].coefficient(channel, function, np.arange(lmax + 1))[:, : len(nodes)]
    return linalg.solve_triangular(g[:, nodes], at_nodes.T, trans=1, check_finite=False), g


@compiled
def _crosses(rest: Array) -> tuple[np.ndarray, Array]:
    """Gauss's elimination with full pivoting, until no entry exceeds 1: its columns and rows."""
    nodes, rows = np.empty(len(rest), dtype=np.int64), np.zeros(rest.shape)
    for rank in range(len(rest)):
        # The row that holds the most serves as well as the one with the largest entry.
        row, most, exceeding = 0, 0.0, 0
        for i in range(len(rest)):
            total = 0.0
            for j in range(rest.shape[1]):
                total += rest[i, j] ** 2
                exceeding += abs(rest[i, j]) > 1
            if total > most:
                row, most = i, total
        if not exceeding:
            return nodes[:rank], rows[:rank]
        nodes[rank] = node = np.argmax(np.abs(rest[row]))
        pivot = rest[row, node]
        for j in range(rest.shape[1]):
            rows[rank, j] = rest[row, j] / pivot
        for i in range(len(rest)):
            factor = rest[i, node]
            for j in range(rest.shape[1]):
                rest[i, j] -= factor * rows[rank, j]
    return nodes, rows
