"""Sums of Wigner's d^ℓ_{mn} for any m and n, on a grid that is symmetric about π/2.

Reconstruction noise at low L is what remains when terms 10⁷ times larger cancel, so the recursion
in cos β, which errs by ℓ² times the rounding near β = 0, will not do. Here

    d^ℓ_{mn}(β) = ρ_ℓ sin^a(β/2) cos^b(β/2) p_ℓ,    a = |m − n|, b = |m + n|,

where p_ℓ is the Jacobi polynomial scaled to 1 at β = 0, and the recursion is for its differences,
in 1 − cos β. Only β < π/2 is computed, since d^ℓ_{mn}(π − β) = (−1)^{ℓ+m} d^ℓ_{m,−n}(β).
Signs are the usual ones, with d^1_{10} = −sin β/√2. Every ℓ axis starts at 0.
"""

from functools import lru_cache

import numpy as np

from ..base.threads import threaded_map
from ..base.types import Array
from .jit import compiled, inlined
from .quadrature import Grid

#: A loop advances this many nodes by this many ℓ at a time, all within the first-level cache.
_NODES, _STEPS = 128, 8
#: Offsets in the scratch array, after the `_STEPS` rows of p_ℓ. See `jit` for why it is flat.
_GAP, _VALUE, _RISE, _EVEN, _ODD, _SIZE = range(_STEPS * _NODES, (_STEPS + 6) * _NODES, _NODES)


