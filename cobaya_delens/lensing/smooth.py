"""`lens` and `delens` on the angles that the input needs. The input has been checked already."""

from collections.abc import Collection
from functools import partial

import numpy as np

from ..base.threads import serial_blas
from ..base.types import Array, Spectra
from ..kernels.adaptive import EDGES, TOLERANCE, AdaptiveKernel, allowed_errors, choose, ramp
from ..kernels.channels import from_rows, joined, named_rows, to_rows
from ..kernels.ripples import Ripples
from .iterative import exact_residual, refine

#: The rough inverse knows nothing of the cut at lmax. Over so many ℓ below it, it is out by this
#: fraction times the square of the damping's exponent.
_EDGE_WIDTH, _EDGE_ERROR = 100, 0.05
#: The residual of a solve may add this fraction to the error allowed.
_RESIDUAL = 0.25
#: The error allowed grows to this many times across a margin that will be thrown away.
_MARGIN_SLACK = 300


def smooth_change(unlensed: Spectra, pp: Array, lmax: int, flat: bool) -> Spectra:
    """δK C up to ``lmax``."""
    rows = to_rows(unlensed)
    with serial_blas():
        kernel = AdaptiveKernel(pp, lmax, rows.shape[1] - 1, flat)
        return from_rows(kernel.correction(rows, unlensed, TOLERANCE), unlensed)


def smooth_delens(
    lensed: Spectra, above: Spectra, pp: Array, order: int | None, flat: bool, margin: int
) -> Spectra | None:
    """The spectra under ``lensed``, given those ``above`` its lmax; None if the solve fails.

    Less is asked of the last ``margin`` multipoles.
    """
    rows, tail = to_rows(lensed), to_rows(above)
    with serial_blas():
        kernel = AdaptiveKernel(pp, rows.shape[1] - 1, tail.shape[1] - 1, flat)
        if order is not None:
            return from_rows(_series(kernel, rows, tail, lensed, order), lensed)
        allowed = allowed_errors(rows, lensed, TOLERANCE)
        if margin:
            allowed[:, -margin:] *= np.geomspace(1, _MARGIN_SLACK, margin)
        solved = _solve(kernel, rows, tail, lensed, allowed)
    return None if solved is None else from_rows(solved, lensed)


def _solve(
    kernel: AdaptiveKernel, lensed: Array, tail: Array, names: Collection[str], allowed: Array
) -> Array | None:
    """The kernel's guess, fading into an iterated solution as its error nears ``allowed``."""
    guess, ripples = kernel.guess(lensed, tail, names)
    error, at_edge = ripples.error(EDGES[0]), np.abs(ripples.change(EDGES[0])[:, -_EDGE_WIDTH:])
    error[:, -_EDGE_WIDTH:] += _EDGE_ERROR * kernel.large.exponent[-1] ** 2 * at_edge
    if not (weight := ramp(np.max(error / allowed))):
        return guess
    ripples = Ripples(kernel.large, whole := joined(guess, tail))
    correction = partial(kernel.chosen, choice=choose(ripples, allowed))
    residual = lensed - guess - correction(whole, ripples=ripples)
    # A spectrum is allowed nothing where it is zero, and anything if it is not named.
    least = exact_residual(abs(lensed) + abs(residual), np.exp(kernel.large.exponent))
    most = np.maximum(np.minimum(_RESIDUAL * allowed, np.abs(lensed).max()), least)
    solved = refine(guess, residual, names, correction, kernel, most)
    return None if solved is None else guess + weight * (solved - guess)


def _series(
    kernel: AdaptiveKernel, lensed: Array, tail: Array, names: Collection[str], order: int
) -> Array:
    """The paper's series. Its terms end abruptly at lmax, so they need large angles."""
    total, tolerance = np.zeros(lensed.shape), TOLERANCE / (order + 1)
    for _ in range(order + 1):
        total = named_rows(names) * (
            lensed - kernel.correction(joined(total, tail), names, tolerance)
        )
    return total
