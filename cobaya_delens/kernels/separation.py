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
from typing import NamedTuple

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
#: p, as a column.
_POWERS = np.arange(3)[:, None]
#: The length of a Taylor series.
_TERMS = DEGREE + 1


def _series_by_kind() -> Array:
    """The matrix from the Taylor series in q of each f_p to those of each (p, n) of `KINDS`.

    (1 + σ²)^n times exp(−q σ²/2) is (1 − 2 d/dq)^n of it.
    """
    derivative = np.diag(np.arange(1, _TERMS), 1)
    one_factor = np.identity(_TERMS) - 2 * derivative
    blocks = []
    for p, n in KINDS:
        picks_p = np.eye(1, len(_POWERS), p)
        blocks.append(np.kron(picks_p, np.linalg.matrix_power(one_factor, n)))
    return np.vstack(blocks)


_BY_KIND = _series_by_kind()


class Correlations(NamedTuple):
    """σ² and A₂ at some angles, in radians²."""

    sigma2: Array
    a2: Array


class _Sample(NamedTuple):
    """Some rows and columns of f. Each p in turn has the same multipoles."""

    #: The ℓ of each row, which need not be a whole number.
    multipoles: Array
    row_weights: Array
    node_weights: Array
    #: f[(p, ℓ), node] times both weights.
    matrix: Array


class _Elimination(NamedTuple):
    """A matrix as Σ_j left[row, j] right[j, column], with the row and column of each pivot j."""

    rows: np.ndarray
    columns: np.ndarray
    left: Array
    right: Array


class Separation:
    """The u_j and the g_j.

    :param lmax: The last ℓ of the u_j.
    :param sigma2: A sample of σ², in radians², that starts with the values at `SAMPLE`.
    :param a2: A₂ at the same angles.
    :param tolerance: The error allowed, as a fraction of the change that lensing makes.
    :param importance: How much an error counts at each ℓ from 0. With it, the columns are
        compressed if they can be.
    """

    def __init__(
        self, lmax: int, sigma2: Array, a2: Array, tolerance: float, importance: Array | None = None
    ) -> None:
        self._lmax = lmax
        # A panel of width w in ℓσ errs by (w/4)^6 at most, which this makes 1e-4 of the tolerance.
        widest_panel = 4 * (1e-4 * tolerance) ** (1 / 6)
        self._panels = math.ceil(lmax * math.sqrt(sigma2.max()) / widest_panel)
        self._panel_width = lmax // self._panels + 1  # in ℓ

        sample = _sample(lmax, sigma2, a2)
        pivots = _eliminate(sample.matrix, min(tolerance, _BEFORE_COMPRESSION))
        self._pivot_sigma2 = sigma2[pivots.columns]
        self._pivot_a2 = a2[pivots.columns]
        pivot_ell = sample.multipoles[pivots.rows]
        self._pivot_half_q = pivot_ell * (pivot_ell + 1) / 2
        rows_per_power = len(sample.matrix) // len(_POWERS)
        self._pivot_powers = pivots.rows // rows_per_power

        # At the pivots, both factors are triangular. So their inverses take f in the pivots'
        # columns to the u_j, and f in the pivots' rows to the g_j.
        right_inverse, _ = lapack.dtrtri(pivots.right[:, pivots.columns])
        left_inverse, _ = lapack.dtrtri(pivots.left[pivots.rows].T)
        self._to_u = right_inverse * sample.node_weights[pivots.columns, None]
        self._to_g = left_inverse * sample.row_weights[pivots.rows, None]

        if importance is not None and len(pivots.rows) > WIDTH:
            # The sample's weights are a product, which is too strict where the damping is strong.
            ell = sample.multipoles
            strongest = np.maximum(ell * (ell + 1) / 2 * sigma2.max(), 1)
            allowed = tolerance * np.minimum(sample.node_weights, strongest[:, None])
            self._compress(pivots.left * importance[ell.astype(int), None], pivots.right, allowed)
        #: The number of columns j.
        self.rank = self._to_u.shape[1]

    def _compress(self, left: Array, right: Array, allowed: Array) -> None:
        """Keep one group of `WIDTH` columns, if the sample, left @ right, then errs as ``allowed``.

        That group is the leading singular vectors, and the others fade in as its error nears that
        limit. So the result is continuous in the potential, although the pivots are not.
        """
        # Only the angles of `SAMPLE` count here. Those of the extremes would jump.
        at_fixed_angles = right[:, : len(SAMPLE)]
        metric = at_fixed_angles @ at_fixed_angles.T
        # The singular vectors of left @ right, from a problem that is only as large as the rank.
        _, vectors, _ = lapack.dsygv(left.T @ left, metric, itype=2)
        to_g = vectors[:, ::-1]  # the largest first
        to_u = metric @ to_g
        error = left @ to_u[:, WIDTH:] @ (to_g[:, WIDTH:].T @ right)
        weight_of_others = fade_in(np.abs(error / allowed).max())
        if weight_of_others > 0:
            to_u[:, WIDTH:] *= weight_of_others
        else:
            to_u = to_u[:, :WIDTH]
            to_g = to_g[:, :WIDTH]
        self._to_u = self._to_u @ to_u
        self._to_g = self._to_g @ to_g

    def of_angle(self, sigma2: Array, a2: Array) -> Array:
        """g as [group of j, node, lane], for a grid's σ² and A₂ within the range of the sample."""
        panel_width = math.sqrt(sigma2.max()) / self._panels  # in σ
        # Each pivot's row is one f_p, so it adds only to the series that multiplies that A₂^p.
        has_power = (self._pivot_powers == _POWERS).astype(float)
        weights = in_lanes(self._to_g.T)
        series = _expand(self._pivot_half_q, has_power, weights, panel_width, self._panels)
        g = empty_vectors(len(series), len(a2))
        _fill_angles(series, panel_width, sigma2, a2, g)
        return g

    @cached_property
    def on_panels(self) -> Array:
        """u as polynomials for `to_legendre`: [group of j, panel, kind, term, lane]."""
        series = _expand(
            rates=self._pivot_sigma2 / 2,
            factors=self._pivot_a2**_POWERS,
            weights=in_lanes(self._to_u.T),
            width=float(self._panel_width),
            panels=self._panels,
        )
        by_kind = _BY_KIND @ series.reshape(-1, len(_POWERS) * _TERMS, WIDTH)
        u = empty_vectors(len(series), self._panels, len(KINDS), _TERMS)
        u[:] = by_kind.reshape(u.shape)
        return u

    @cached_property
    def of_ell(self) -> Array:
        """The values of `on_panels`, as [group of j, kind, ℓ from 0, lane]."""
        ell = np.arange(self._panels * self._panel_width).reshape(self._panels, -1)
        middles = ell[:, :1] + self._panel_width / 2
        powers = polyvander(ell * (ell + 1) - middles**2, DEGREE)
        u = np.matmul(powers, self.on_panels.swapaxes(1, 2), order="C")
        return u.reshape(len(u), len(KINDS), -1, WIDTH)[:, :, : self._lmax + 1]


