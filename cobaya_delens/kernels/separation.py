"""Separating the multipole from the angle, in the factors that multiply each d^ℓ in `integrand`.

With q = ℓ(ℓ+1), those are f_p = A₂^p exp(−q σ²/2) for p = 1 and 2, and f_0 = exp(−q σ²/2) − 1. All
three are smooth in σ² and A₂, however rough the potential is. So the matrix f[(p, ℓ), β] has a low
rank, and a few of its rows and columns, the *pivots*, fix all the others:

    f_p(ℓ, β) ≈ Σ_j u_j(p, ℓ) g_j(β).

Gaussian elimination on a sample of the matrix finds them. It stops when every entry that is left is
below a tolerance, as a fraction of the change that lensing makes, min(1, q σ²/2). So the bound
holds for any spectrum. It takes 16 columns for ℓ ≤ 4000, and that grows as ln(q σ²).
"""

import math
from collections.abc import Collection

import numpy as np
from scipy.linalg import lapack

from ..base.deflection import laplacian
from ..base.types import Array
from ..tables.jit import compiled
from ..tables.vectors import WIDTH, empty_vectors, load, repeated, store

#: Where the sample lies between 0 and the largest angle or σ². The f_p change fastest near 0.
SAMPLE = np.linspace(0, 1, 128) ** 3
#: σ² has errors of 1e-10 of its maximum, so below this fraction of that the tolerance is absolute.
_LEAST_SHARE = 1e-4
#: What is left of the matrix below this is rounding error.
_ROUNDING = 1e-11
#: The elimination's loosest tolerance. Its result jumps by this much when the pivots change.
_BEFORE_COMPRESSION = 1e-5
#: The rows of f that are evaluated at a time, so that they stay in the processor's cache.
_CACHED_ROWS = 1024


class Separation:
    """The u_j for ℓ ≤ ``lmax``, and the g_j, from a sample of σ² and A₂ in radians².

    With an ``importance`` for each ℓ from 0, the columns are then compressed if they can be.
    """

    def __init__(
        self, lmax: int, sigma2: Array, a2: Array, tolerance: float, importance: Array | None = None
    ) -> None:
        multipoles, by_row, by_node, matrix = _sample(lmax, sigma2, a2)
        rows, columns, left, right = _eliminate(matrix, min(tolerance, _BEFORE_COMPRESSION))
        self._lmax, self._sigma2, self._a2 = lmax, sigma2[columns], a2[columns]
        self._half_q = multipoles[rows] * (multipoles[rows] + 1) / 2
        self._powers = 3 * rows // len(matrix)
        #: These take f in the pivots' columns to the u_j, and f in the pivots' rows to the g_j.
        self._to_u = lapack.dtrtri(right[:, columns])[0] * by_node[columns, None]
        self._to_g = lapack.dtrtri(left[rows].T)[0] * by_row[rows, None]
        if importance is not None and len(rows) > WIDTH:
            left = left * importance[multipoles.astype(int), None]
            self._compress(left, right, tolerance)
        #: The number of columns j.
        self.rank = self._to_u.shape[1]

    def _compress(self, left: Array, right: Array, tolerance: float) -> None:
        """Keep one group of `WIDTH` columns, if that leaves the sample, left @ right, in tolerance.

        That group is the leading singular vectors, and the others fade in as its error nears the
        tolerance. So the result is continuous in the potential, although the pivots are not.
        """
        fixed = slice(len(SAMPLE))
        metric = right[:, fixed] @ right[:, fixed].T
        to_g = lapack.dsygv(left.T @ left, metric, itype=2)[1][:, ::-1]
        to_u = metric @ to_g
        error = left @ to_u[:, WIDTH:] @ (to_g[:, WIDTH:].T @ right)
        to_u[:, WIDTH:] *= (share := fade_in(np.abs(error).max() / tolerance))
        kept = slice(None if share else WIDTH)
        self._to_u, self._to_g = self._to_u @ to_u[:, kept], self._to_g @ to_g[:, kept]

    def of_angle(self, sigma2: Array, a2: Array) -> Array:
        """g as [group of j, node, lane], for σ² and A₂ within the range of the sample."""
        return _mixed(sigma2, a2, self._half_q, self._powers, self._to_g[None])[0]

    def of_ell(self, kinds: Collection[tuple[int, int]]) -> dict[tuple[int, int], Array]:
        """u as [group of j, ℓ from 0, lane], for each (p, n): f_p with its exp times (1 + σ²)^n."""
        sigma2, a2 = self._sigma2, self._a2
        half_q = laplacian(self._lmax, False) / 2
        powers, spin_powers = np.array(list(kinds)).T[:, :, None]
        # f_0 at the pivots, and then a column of ones.
        is_last = np.arange(len(a2) + 1) // len(a2)
        columns = half_q, np.ones(len(half_q)), np.append(sigma2, 0), is_last
        spins = np.expm1(spin_powers * np.log1p(sigma2))
        slopes = a2**powers * (1 + spins)
        offsets = np.where(powers, slopes, spins) @ self._to_u
        mixings = np.concatenate([slopes[:, :, None] * self._to_u, offsets[:, None]], axis=1)
        return dict(zip(kinds, _mixed(*columns, mixings), strict=True))


