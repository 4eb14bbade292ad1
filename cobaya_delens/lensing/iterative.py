"""Solving (I + δK) C = C̃ with no matrix, by the method of generalised conjugate residuals."""

from collections.abc import Callable, Collection

import numpy as np

from ..base.types import Array
from ..kernels.adaptive import AdaptiveKernel, ramp
from ..kernels.channels import ROWS, named_rows
from ..kernels.envelopes import envelope

#: An exact solve's residual, relative to the spectrum. Digits are dear where noise is amplified.
_LEAST_RESIDUAL, _MOST_RESIDUAL = 4e-11, 1e-7
_MOST_STEPS = 40
#: Which spectra share a linear system: EE and BB do.
_TOGETHER = np.array([[float(a == b or {a, b} == {"ee", "bb"}) for a in ROWS] for b in ROWS])


def exact_residual(spectra: Array, amplification: Array) -> Array:
    """The residual [spectrum, ℓ] at which a solution of about this size counts as exact."""
    size = envelope(spectra, spectra.shape[1])
    size[2] += 1e-2 * size[1]  # unlensed BB may be nothing but the rounding of EE
    size = np.maximum(size, 1e-14 * size.max(axis=1, keepdims=True) + 1e-250)
    return size * np.minimum(_LEAST_RESIDUAL * amplification**2, _MOST_RESIDUAL)


def refine(
    guess: Array,
    residual: Array,
    names: Collection[str],
    correction: Callable[[Array], Array],
    rough: AdaptiveKernel,
    allowed: Array,
) -> Array | None:
    """The solution, from a guess and its residual C̃ − (I + δK) C; None if it does not converge.

    All are raw C_ℓ [spectrum, ℓ = 0 … lmax]. Spectra that are not named stay zero.
    ``correction`` applies δK, ``rough`` has made the guess, and ``allowed`` bounds the residual.
    The last step fades in as it becomes needed, so that the result is continuous in the input.
    """
    named, solution, share = named_rows(names), guess.copy(), 1.0
    residual = named * residual / allowed
    history: list[tuple[Array, Array]] = []

    def dot(one: Array, other: Array) -> Array:
        return (_TOGETHER @ np.einsum("ij,ij->i", one, other))[:, None]

    while share := share * ramp(np.abs(residual).max()):
        if len(history) == _MOST_STEPS or np.isnan(share):
            return None
        step = rough.rough_inverse(residual * allowed, names)
        effect = named * (step + correction(step)) / allowed
        for old_step, old_effect in history:
            overlap = dot(effect, old_effect)
            step, effect = step - overlap * old_step, effect - overlap * old_effect
        norm = np.sqrt(dot(effect, effect)) + 1e-300
        history.append((step / norm, effect / norm))
        length = dot(residual, history[-1][1])
        solution += share * length * history[-1][0]
        residual = residual - length * history[-1][1]
    return solution