def sample_of_potential(sigma2: Array, a2: Array, order: np.ndarray) -> Correlations:
    """σ² and A₂ at β = π `SAMPLE`, at their extremes, and at the first nodes, where they rise.

    They are given at the nodes of a grid, whose angles ``order`` sorts.
    """
    # The k-th smallest of M nodes is at β = π (k + ½)/M. Between nodes, interpolate linearly.
    place = np.minimum(np.maximum(SAMPLE * len(order) - 0.5, 0), len(order) - 1.5)
    below = order[place.astype(int)]
    above = order[place.astype(int) + 1]
    share = place % 1
    further_nodes = np.concatenate([order[:48], [sigma2.argmax(), a2.argmax(), a2.argmin()]])

    def sampled(f: Array) -> Array:
        return np.append(f[below] + share * (f[above] - f[below]), f[further_nodes])

    return Correlations(sampled(sigma2), sampled(a2))


def sample_of_range(most_sigma2: float, most_a2: float) -> Correlations:
    """A sample for every potential within these limits. |A₂| ≤ σ², and f is quadratic in A₂."""
    sigma2 = most_sigma2 * SAMPLE
    signs = np.resize([1, -1, 0], len(SAMPLE))
    return Correlations(sigma2, a2=np.minimum(sigma2, most_a2) * signs)


@compiled
def _expand(rates: Array, factors: Array, weights: Array, width: float, panels: int) -> Array:
    """Σ_pivot factors[p, pivot] weights[group, pivot] exp(−rates x), less 1 in the exp if p = 0.

    The result is its Taylor series in x on equal panels of √x, as [group, panel, p, term, lane].
    """
    series = np.zeros((len(weights), panels, 3, _TERMS, WIDTH))
    for group, panel, pivot in np.ndindex(len(series), panels, len(rates)):
        middle = ((panel + 0.5) * width) ** 2
        coefficient, less_one = decay(rates[pivot] * middle)
        weight = load(weights, group * len(rates) + pivot)
        for k in range(_TERMS):
            for p in range(3):
                own = less_one if p == 0 and k == 0 else coefficient
                row = ((group * panels + panel) * 3 + p) * _TERMS + k
                store(series, row, load(series, row) + repeated(factors[p, pivot] * own) * weight)
            coefficient *= float(rates[pivot]) * (-1 / (k + 1))
    return series