def sample_of_potential(sigma2: Array, a2: Array, order: np.ndarray) -> tuple[Array, Array]:
    """σ² and A₂ at β = π `SAMPLE`, at the first nodes by ``order``, and at their extremes."""
    place = np.clip(SAMPLE * len(order) - 0.5, 0, len(order) - 1.5)
    below, above, share = order[place.astype(int)], order[place.astype(int) + 1], place % 1
    more = np.append(order[:48], [sigma2.argmax(), a2.argmax(), a2.argmin()])
    sigma2, a2 = (
        np.append(f[below] + share * (f[above] - f[below]), f[more]) for f in (sigma2, a2)
    )
    return sigma2, a2


def sample_of_range(most_sigma2: float, most_a2: float) -> tuple[Array, Array]:
    """A sample for every potential within these limits. |A₂| ≤ σ², and f is quadratic in A₂."""
    sigma2 = most_sigma2 * SAMPLE
    return sigma2, np.minimum(sigma2, most_a2) * np.resize([1, -1, 0], len(SAMPLE))


def fade_in(need: float) -> float:
    """0 while an error is below 0.7 of what is allowed, and rising smoothly to 1 at the limit."""
    x = min(max((need - 0.7) / 0.3, 0.0), 1.0)
    return x * x * (3 - 2 * x)


