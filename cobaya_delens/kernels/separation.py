"""Separating the multipole from the angle, in the factors that multiply each d^ℓ in `integrand`.

With q = ℓ(ℓ+1), those are f_p = A₂^p exp(−q σ²/2) for p = 1 and 2, and f_0 = exp(−q σ²/2) − 1. All
three are smooth in σ² and A₂, however rough the potential is. So the matrix f[(p, ℓ), β] has a low
rank, and a few of its rows and columns, the *pivots*, fix all the others:

    f_p(ℓ, β) ≈ Σ_j u_j(p, ℓ) g_j(β).

Gaussian elimination on a sample of the matrix finds them. It stops when every entry that is left is
below a tolerance, as a fraction of the change that lensing makes, min(1, q σ²/2). So the bound
holds for any spectrum. It takes 16 columns for ℓ ≤ 4000, and that grows as ln(q σ²).
Each u_j is a Taylor series in q on each of some panels of ℓ, and each g_j is one in σ².
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import lapack

from ..base.limits import fade_in
from ..base.types import Array
from ..transforms.jit import compiled
from ..transforms.vectors import (
    DEGREE,
    WIDTH,
    empty_vectors,
    horner,
    in_lanes,
    load,
    repeated,
    store,
)
from .integrand import KINDS, decay

#: Where the sample lies between 0 and the largest angle or σ². The f_p change fastest near 0.
SAMPLE = np.linspace(0, 1, 128) ** 3
#: σ² has errors of 1e-10 of its maximum, so below this fraction of that the tolerance is absolute.
_LEAST_SHARE = 1e-4
#: What is left of the matrix below this is rounding error.
_ROUNDING = 1e-11
#: The elimination's loosest tolerance. Its result jumps by this much when the pivots change.
_BEFORE_COMPRESSION = 1e-5
_POWERS, _TERMS = np.arange(3)[:, None], DEGREE + 1  # p as a column, and the length of a series
#: 1 − 2 d/dq, as a matrix that acts on the coefficients of a polynomial in q.
_FIRST = np.identity(_TERMS) - 2 * np.diag(np.arange(1, _TERMS), 1)
#: For each (p, n) of `KINDS`, it picks the series of f_p, and applies `_FIRST` to that n times.
_BY_KIND = np.vstack([np.kron(p == _POWERS.T, np.linalg.matrix_power(_FIRST, n)) for p, n in KINDS])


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
        # A panel of width w in ℓσ errs by (w/4)^6 at most, which this makes 1e-4 of the tolerance.
        self._panels = math.ceil(lmax * math.sqrt(sigma2.max()) / 4 / (1e-4 * tolerance) ** (1 / 6))
        self._width = lmax // self._panels + 1  # in ℓ
        #: These take f in the pivots' columns to the u_j, and f in the pivots' rows to the g_j.
        self._to_u = lapack.dtrtri(right[:, columns])[0] * by_node[columns, None]
        self._to_g = lapack.dtrtri(left[rows].T)[0] * by_row[rows, None]
        if importance is not None and len(rows) > WIDTH:
            # The sample's weights are a product, which is too strict where the damping is strong.
            most = np.maximum(multipoles * (multipoles + 1) / 2 * sigma2.max(), 1)
            allowed = tolerance * np.minimum(by_node, most[:, None])
            self._compress(left * importance[multipoles.astype(int), None], right, allowed)
        #: The number of columns j.
        self.rank = self._to_u.shape[1]

    def _compress(self, left: Array, right: Array, allowed: Array) -> None:
        """Keep one group of `WIDTH` columns, if the sample, left @ right, then errs as ``allowed``.

        That group is the leading singular vectors, and the others fade in as its error nears that
        limit. So the result is continuous in the potential, although the pivots are not.
        """
        fixed = slice(len(SAMPLE))
        metric = right[:, fixed] @ right[:, fixed].T
        to_g = lapack.dsygv(left.T @ left, metric, itype=2)[1][:, ::-1]
        to_u = metric @ to_g
        error = left @ to_u[:, WIDTH:] @ (to_g[:, WIDTH:].T @ right)
        to_u[:, WIDTH:] *= (share := fade_in(np.abs(error / allowed).max()))
        kept = slice(None if share else WIDTH)
        self._to_u, self._to_g = self._to_u @ to_u[:, kept], self._to_g @ to_g[:, kept]

    def of_angle(self, sigma2: Array, a2: Array) -> Array:
        """g as [group of j, node, lane], for a grid's σ² and A₂ within the range of the sample."""
        width, factors = math.sqrt(sigma2.max()) / self._panels, 1.0 * (self._powers == _POWERS)
        series = _expand(self._half_q, factors, in_lanes(self._to_g.T), width, self._panels)
        _fill_angles(series, width, sigma2, a2, g := empty_vectors(len(series), len(a2)))
        return g

    @cached_property
    def on_panels(self) -> Array:
        """u as polynomials for `to_legendre`: [group of j, panel, kind, term, lane].

        The kind (p, n) of `KINDS` has (1 + σ²)^n times the exp, which is (1 − 2 d/dq)^n of it.
        """
        factors, weights = self._a2**_POWERS, in_lanes(self._to_u.T)
        series = _expand(self._sigma2 / 2, factors, weights, float(self._width), self._panels)
        u = empty_vectors(len(series), self._panels, len(KINDS), _TERMS)
        u.reshape(-1, len(_BY_KIND), WIDTH)[:] = _BY_KIND @ series.reshape(-1, 3 * _TERMS, WIDTH)
        return u

    @cached_property
    def of_ell(self) -> Array:
        """The values of `on_panels`, as [group of j, kind, ℓ from 0, lane]."""
        ell = np.arange(self._panels * self._width).reshape(-1, self._width)
        powers = polyvander(ell * (ell + 1) - (ell[:, :1] + self._width / 2) ** 2, DEGREE)
        u = np.matmul(powers, self.on_panels.swapaxes(1, 2), order="C")
        return u.reshape(len(u), len(KINDS), -1, WIDTH)[:, :, : self._lmax + 1]