@lru_cache(maxsize=64)
def _recursion(m: int, n: int, lmax: int) -> tuple[Array, Array]:
    """(A, C)[ℓ] in r ← C r − A p, p ← p + (1 − cos β) r, and ρ_ℓ; both padded to whole steps."""
    a, b, first = abs(m - n), abs(m + n), max(abs(m), abs(n))
    k = np.arange(_STEPS * (lmax // _STEPS + 1), dtype=float) - first
    t, later = 2 * k + a + b, k > 0
    denominator = np.where(later, (k + a + b) * (k + a), np.inf)
    advance = (t - 1) * t / (2 * denominator)
    keep = (k - 1) * (k + b - 1) * t / (denominator * np.maximum(t - 2, 1))
    squared = np.where((k >= 0) & (k + first <= lmax), 1.0, 0.0)
    for j in range(1, a + 1):
        squared *= (k + j) * (k + b + j) / j**2
    return np.column_stack([advance, keep]), np.sqrt(squared) * (-1) ** max(m - n, 0)


def _seed(m: int, n: int, angles: Array) -> Array:
    return np.sin(angles / 2) ** abs(m - n) * np.cos(angles / 2) ** abs(m + n)


@inlined
def _start(work: Array, angles: Array, base: int) -> int:
    count = min(_NODES, len(angles) - base)
    for i in range(_NODES):
        work[_GAP + i] = 2 * np.sin(angles[base + i] / 2) ** 2 if i < count else 0.0
        work[_VALUE + i], work[_RISE + i] = 1.0, 0.0
    return count


@inlined
def _advance(work: Array, recursion: Array, ell: int) -> None:
    """Fill the first rows with p from ``ell`` on. Locals keep the coefficients in registers."""
    r = recursion
    advance = (r[ell, 0], r[ell + 1, 0], r[ell + 2, 0], r[ell + 3, 0],
               r[ell + 4, 0], r[ell + 5, 0], r[ell + 6, 0], r[ell + 7, 0])  # fmt: skip
    keep = (r[ell, 1], r[ell + 1, 1], r[ell + 2, 1], r[ell + 3, 1],
            r[ell + 4, 1], r[ell + 5, 1], r[ell + 6, 1], r[ell + 7, 1])  # fmt: skip
    for i in range(_NODES):
        gap, value, rise = work[_GAP + i], work[_VALUE + i], work[_RISE + i]
        for step in range(_STEPS):
            rise = keep[step] * rise - advance[step] * value
            value += gap * rise
            work[step * _NODES + i] = value
        work[_VALUE + i], work[_RISE + i] = value, rise


@compiled
def _sum_over_ell(angles: Array, recursion: Array, weights: Array) -> Array:
    """Σ_ℓ weights[row, ℓ] p_ℓ, indexed [parity of ℓ, row, node]."""
    rows = len(weights)
    work, out = np.zeros(_SIZE), np.empty((2, rows, len(angles)))
    for base in range(0, len(angles), _NODES):
        count, sums = _start(work, angles, base), np.zeros((rows, 2 * _NODES))
        for ell in range(0, len(recursion), _STEPS):
            _advance(work, recursion, ell)
            for row in range(rows):
                w = weights
                w0, w1, w2, w3 = w[row, ell], w[row, ell + 1], w[row, ell + 2], w[row, ell + 3]
                w4, w5, w6, w7 = w[row, ell + 4], w[row, ell + 5], w[row, ell + 6], w[row, ell + 7]
                for i in range(_NODES):
                    sums[row, i] += (w0 * work[i] + w2 * work[2 * _NODES + i]) + (
                        w4 * work[4 * _NODES + i] + w6 * work[6 * _NODES + i]
                    )
                    sums[row, _NODES + i] += (w1 * work[_NODES + i] + w3 * work[3 * _NODES + i]) + (
                        w5 * work[5 * _NODES + i] + w7 * work[7 * _NODES + i]
                    )
        for row in range(rows):
            for i in range(count):
                out[0, row, base + i], out[1, row, base + i] = sums[row, i], sums[row, _NODES + i]
    return out


@compiled
def _sum_over_nodes(angles: Array, recursion: Array, even: Array, odd: Array) -> Array:
    """Σ_node p_ℓ times ``even`` or ``odd``, by the parity of ℓ."""
    work, out = np.zeros(_SIZE), np.zeros(len(recursion))
    for base in range(0, len(angles), _NODES):
        count = _start(work, angles, base)
        for i in range(_NODES):
            work[_EVEN + i] = even[base + i] if i < count else 0.0
            work[_ODD + i] = odd[base + i] if i < count else 0.0
        for ell in range(0, len(recursion), _STEPS):
            _advance(work, recursion, ell)
            for step in range(0, _STEPS, 2):
                first, second = 0.0, 0.0
                for i in range(_NODES):
                    first += work[step * _NODES + i] * work[_EVEN + i]
                    second += work[(step + 1) * _NODES + i] * work[_ODD + i]
                out[ell + step] += first
                out[ell + step + 1] += second
    return out


@compiled
def _tabulate(angles: Array, recursion: Array, norms: Array, seed: Array) -> Array:
    work, out = np.zeros(_SIZE), np.empty((len(recursion), len(angles)))
    for base in range(0, len(angles), _NODES):
        count, first = np.uint64(_start(work, angles, base)), np.uint64(base)
        for ell in range(0, len(recursion), _STEPS):
            _advance(work, recursion, ell)
            for step in range(_STEPS):
                norm, source = norms[ell + step], np.uint64(step * _NODES)
                for i in range(count):
                    out[ell + step, first + i] = norm * seed[first + i] * work[source + i]
    return out


def wigner_table(m: int, n: int, angles: Array, lmax: int) -> Array:
    """d^ℓ_{mn}[ℓ, angle], for angles in radians up to π/2."""
    return _tabulate(angles, *_recursion(m, n, lmax), _seed(m, n, angles))[: lmax + 1]


def wigner_sums(m: int, n: int, coefficients: Array, grid: Grid) -> tuple[Array, Array]:
    """Σ_ℓ coefficients[row, ℓ] d^ℓ_{mn}, and the same with d^ℓ_{m,−n}; each is [row, node]."""
    lmax, angles = coefficients.shape[1] - 1, grid.angles[: len(grid.angles) // 2]

    def near_and_far(second: int) -> tuple[Array, Array]:
        recursion, norms = _recursion(m, second, lmax)
        weights = np.zeros((len(coefficients), len(norms)))
        weights[:, : lmax + 1] = coefficients * norms[: lmax + 1]
        even, odd = _sum_over_ell(angles, recursion, weights) * _seed(m, second, angles)
        return even + odd, (-1) ** m * (even - odd)[:, ::-1]

    halves = threaded_map(near_and_far, [n, -n] if n else [n])
    (near, far_of_opposite), (near_of_opposite, far) = halves[0], halves[-1]
    return np.hstack([near, far]), np.hstack([near_of_opposite, far_of_opposite])


def wigner_integral(m: int, n: int, same: Array, opposite: Array, grid: Grid, lmax: int) -> Array:
    """∫ sin β dβ (same d^ℓ_{mn} + opposite d^ℓ_{m,−n}) for each ℓ, from values at the nodes."""
    half = len(grid.angles) // 2
    angles = grid.angles[:half]

    def integral(job: tuple[int, Array, Array]) -> Array:
        second, own, other = job
        recursion, norms = _recursion(m, second, lmax)
        factor = grid.weights[:half] * _seed(m, second, angles)
        near, far = factor * own[:half], (-1) ** m * factor * other[::-1][:half]
        return norms * _sum_over_nodes(angles, recursion, near + far, near - far)

    first, second = threaded_map(integral, [(n, same, opposite), (-n, opposite, same)])
    return (first + second)[: lmax + 1]
