"""Wigner's d^ℓ_{mn}(β), by upward recursion in ℓ.

Every pair used here has m − n even, so no sign convention enters.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..base.types import Array
from .jit import ANGLE, FUNCTIONS, INDICES, LANES, STATE, inlined

_PREVIOUS = STATE
_COSINE = STATE + FUNCTIONS * LANES

_M, _N = np.array(INDICES).T.copy()
_FIRST_NORM = np.sqrt([float(math.comb(2 * m, m + n)) for m, n in INDICES])
_LAST_SEED = int(_M.max())


@lru_cache(maxsize=8)
def recursion_table(lmax: int) -> Array:
    """(a, b, c) in d^ℓ = (a cos β − b) d^{ℓ−1} − c d^{ℓ−2}, indexed [ℓ from 0, function].

    With j = ℓ − 1 and R_ℓ = √((ℓ² − m²)(ℓ² − n²)), the relation is
    j R_ℓ d^ℓ = (2j + 1)(jℓ cos β − mn) d^j − ℓ R_j d^{j−1}.
    """
    table = np.zeros((lmax + 1, FUNCTIONS, 3))
    for index, (m, n) in enumerate(INDICES):
        ell = np.arange(m + 1, lmax + 1, dtype=float)
        j = ell - 1
        root = np.sqrt((ell**2 - m**2) * (ell**2 - n**2))
        root_below = np.sqrt((j**2 - m**2) * (j**2 - n**2))
        # j = 0 arises only for m = n = 0, where both numerators below vanish.
        denominator = np.maximum(j, 1) * root
        table[m + 1 :, index, 0] = (2 * j + 1) * ell / root
        table[m + 1 :, index, 1] = (2 * j + 1) * m * n / denominator
        table[m + 1 :, index, 2] = ell * root_below / denominator
    return table


@lru_cache(maxsize=4)
def spin_lowering(lmax: int, sign: int) -> sparse.csr_array:
    """c[ℓ, j] in sin²β d^ℓ_{2,±2} = Σ_j c[ℓ, j] d^j_20, for ℓ = 0 … lmax and j = 0 … lmax + 2.

    It is the Clebsch-Gordan series twice over. With k = n − 1,
    sin β d^ℓ_{2n} = ±√2 Σ_j ⟨ℓ 2, 1 0|j 2⟩ ⟨ℓ n, 1 −1|j k⟩ d^j_{2k}.
    """

    def lowering(last: int, k: int) -> sparse.csr_array:
        ell = np.arange(2, last + 1)
        x = ell.astype(float)
        terms = (
            -np.sqrt((x**2 - 4) * (x + k + 1) * (x + k)) / (x * (2 * x + 1)),
            sign * 2 * np.sqrt((x - k) * (x + k + 1)) / (x * (x + 1)),
            np.sqrt((x - 1) * (x + 3) * (x - k) * (x - k + 1)) / ((x + 1) * (2 * x + 1)),
        )
        indices = np.tile(ell, 3), np.concatenate([ell - 1, ell, ell + 1])
        return sparse.csr_array((np.concatenate(terms), indices), shape=(last + 1, last + 2))

    return lowering(lmax, 1) @ lowering(lmax + 1, 0)


@inlined
def start(work: Array) -> None:
    """Prepare the scratch array, whose angles are set, for `step` from ℓ = 0."""
    for i in range(LANES):
        work[_COSINE + i] = math.cos(work[ANGLE + i])


@inlined
def _seed(work: Array, ell: int) -> None:
    """Set d^m_{mn} = √C(2m, m+n) cos^{m+n}(β/2) sin^{m−n}(β/2) for each function with m = ℓ."""
    for k in range(FUNCTIONS):
        if _M[k] == ell:
            for i in range(LANES):
                half = work[ANGLE + i] / 2
                work[k * LANES + i] = (
                    _FIRST_NORM[k]
                    * math.cos(half) ** (_M[k] + _N[k])
                    * math.sin(half) ** (_M[k] - _N[k])
                )


@inlined
def step(work: Array, table: Array, ell: int, functions: int) -> None:
    """Advance from ℓ − 1 to ``ell`` each function k for which bit k of ``functions`` is set."""
    for k in range(FUNCTIONS):
        if not functions >> k & 1:
            continue
        a, b, c = table[ell, k, 0], table[ell, k, 1], table[ell, k, 2]
        for i in range(LANES):
            lane = k * LANES + i
            current = work[lane]
            work[lane] = (a * work[_COSINE + i] - b) * current - c * work[_PREVIOUS + lane]
            work[_PREVIOUS + lane] = current
    if ell <= _LAST_SEED:
        _seed(work, ell)