def sample_of_potential(sigma2: Array, a2: Array, order: np.ndarray) -> list[Array]:
    """σ² and A₂ at β = π `SAMPLE`, at their extremes, and at the first nodes, where they rise."""
    place = np.minimum(np.maximum(SAMPLE * len(order) - 0.5, 0), len(order) - 1.5)
    below, above, share = order[place.astype(int)], order[place.astype(int) + 1], place % 1
    more = np.concatenate([order[:48], [sigma2.argmax(), a2.argmax(), a2.argmin()]])
    return [np.append(f[below] + share * (f[above] - f[below]), f[more]) for f in (sigma2, a2)]


def sample_of_range(most_sigma2: float, most_a2: float) -> tuple[Array, Array]:
    """A sample for every potential within these limits. |A₂| ≤ σ², and f is quadratic in A₂."""
    sigma2 = most_sigma2 * SAMPLE
    return sigma2, np.minimum(sigma2, most_a2) * np.resize([1, -1, 0], len(SAMPLE))


@compiled
def _expand(rates: Array, factors: Array, weights: Array, width: float, panels: int) -> Array:
    """Σ_pivot factors[p, pivot] weights[group, pivot] exp(−rates x), less 1 in the exp if p = 0.

    The result is its Taylor series in x on equal panels of √x, as [group, panel, p, term, lane].
    """
    series = np.zeros((len(weights), panels, 3, _TERMS, WIDTH))
    for group, panel, i in np.ndindex(len(series), panels, len(rates)):
        damping, change = decay(rates[i] * ((panel + 0.5) * width) ** 2)
        weight = load(weights, group * len(rates) + i)
        for k in range(_TERMS):
            for p in range(3):
                f = repeated(factors[p, i] * (damping if p or k else change))
                term = ((group * panels + panel) * 3 + p) * _TERMS + k
                store(series, term, load(series, term) + f * weight)
            damping *= float(rates[i]) * (-1 / (k + 1))
    return series


