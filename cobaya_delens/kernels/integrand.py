"""The lensed correlation functions, to second order in A₂ (Challinor & Lewis, astro-ph/0502425).

The potential enters through two functions of the angle β, in radians²:

    σ² = Σ_L p_L (1 − d^L_11),    A₂ = Σ_L p_L d^L_{1,−1},    p_L = (2L+1) L(L+1) C_L^φφ/4π.

With q = ℓ(ℓ+1) and h_k = ½√(q − k), each channel's correlation function is a sum of `TERMS`:

    2π ξ(β) = Σ_ℓ (ℓ + ½) C_ℓ exp(−q σ²/2) Σ_term A₂^p (1 + σ²)^n c Π_k h_k d^ℓ_spins(β).

The lensed C_ℓ is ∫ sin β dβ 2π ξ d^ℓ, with the spins of the channel's first term. In the paper's
notation X_000 = e^{−qσ²/4}, X_022 = (1 + σ²) X_000, X_121 = −h_2 X_000, X_132 = −h_6 X_000,
X_220 = h_0 h_2 X_000, X_242 = h_6 h_12 X_022, X'_000 = −h_0² X_000 and X'_022 = −h_4² X_022.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.deflection import laplacian
from ..base.types import LMIN, Array
from ..transforms.jit import inlined
from ..transforms.rotations import Spins

#: The (p, n), which fix how a term depends on the potential. Only derivatives have the last two.
KINDS = ((0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (2, 1), (2, 2), (1, 1), (1, 2))


class Term(NamedTuple):
    """One term of the sum above: p, the spins, n, c and the k."""

    power: int
    spins: Spins
    spin_power: int
    coefficient: float = 1.0
    roots: tuple[int, ...] = ()

    @property
    def kind(self) -> int:
        """The index of (p, n) in `KINDS`."""
        return KINDS.index((self.power, self.spin_power))


TERMS = {
    "tt": (
        Term(0, (0, 0), 0),
        Term(1, (1, -1), 0, 2, (0, 0)),
        Term(2, (0, 0), 0, 1, (0, 0, 0, 0)),
        Term(2, (2, -2), 0, 1, (0, 0, 2, 2)),
    ),
    "plus": (
        Term(0, (2, 2), 2),
        Term(1, (3, 1), 0, 2, (2, 6)),
        Term(2, (2, 2), 2, 1, (4, 4, 4, 4)),
        Term(2, (4, 0), 1, 1, (0, 2, 6, 12)),
    ),
    "minus": (
        Term(0, (2, -2), 2),
        Term(1, (1, -1), 0, 1, (2, 2)),
        Term(1, (3, -3), 0, 1, (6, 6)),
        Term(2, (2, -2), 2, 1, (4, 4, 4, 4)),
        Term(2, (4, -4), 2, 1 / 2, (6, 6, 12, 12)),
        Term(2, (0, 0), 0, 1 / 2, (0, 0, 2, 2)),
    ),
    "te": (
        Term(0, (2, 0), 1),
        Term(1, (1, 1), 0, 1, (0, 2)),
        Term(1, (3, -1), 0, 1, (0, 6)),
        Term(2, (2, 0), 1, 1, (0, 0, 4, 4)),
        Term(2, (2, 0), 0, 1 / 2, (0, 0, 2, 2)),
        Term(2, (4, -2), 1, 1 / 2, (0, 2, 6, 12)),
    ),
}

#: The Wigner function that takes each channel's correlation function back to a spectrum.
OUTER_SPINS = {channel: terms[0].spins for channel, terms in TERMS.items()}


@lru_cache(maxsize=32)
def term_factors(channel: str, lmax: int) -> Array:
    """c Π h_k as [term, ℓ from 0]. It is zero below `LMIN`, and where the term has no d^ℓ."""
    q = laplacian(lmax, False)
    factors = np.zeros((len(TERMS[channel]), lmax + 1))
    for term, factor in zip(TERMS[channel], factors, strict=True):
        factor[max(LMIN, term.spins[0]) :] = term.coefficient
        for k in term.roots:
            factor *= np.sqrt(np.maximum(q - k, 0)) / 2
    return factors


@inlined
def decay(x: float) -> tuple[float, float]:
    """e^{−x} and e^{−x} − 1, to 1e-13, from x/128. Calling exp would stop a loop's vectorising."""
    small = min(x, 100.0) * (-1 / 128)
    # (e^small − 1)/small, by Taylor's series and Horner's rule.
    series = 1 / 720
    for factorial in (120, 24, 6, 2, 1):
        series = series * small + 1 / factorial
    change = series * small
    value = 1 + change
    # Square it seven times. The change is kept apart, since value − 1 would lose its digits.
    for _ in range(7):
        change = change + change * value
        value = value * value
    return value, change