def _mixed(x: Array, a2: Array, rates: Array, powers: np.ndarray, mixings: Array) -> Array:
    """`_evaluate`'s f[i, k] @ mixings[m, k, j], as [m, group of j, i, lane]."""
    count, depth, rank = mixings.shape
    lanes = np.zeros((count, depth, -(-rank // WIDTH), WIDTH))
    lanes.reshape(count, depth, -1)[:, :, :rank] = mixings
    out = empty_vectors(count, lanes.shape[2], len(x))
    for rows in (slice(first, first + _CACHED_ROWS) for first in range(0, len(x), _CACHED_ROWS)):
        values = _evaluate(x[rows], a2[rows], rates, powers)[:, :depth]
        np.matmul(values, lanes.swapaxes(1, 2), out=out[:, :, rows])
    return out


@compiled
def _evaluate(x: Array, a2: Array, rates: Array, powers: np.ndarray) -> Array:
    """f[i, k] for the exponent x[i] rates[k], with a2[i] and powers[k], and zeros after the last k.

    exp cannot be vectorised, so e^y − 1 is a Taylor series at a small y, which is then doubled.
    """
    groups = -(-len(rates) // WIDTH)
    doublings = max(math.frexp(4 * x.max() * rates.max())[1], 0)
    lanes, out = np.zeros((4, groups * WIDTH)), np.empty((len(x), groups * WIDTH))
    for k in range(len(rates)):
        lanes[powers[k], k], lanes[3, k] = 1, -rates[k] / 2**doublings
    for group in range(groups):
        is_0, is_1 = load(lanes, group), load(lanes, groups + group)
        is_2, rate = load(lanes, 2 * groups + group), load(lanes, 3 * groups + group)
        for i in range(len(x)):
            y, value, a = rate * repeated(x[i]), repeated(1 / 39916800), repeated(a2[i])
            for factorial in (3628800, 362880, 40320, 5040, 720, 120, 24, 6, 2, 1):
                value = value * y + repeated(1 / factorial)
            value = value * y
            for _ in range(doublings):
                value = value * (value + repeated(2.0))
            factor = a * (is_1 + a * is_2)
            store(out, i * groups + group, value * (is_0 + factor) + factor)
    return out


@compiled
def _sample(lmax: int, sigma2: Array, a2: Array) -> tuple[Array, Array, Array, Array]:
    """Each row's ℓ, weights for the rows and the nodes, and f[(p, ℓ), node] times both.

    The weights make an entry the size of its term, (q/2)^p f_p/p!, over the change that lensing
    makes. The rows are Chebyshev's points in q, and there are more of them as the damping grows.
    """
    largest = sigma2.max()
    count = max(24, 10 + int(3 * math.sqrt(lmax * (lmax + 1) / 2 * largest)))
    (multipoles, by_row), matrix = np.empty((2, 3 * count)), np.empty((3 * count, len(a2)))
    for row in range(3 * count):
        multipoles[row] = lmax * math.sin((row % count + 1) * math.pi / 2 / count)
    half_q, by_node = multipoles * (multipoles + 1) / 2, 1 / (sigma2 / largest + _LEAST_SHARE)
    values = _evaluate(sigma2, a2, half_q, np.arange(3 * count) // count)
    for row in range(3 * count):
        size = (1.0, half_q[row], half_q[row] ** 2 / 2)[row // count]
        by_row[row] = size / min(half_q[row] * largest, 1)
        for node in range(len(a2)):
            matrix[row, node] = by_row[row] * values[node, row] * by_node[node]
    return multipoles, by_row, by_node, matrix


@compiled
def _eliminate(rest: Array, tolerance: float) -> tuple[np.ndarray, np.ndarray, Array, Array]:
    """The pivots' rows and columns, and ``rest`` as left[row, j] right[j, column].

    Columns that fill the last group of `WIDTH` cost nothing, so it goes on until that is full.
    """
    rows, columns = np.zeros(len(rest), np.int64), np.zeros(len(rest), np.int64)
    left, right = np.zeros((len(rest), len(rest))), np.zeros(rest.shape)
    rank = 0
    while rank < len(rest):
        # The row with the largest norm is as good a pivot as the one with the largest entry.
        most, exceeding = 0.0, 0
        for i in range(len(rest)):
            total = 0.0
            for j in range(rest.shape[1]):
                total += rest[i, j] ** 2
                exceeding += abs(rest[i, j]) > tolerance
            if total > most:
                rows[rank], most = i, total
        if most < _ROUNDING**2 or (not exceeding and rank % WIDTH == 0):
            break
        columns[rank] = np.argmax(np.abs(rest[rows[rank]]))
        pivot = rest[rows[rank], columns[rank]]
        for j in range(rest.shape[1]):
            right[rank, j] = rest[rows[rank], j] / pivot
        for i in range(len(rest)):
            left[i, rank] = factor = rest[i, columns[rank]]
            for j in range(rest.shape[1]):
                rest[i, j] -= factor * right[rank, j]
        rest[rows[rank]] = 0
        rank += 1
    return rows[:rank], columns[:rank], left[:, :rank], right[:rank]