@compiled
def _fill_angles(series: Array, width: float, sigma2: Array, a2: Array, g: Array) -> None:
    """g[group, node] = Σ_p A₂^p series_p(σ²), for series from `_expand` on panels of σ."""
    sigma = np.sqrt(np.abs(sigma2))  # near β = 0, σ² can come out just below zero
    panel_of_node = np.minimum(sigma * (1 / width), series.shape[1] - 1).astype(np.int32)
    for group, own in enumerate(series):
        for node, panel in enumerate(panel_of_node):
            from_middle = sigma2[node] - ((panel + 0.5) * width) ** 2
            zeroth_order = horner(own, 3 * panel, from_middle)
            first_order = horner(own, 3 * panel + 1, from_middle)
            second_order = horner(own, 3 * panel + 2, from_middle)
            a = repeated(a2[node])
            store(g, group * len(a2) + node, zeroth_order + a * (first_order + a * second_order))


@compiled
def _sample(lmax: int, sigma2: Array, a2: Array) -> _Sample:
    """f at the given σ² and A₂, for some multipoles up to ``lmax``.

    The weights make an entry the size of its term, (q/2)^p f_p/p!, over the change that lensing
    makes. The rows are Chebyshev's points in q, and there are more of them as the damping grows.
    """
    most_sigma2 = sigma2.max()
    count = max(24, 10 + int(3 * math.sqrt(lmax * (lmax + 1) / 2 * most_sigma2)))
    multipoles = np.empty(3 * count)
    row_weights = np.empty(3 * count)
    node_weights = 1 / (sigma2 / most_sigma2 + _LEAST_SHARE)
    matrix = np.empty((3 * count, len(a2)))
    for row in range(3 * count):
        p, point = divmod(row, count)
        ell = lmax * math.sin((point + 1) * math.pi / 2 / count)
        half_q = ell * (ell + 1) / 2
        size_of_term = (1.0, half_q, half_q**2 / 2)[p]
        weight = size_of_term / min(half_q * most_sigma2, 1)
        multipoles[row] = ell
        row_weights[row] = weight
        for node in range(len(a2)):
            damping, less_one = decay(half_q * sigma2[node])
            if p == 0:
                f = less_one
            elif p == 1:
                f = damping * a2[node]
            else:
                f = damping * a2[node] * a2[node]
            matrix[row, node] = f * weight * node_weights[node]
    return _Sample(multipoles, row_weights, node_weights, matrix)


@compiled
def _eliminate(rest: Array, tolerance: float) -> _Elimination:
    """Gaussian elimination, until no entry of ``rest`` is above the tolerance. It is overwritten.

    Columns that fill the last group of `WIDTH` cost nothing, so it goes on until that is full.
    """
    height, width = rest.shape
    rows = np.zeros(height, np.int64)
    columns = np.zeros(height, np.int64)
    left = np.zeros((height, height))
    right = np.zeros((height, width))
    for rank in range(height):
        # One pass subtracts the last pivot's product; at first, index −1 holds zeros. It also finds
        # the row with the largest norm, which is as good a pivot as that with the largest entry.
        last_right = right[rank - 1]
        largest_norm2 = 0.0
        entries_too_large = 0
        for i in range(height):
            row = rest[i]
            last_left = left[i, rank - 1]
            norm2 = 0.0
            for j in range(len(row)):
                entry = row[j] - last_left * last_right[j]
                row[j] = entry
                norm2 += entry**2
                if abs(entry) > tolerance:
                    entries_too_large += 1
            if norm2 > largest_norm2:
                largest_norm2 = norm2
                rows[rank] = i
        is_only_rounding = largest_norm2 < _ROUNDING**2
        if is_only_rounding or (entries_too_large == 0 and rank % WIDTH == 0):
            break
        pivot_row = rest[rows[rank]]
        columns[rank] = np.argmax(np.abs(pivot_row))
        pivot = pivot_row[columns[rank]]
        for j in range(width):
            right[rank, j] = pivot_row[j] / pivot
        for i in range(height):
            left[i, rank] = rest[i, columns[rank]]
    return _Elimination(rows[:rank], columns[:rank], left[:, :rank], right[:rank])