@compiled
def _fill_angles(series: Array, width: float, sigma2: Array, a2: Array, g: Array) -> None:
    """g[group, node] = Σ_p A₂^p series_p(σ²)."""
    panels = np.minimum(np.sqrt(np.abs(sigma2)) * (1 / width), series.shape[1] - 1).astype(np.int32)
    for group, own in enumerate(series):
        for node, panel in enumerate(panels):
            step, a = sigma2[node] - ((panel + 0.5) * width) ** 2, repeated(a2[node])
            total = horner(own, 3 * panel + 1, step) + a * horner(own, 3 * panel + 2, step)
            total = horner(own, 3 * panel, step) + a * total
            store(g, group * len(a2) + node, total)


@compiled
def _sample(lmax: int, sigma2: Array, a2: Array) -> tuple[Array, Array, Array, Array]:
    """Each row's ℓ, weights for the rows and the nodes, and f[(p, ℓ), node] times both.

    The weights make an entry the size of its term, (q/2)^p f_p/p!, over the change that lensing
    makes. The rows are Chebyshev's points in q, and there are more of them as the damping grows.
    """
    largest = sigma2.max()
    count = max(24, 10 + int(3 * math.sqrt(lmax * (lmax + 1) / 2 * largest)))
    (multipoles, by_row), matrix = np.empty((2, 3 * count)), np.empty((3 * count, len(a2)))
    by_node = 1 / (sigma2 / largest + _LEAST_SHARE)
    for row in range(3 * count):
        p, ell = row // count, lmax * math.sin((row % count + 1) * math.pi / 2 / count)
        multipoles[row], half_q = ell, ell * (ell + 1) / 2
        by_row[row] = weight = (1.0, half_q, half_q**2 / 2)[p] / min(half_q * largest, 1)
        for node in range(len(a2)):
            damping, change = decay(half_q * sigma2[node])
            f = damping * a2[node] * (a2[node] if p > 1 else 1) if p else change
            matrix[row, node] = f * weight * by_node[node]
    return multipoles, by_row, by_node, matrix


@compiled
def _eliminate(rest: Array, tolerance: float) -> tuple[np.ndarray, np.ndarray, Array, Array]:
    """The pivots' rows and columns, and ``rest`` as left[row, j] right[j, column].

    Columns that fill the last group of `WIDTH` cost nothing, so it goes on until that is full.
    """
    rows, columns = np.zeros(len(rest), np.int64), np.zeros(len(rest), np.int64)
    left, right = np.zeros((len(rest), len(rest))), np.zeros(rest.shape)
    for rank in range(len(rest)):
        # Subtract the last pivot's product; at first, index −1 holds zeros. Then find the row with
        # the largest norm, which is as good a pivot as the one with the largest entry.
        most, exceeding, last = 0.0, 0, right[rank - 1]
        for i in range(len(rest)):
            total, factor, row = 0.0, left[i, rank - 1], rest[i]
            for j in range(len(row)):
                row[j] = entry = row[j] - factor * last[j]
                total += entry**2
                exceeding += abs(entry) > tolerance
            if total > most:
                rows[rank], most = i, total
        if most < _ROUNDING**2 or (not exceeding and rank % WIDTH == 0):
            break
        columns[rank] = np.argmax(np.abs(rest[rows[rank]]))
        pivot = rest[rows[rank], columns[rank]]
        for j in range(rest.shape[1]):
            right[rank, j] = rest[rows[rank], j] / pivot
        for i in range(len(rest)):
            left[i, rank] = rest[i, columns[rank]]
    return rows[:rank], columns[:rank], left[:, :rank], right[:rank]
