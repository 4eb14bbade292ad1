"""Solving (I + δK) C = C̃ with no matrix, by the method of generalised conjugate residuals."""

from collections.abc import Callable, Collection

import numpy as np

from ..base.types import Array
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.channels import ROWS, named_rows
from ..kernels.envelopes import envelope

#: The residual at which to stop, relative to each spectrum's local size.
_TOLERANCE = 3e-11
#: It grows as the square of the noise amplification, where digits are dear, by up to this factor.
_MOST_SLACK = 3000
_MOST_STEPS = 40
#: Which spectra share a linear system: EE and BB do.
_TOGETHER = np.array([[float(a == b or {a, b} == {"ee", "bb"}) for a in ROWS] for b in ROWS])


def refine(
    guess: Array,
    residual: Array,
    names: Collection[str],
    correction: Callable[[Array], Array],
    rough: AdaptiveKernel,
) -> Array | None:
    """The solution, from a guess and its residual C̃ − (I + δK) C; None if it does not converge.

    All are raw C_ℓ [spectrum, ℓ = 0 … lmax]. Spectra that are not named stay zero.
    ``correction`` applies δK, and ``rough`` has made the guess.
    """
    named = named_rows(names)
    size = envelope(np.abs(guess) + np.abs(residual), guess.shape[1])
    # Unlensed BB may be nothing but the rounding of EE.
    size[2] += 1e-2 * size[1]
    size = np.maximum(size, 1e-14 * size.max(axis=1, keepdims=True) + 1e-250)
    size *= np.minimum(rough.large.amplification() ** 2, _MOST_SLACK)
    solution, residual = guess.copy(), named * residual / size
    history: list[tuple[Array, Array]] = []

    def dot(one: Array, other: Array) -> Array:
        return (_TOGETHER @ np.einsum("ij,ij->i", one, other))[:, None]

    while not np.abs(residual).max() <= _TOLERANCE:
        if len(history) == _MOST_STEPS or not np.isfinite(residual).all():
            return None
        step = rough.rough_inverse(residual * size, names)
        effect = named * (step + correction(step)) / size
        for old_step, old_effect in history:
            overlap = dot(effect, old_effect)
            step, effect = step - overlap * old_step, effect - overlap * old_effect
        norm = np.sqrt(dot(effect, effect)) + 1e-300
        history.append((step / norm, effect / norm))
        length = dot(residual, history[-1][1])
        solution += length * history[-1][0]
        residual = residual - length * history[-1][1]
    return solution
